"""A sweep as a grid of settings, and its expansion into points.

An axis has several cases, each with a label and the settings that it stands for. A point takes one
case from every axis. In the figure, a series is the points that differ only along x.
"""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchfsim.config import Config, canonical_key
from torchfsim.errors import InputError
from torchfsim.files.formats.config_files import completed, flat_settings
from torchfsim.model.scenario.drops import default_drops
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.sweeps.quantities import OBJECTIVE, checked_name, quantity

MAX_POINTS = 10_000
ITERATION = "iteration"
SECONDS = "seconds"
MEAN = "mean"
CDF = "cdf"
# The options that say what a figure shows
CONTENT = ("x", "y", "kind", "at", "quantile", "below", "difference", "reference", "hide")
# The settings that trade time for rate
_EFFORT = {"solver.iterations", "solver.work", "solver.effort", "solver.tolerance"}
_EFFORT |= {"solver.population", "solver.generations"}
_NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
Cases = dict[str, dict[str, Any]]  # an axis: each label, with the settings that it stands for


@dataclass(frozen=True)
class SweepPoint:
    labels: dict[str, str]  # by axis
    config: Config

    @property
    def name(self) -> str:
        """A folder name that is safe whatever the labels hold, and unique to them."""
        words = re.sub(r"[^a-z0-9]+", "-", " ".join(self.labels.values()).lower()).strip("-")[:50]
        digest = hashlib.sha256(json.dumps(self.labels).encode()).hexdigest()
        return f"{words or 'point'}-{digest[:8]}"


