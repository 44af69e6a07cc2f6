"""How a setting is defined, and the ``Section`` that holds a table of them.

Outside a section, a setting goes by its *dotted key*, such as ``system.users``.
A setting's *tags* say what depends on it: the search for the positions that all drops start from
(the *layout search*), the saved neural network of a learned start (a *checkpoint*), and a run.
"""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import pydantic
from pydantic import AfterValidator, BaseModel, ValidationError, field_validator

from torchfsim.errors import InputError
from torchfsim.plugins import registry

Points = tuple[tuple[float, ...], ...]  # a row of coordinates for each user or listener
_MAX_ROWS = 128  # as many as there may be users or listeners
_WITH_EXPONENT = re.compile(r"\s*[\d.]+[eE]\+?\d{1,2}\s*")  # as in 1e6


def one_of(names: Collection[str]) -> AfterValidator:
    """Return a validator for a choice among ``names``, in any letter case."""
    return AfterValidator(lambda value: registry.choice(value, names))


def as_list(value: Any) -> list[Any] | tuple[Any, ...]:
    """Return a list or tuple as it is, and anything else as a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def rows_of(*lengths: int) -> pydantic.BeforeValidator:
    """Return a validator for rows of numbers, each of one of those ``lengths``.

    A flag writes them as ``"0,1,0; 2,1,0"``.
    """

    def parse(value: Any) -> Any:
        if isinstance(value, str):
            value = [row.split(",") for row in value.split(";") if row.strip()]
        elif hasattr(value, "tolist"):  # an array or a tensor
            value = value.tolist()
        if value is None:
            return None
        rows = [as_list(row) for row in as_list(value)]
        if not 0 < len(rows) <= _MAX_ROWS or any(len(row) not in lengths for row in rows):
            counts = " or ".join(map(str, lengths))
            ones = ",".join(["1"] * lengths[0])
            twos = ",".join(["2"] * lengths[0])
            raise ValueError(
                f'must be up to {_MAX_ROWS} rows of {counts} numbers, as in "{ones}; {twos}"'
            )
        return rows

    return pydantic.BeforeValidator(parse)


@dataclass(frozen=True)
class Tags:
    """What depends on a setting. The defaults are the safe ones: everything does.

    Attributes:
        layouts: Whether the layout search depends on it. If not, one search serves all its values.
        network: Whether a checkpoint is refused under another value (``structure``), is used with
            a warning (``range``), or does not depend on it (``none``).
        run: How the setting tells one stored run from another: by its ``value``, by the content of
            the ``file`` that it names, or not at all (``none``). A ``reading`` setting says how a
            file is read. Its value counts, but is left out of folders' names and of tables.
    """

    layouts: bool = True
    network: Literal["structure", "range", "none"] = "range"
    run: Literal["value", "file", "reading", "none"] = "value"


def setting(default: Any, description: str, **options: Any) -> Any:
    """Define a setting. The ``options`` are its ``Tags``, and pydantic's limits such as ``ge``."""
    tag_names = [tag.name for tag in fields(Tags)]
    tagged = {name: options.pop(name) for name in tag_names if name in options}
    return pydantic.Field(default, description=description, json_schema_extra=tagged, **options)


def tags_of(field: Any) -> Tags:
    """Return the tags of a pydantic field that ``setting`` has made."""
    return Tags(**field.json_schema_extra)


def setting_beside_the_scenario(default: Any, description: str, **options: Any) -> Any:
    """Define a setting like ``setting``, with the default tags layouts=False, network="none"."""
    return setting(default, description, **({"layouts": False, "network": "none"} | options))


class Section(BaseModel):
    """A frozen table of settings that refuses unknown keys and non-finite numbers."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _coerce_value(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        if isinstance(value, bool):  # pydantic would take it for 0 or 1
            raise ValueError("must not be true or false")
        annotation = cls.model_fields[info.field_name or ""].annotation
        is_integer = annotation in (int, int | None)
        if is_integer and isinstance(value, str) and _WITH_EXPONENT.fullmatch(value):
            return float(value)  # pydantic refuses "1e6" as an int, but takes 1000000.0
        return os.fspath(value) if isinstance(value, os.PathLike) else value


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables to one level of dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, BaseModel):
            value = value.model_dump(exclude_unset=True)
        if isinstance(value, Mapping):
            flat |= dotted(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def canonical_key(key: str) -> str:
    """Return a key as it is listed: ``system.power_dbm`` for ``System.power-dBm``."""
    return key.strip().lower().replace("-", "_")


def describe(error: ValidationError, prefix: str = "") -> InputError:
    """Turn pydantic's first validation error into a one-sentence ``InputError``."""
    detail = error.errors()[0]
    key = prefix + ".".join(str(part) for part in detail["loc"])
    reason = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return InputError(f"{key} = {detail['input']!r}: {reason}" if detail["loc"] else reason)
