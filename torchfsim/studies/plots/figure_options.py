"""What a user can set in a figure: one list for sweep files, flags and Python."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from torchfsim.config.base import canonical_key, describe, one_of, setting
from torchfsim.errors import InputError, suggestion

MAX_INCHES = 100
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
        with contextlib.suppress(TypeError, ValueError):
            ends = [None if str(end).lower() in ("auto", "none") else float(end) for end in value]
            finite = all(abs(end or 0) < 1e100 for end in ends)
            if len(ends) == 2 and finite and not isinstance(value, str):
                return ends
        raise ValueError("must be two finite numbers, of which either can be 'auto'")

    @model_validator(mode="after")
    def _possible_limits(self) -> Self:
        for axis in "xy":
            ends = [end for end in getattr(self, f"{axis}_limits") if end is not None]
            if len(ends) == 2 and ends[0] >= ends[1]:
                raise ValueError(f"{axis}_limits must rise, but are {ends[0]:g} and {ends[1]:g}")
            if getattr(self, f"{axis}_scale") == "log" and min(ends, default=1) <= 0:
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
        unset = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        return self.model_copy(update=unset)

    def renamed(self, name: str) -> str:
        return self.rename.get(name, name)

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse to rename what is not among a figure's ``names``."""
        known = [name for name in dict.fromkeys(names) if name]
        for name in (name for name in self.rename if name not in known):
            listed = ", ".join(map(repr, known[:20])) + (", …" if len(known) > 20 else "")
            raise InputError(f"cannot rename {name!r}: the figure has {listed or 'no names'}")


OPTIONS = FigureOptions.model_fields