@dataclass(frozen=True)
class Sweep:
    axes: dict[str, Cases]
    x: str
    figure: FigureOptions = field(default_factory=FigureOptions)
    base: dict[str, Any] = field(default_factory=dict)
    panels: dict[tuple[str, str], str] = field(default_factory=dict)  # by axis and label
    y: str = OBJECTIVE
    kind: str = MEAN
    at: str | None = None  # the only label of x whose CDFs are drawn
    y_is_chosen: bool = False  # by the user, and so never replaced by the sum rate
    quantile: float | None = None  # the quantile of y that is shown in place of its mean
    below: float | None = None  # or the level under which the drops are counted
    difference: bool = False  # whether the figure shows the paired differences
    reference: str | None = None  # the name of the case that they are taken from
    hide: tuple[str, ...] = ()  # the names of cases that the figure leaves out
    effort_axis: str | None = None  # the axis that traces the curves against the seconds

    @property
    def along(self) -> str | None:
        """The axis along which the points of a series lie, or None if each is a series."""
        if self.x in self.axes:
            return self.x
        return self.effort_axis if self.x == SECONDS else None

    @property
    def series_axes(self) -> list[str]:
        """Those that tell the series apart. Among CDFs, all do unless one x is chosen."""
        each_point = self.kind == CDF and self.at is None
        return [axis for axis in self.axes if each_point or axis != self.along]

    @property
    def shows_tail(self) -> bool:
        return self.quantile is not None or self.below is not None

    @property
    def shows_seconds(self) -> bool:
        return self.x == SECONDS and self.x not in self.axes and self.kind == MEAN

    @property
    def shows_iterations(self) -> bool:
        return self.x == ITERATION and self.kind == MEAN

    def column(self, name: str) -> str:
        """Return the name of a table's column, which gives way to an axis of the same name."""
        return f"result.{name}" if name in self.axes else name

    def panel(self, labels: Mapping[str, str]) -> str:
        """Return the title of a point's panel, or "" if it belongs in all."""
        return ", ".join(self.panels[case] for case in labels.items() if case in self.panels)

    def showing(self, content: Mapping[str, Any], prefix: str = "") -> "Sweep":
        """Return the sweep with the ``CONTENT`` options applied. ``prefix`` is for errors."""
        given = {key: str(content[key]) for key in CONTENT if content.get(key) is not None}
        new = self._along(given.get("x", self.x), f"{prefix}x")
        y = checked_name(given.get("y", self.y), f"{prefix}y")
        kind = canonical_key(given.get("kind", self.kind))
        if kind not in (MEAN, CDF):
            raise InputError(f"{prefix}kind = '{given['kind']}' must be mean or cdf for a sweep")
        if kind == CDF and not quantity(y).has_cdf:
            raise InputError(f"{y} is one number for each point, so it has no CDF")
        if kind == MEAN and "at" in given:
            raise InputError(f"{prefix}at chooses among CDFs, so it needs {prefix}kind = cdf")
        at = given.get("at", self.at if (kind, new.x) == (CDF, self.x) else None)
        new = replace(new, y=y, kind=kind, at=None if at is None else new._x_label(at, prefix))
        new = replace(new, y_is_chosen=self.y_is_chosen or "y" in given)
        if new.shows_iterations and y != OBJECTIVE:
            raise InputError(
                f"only the objective is kept at each iteration; for {y}, set {prefix}x to one of "
                f"{', '.join(self.axes)}"
            )
        if y != self.y or "kind" in given:  # The former level or quantile was for another figure.
            new = replace(new, quantile=None, below=None)
        new = new._comparing(content, prefix)._with_tail(content, prefix)
        new._check_tail(prefix)
        return new

    def _with_tail(self, content: Mapping[str, Any], prefix: str) -> "Sweep":
        """Apply ``quantile`` or ``below``, each of which replaces the other."""
        quantile = _finite_number(content.get("quantile"), f"{prefix}quantile")
        below = _finite_number(content.get("below"), f"{prefix}below")
        if quantile is None and below is None:
            return self
        if quantile is not None and below is not None:
            raise InputError(f"{prefix}quantile and {prefix}below both replace the mean; give one")
        if quantile is not None and not 0 < quantile < 1:
            raise InputError(
                f"{prefix}quantile = {quantile:g} must lie between 0 and 1, as 0.01 does for 1 %"
            )
        return replace(self, quantile=quantile, below=below)

    def _check_tail(self, prefix: str) -> None:
        if not self.shows_tail:
            return
        option = f"{prefix}below" if self.quantile is None else f"{prefix}quantile"
        if not quantity(self.y).has_cdf:
            raise InputError(f"{self.y} is one number for each point, so it has no {option}")
        if self.shows_iterations:
            raise InputError(f"{option} needs {prefix}x to be one of {', '.join(self.axes)}")
        if self.difference and self.quantile is not None:
            raise InputError(
                f"a quantile belongs to no drop, so it has no paired difference; use {prefix}below"
            )
        if self.difference and self.kind == CDF:
            raise InputError(f"the difference of {option} is one number, so it has no CDF")

    def _comparing(self, content: Mapping[str, Any], prefix: str) -> "Sweep":
        """Apply ``difference``, ``reference`` and ``hide``. Their names are looked up later."""
        new = self
        if (difference := content.get("difference")) is not None:
            if str(difference).lower() not in ("true", "false"):
                raise InputError(f"{prefix}difference = '{difference}' must be true or false")
            new = replace(new, difference=str(difference).lower() == "true")
        if (reference := content.get("reference")) is not None:
            new = replace(new, reference=str(reference).strip() or None)
        if (hide := content.get("hide")) is not None:
            names = hide if isinstance(hide, list | tuple | set) else [hide]
            new = replace(new, hide=tuple(filter(None, (str(name).strip() for name in names))))
        return new

    def _x_label(self, value: str, prefix: str) -> str:
        """Return the label on the x axis that ``value`` stands for, such as "20" for "20.0"."""
        if self.along is None:
            raise InputError(f"{prefix}at needs {prefix}x to be one of {', '.join(self.axes)}")
        labels, number = list(self.axes[self.along]), as_numbers([value])
        if value in labels:
            return value
        alike = [k for k in labels if k.lower() == value.strip().lower()]
        alike = alike or [k for k in labels if number and as_numbers([k]) == number]
        if len(alike) != 1:
            raise InputError(
                f"{prefix}at = '{value}' must be a value of {self.along}: {', '.join(labels)}"
            )
        return alike[0]

    def _along(self, x: str, source: str) -> "Sweep":
        """Return the sweep with ``x`` as its x axis. ``source`` names the option, for errors."""
        choices = {canonical_key(name): name for name in self.axes}
        choices |= {name: name for name in (ITERATION, SECONDS) if name not in choices}
        if canonical_key(x) not in choices:
            raise InputError(f"{source} = '{x}' must be one of {', '.join(choices.values())}")
        x = choices[canonical_key(x)]
        if any(axis == x for axis, _ in self.panels):
            raise InputError(
                f"grid.{x} is the axis to plot along, so its cases cannot name a panel"
            )
        return replace(self, x=x)

    def overridden(self, settings: Mapping[str, Any]) -> "Sweep":
        """Return the sweep with ``settings`` applied. One that the grid sweeps is refused."""
        settings = flat_settings(settings, Path.cwd())
        for axis, cases in self.axes.items():
            for key in settings.keys() & swept_keys(cases):
                reason = f"its axis '{axis}' sets it"
                raise InputError(f"{key} cannot be set for the whole sweep: {reason}")
        return replace(self, base=self.base | settings)

    def combinations(self) -> list[dict[str, str]]:
        """Return the labels of every point, with the last axis changing fastest."""
        choices = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, choice, strict=True)) for choice in choices]

    def points(self) -> list[SweepPoint]:
        """Return every combination as a validated point, all with the same drops."""
        count = math.prod(map(len, self.axes.values()))
        if count > MAX_POINTS:
            raise InputError(f"the grid has {count:,} points, and the limit is {MAX_POINTS:,}")
        points = []
        for labels in self.combinations():
            settings = dict(self.base)
            for axis, label in labels.items():
                settings |= self.axes[axis][label]
            try:
                points.append(SweepPoint(labels, Config(**completed(settings))))
            except InputError as error:
                raise at_point(labels, error) from None
        drops = min(default_drops(point.config) for point in points)
        for at, point in enumerate(points):
            if not point.config.run.channels:
                points[at] = replace(point, config=point.config.replace({"run.drops": drops}))
        return points


def _finite_number(value: Any, option: str) -> float | None:
    if value is None:
        return None
    numbers = as_numbers([str(value)])
    if not numbers:
        raise InputError(f"{option} = '{value}' must be a finite number")
    return numbers[0]


def swept_keys(cases: Cases) -> set[str]:
    return {key for case in cases.values() for key in case}


def effort_axis(axes: Mapping[str, Cases]) -> str | None:
    """Return the first axis that sets nothing but how long a method runs."""
    for axis, cases in axes.items():
        keys = swept_keys(cases) or {axis}
        if keys <= _EFFORT and len(cases) > 1:
            return axis
    return None


def as_numbers(labels: list[str]) -> list[float] | None:
    """Return an axis's labels as numbers, or None unless each is a finite one of its own."""
    if not all(map(_NUMBER.fullmatch, labels)):
        return None
    numbers = [float(label) for label in labels]
    distinct = len(set(numbers)) == len(numbers)  # "1.1" and "1.10" are names
    return numbers if distinct and all(map(math.isfinite, numbers)) else None


def at_point(labels: Mapping[str, str], error: InputError) -> InputError:
    where = ", ".join(f"{axis} = {label}" for axis, label in labels.items())
    return InputError(f"at {where}: {error}")
