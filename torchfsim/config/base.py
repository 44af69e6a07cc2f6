"""A table of validated settings, and how a setting is defined."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import pydantic
from pydantic import AfterValidator, BaseModel, ValidationError, field_validator

from torchfsim.errors import InputError
from torchfsim.plugins import registry

Points = tuple[tuple[float, ...], ...]


def one_of(names: Collection[str]) -> AfterValidator:
    """Return a validator for a choice among ``names``, in any letter case."""
    return AfterValidator(lambda value: registry.choice(value, names))


def rows_of(*lengths: int) -> pydantic.BeforeValidator:
    """Return a validator for a table of numbers, which a flag writes as ``"0,1,0; 2,1,0"``."""

    def parse(value: Any) -> Any:
        if isinstance(value, str):
            value = [row.split(",") for row in value.split(";") if row.strip()]
        value = value.tolist() if hasattr(value, "tolist") else value
        if value is None:
            return None
        listed = value if isinstance(value, list | tuple) else [value]
        rows = [row if isinstance(row, list | tuple) else [row] for row in listed]
        if not 0 < len(rows) <= 128 or any(len(row) not in lengths for row in rows):
            example = "; ".join(",".join([number] * lengths[0]) for number in "12")
            counts = " or ".join(map(str, lengths))
            raise ValueError(f'must be up to 128 rows of {counts} numbers, as in "{example}"')
        return rows

    return pydantic.BeforeValidator(parse)


@dataclass(frozen=True)
class Tags:
    """What depends on a setting. The defaults are the safe ones: everything does.

    Attributes:
        layouts: Whether the layout search does. If not, one search serves all its values.
        network: Whether a checkpoint is refused under another value (``structure``), is used with
            a warning (``range``), or does not depend on it (``none``).
        run: What tells one run from another: the ``value``, the content of the ``file`` that it
            names, or ``none``. With ``reading``, it says how that file is read, and its value
            counts but is left out of names and tables.
    """

    layouts: bool = True
    network: Literal["structure", "range", "none"] = "range"
    run: Literal["value", "file", "reading", "none"] = "value"


def setting(default: Any, description: str, **options: Any) -> Any:
    """Define a setting. The ``options`` are its ``Tags``, and pydantic's limits such as ``ge``."""
    tagged = {tag.name: options.pop(tag.name) for tag in fields(Tags) if tag.name in options}
    return pydantic.Field(default, description=description, json_schema_extra=tagged, **options)


def tags_of(field: Any) -> Tags:
    return Tags(**field.json_schema_extra)


def setting_beside_the_scenario(default: Any, description: str, **options: Any) -> Any:
    """Define a setting on which, unless it says so, neither the layouts nor a network depend."""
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
        whole = cls.model_fields[info.field_name or ""].annotation in (int, int | None)
        if whole and isinstance(value, str) and re.fullmatch(r"\s*[\d.]+[eE]\+?\d{1,2}\s*", value):
            return float(value)  # 1e6, which passes if it is whole
        return value.__fspath__() if hasattr(value, "__fspath__") else value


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
    return key.strip().lower().replace("-", "_")


def describe(error: ValidationError, prefix: str = "") -> InputError:
    """Turn pydantic's first validation error into a one-sentence ``InputError``."""
    detail = error.errors()[0]
    key = prefix + ".".join(str(part) for part in detail["loc"])
    reason = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return InputError(f"{key} = {detail['input']!r}: {reason}" if detail["loc"] else reason)
