"""What a user can set in a figure: one list for sweep files, flags and Python."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from torchfsim.config.base import canonical_key, describe, one_of, setting
from torchfsim.errors import InputError, suggestion

MAX_INCHES = 100
_LARGEST_LIMIT = 1e100  # far enough from overflow for the arithmetic of Matplotlib's ticks
_MOST_LISTED = 20  # names in a message
Limits = tuple[float | None, float | None]
Scale = Annotated[str, one_of(["linear", "log"])]


class FigureOptions(BaseModel):
    """A figure's appearance. None selects the figure's own default."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
    )

    title: str | None = setting(None, "The title; an empty one removes it")
    x_label: str | None = setting(None, "The label of the x axis")
    y_label: str | None = setting(None, "The label of the y axis")
    rename: dict[str, str] = setting({}, "New text for a legend entry, a panel or a named tick")
    maths: bool = setting(False, "Set the text between two $ as maths")
    x_limits: Limits = setting((None, None), "The ends of the x axis; either can be auto")
    y_limits: Limits = setting((None, None), "The ends of the y axis; either can be auto")
    x_scale: Scale | None = setting(None, "linear or log")
    y_scale: Scale | None = setting(None, "linear or log")
    width: float | None = setting(None, "In inches", gt=0, le=MAX_INCHES)
    height: float | None = setting(None, "In inches", gt=0, le=MAX_INCHES)
    columns: int | None = setting(None, "Panels side by side", ge=1)
    legend: Annotated[str, one_of(["below", "inside", "none"])] = setting(
        "below", "below, inside or none"
    )

    @field_validator("x_limits", "y_limits", mode="before")
    @classmethod
    def _two_ends(cls, value: Any) -> Any:
        """Read limits as two numbers, with None for an end that is "auto"."""
        with contextlib.suppress(TypeError, ValueError):
            ends = [_number_or_auto(end) for end in value]
            finite = all(end is None or abs(end) < _LARGEST_LIMIT for end in ends)
            if len(ends) == 2 and finite and not isinstance(value, str):
                return ends
        raise ValueError("must be two finite numbers, of which either can be 'auto'")

    @model_validator(mode="after")
    def _possible_limits(self) -> Self:
        for axis in "xy":
            low, high = getattr(self, f"{axis}_limits")
            given = [end for end in (low, high) if end is not None]
            if len(given) == 2 and low >= high:
                raise ValueError(f"{axis}_limits must rise, but are {low:g} and {high:g}")
            is_log = getattr(self, f"{axis}_scale") == "log"
            if is_log and any(end <= 0 for end in given):
                raise ValueError(f"{axis}_limits must be above 0 on a log scale")
        return self

    def changed(self, changes: Mapping[str, Any], prefix: str = "") -> "FigureOptions":
        """Return the options with ``changes`` applied. Entries of ``rename`` are merged."""
        given = {canonical_key(key): value for key, value in changes.items() if value is not None}
        for key in given.keys() - OPTIONS.keys():
            hint = suggestion(key, OPTIONS) or f"; a figure has {', '.join(OPTIONS)}"
            raise InputError(f"unknown setting '{prefix}{key}'{hint}")
        if isinstance(given.get("rename"), Mapping):
            given["rename"] = self.rename | dict(given["rename"])
        try:
            return FigureOptions(**(self.model_dump(exclude_defaults=True) | given))
        except ValidationError as error:
            raise describe(error, prefix) from None

    def with_defaults(self, **defaults: Any) -> "FigureOptions":
        """Return the options with the ``defaults`` for those that the user has not set."""
        unset = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        return self.model_copy(update=unset)

    def renamed(self, name: str) -> str:
        return self.rename.get(name, name)

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse to rename what is not among a figure's ``names``."""
        known = [name for name in dict.fromkeys(names) if name]
        unknown = [name for name in self.rename if name not in known]
        if not unknown:
            return
        listed = ", ".join(map(repr, known[:_MOST_LISTED]))
        if len(known) > _MOST_LISTED:
            listed += ", …"
        raise InputError(f"cannot rename {unknown[0]!r}: the figure has {listed or 'no names'}")


def _number_or_auto(end: Any) -> float | None:
    return None if str(end).lower() in ("auto", "none") else float(end)


OPTIONS = FigureOptions.model_fields
