"""A sweep as a grid of settings, and its expansion into points.

An axis has several cases, each with a label and the settings that it stands for. A point takes one
case from every axis. In the figure, a series is the points that differ only along x. For example,
``system.users = [2, 4]`` is an axis whose first case has the label "2" and the settings
``{"system.users": 2}``. Every point is solved on the same drops (channel draws).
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

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.files.formats.config_files import completed, flat_settings
from torchfsim.model.scenario.drops import default_drops
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.sweeps.quantities import OBJECTIVE

MAX_POINTS = 10_000
# What x can be, beside an axis
ITERATION = "iteration"
SECONDS = "seconds"
# The kinds of figure
MEAN = "mean"
CDF = "cdf"
# The settings that trade time for rate
_EFFORT_SETTINGS = {
    "solver.iterations",
    "solver.work",
    "solver.effort",
    "solver.tolerance",
    "solver.population",
    "solver.generations",
}
_NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
Cases = dict[str, dict[str, Any]]  # an axis: each label, with the settings that it stands for


@dataclass(frozen=True)
class SweepPoint:
    """One combination of the axes' cases, which is solved as an ordinary run."""

    labels: dict[str, str]  # by axis
    config: Config

    @property
    def name(self) -> str:
        """A folder name that is safe whatever the labels hold, and unique to them."""
        text = " ".join(self.labels.values()).lower()
        words = re.sub(r"[^a-z0-9]+", "-", text).strip("-")[:50]
        digest = hashlib.sha256(json.dumps(self.labels).encode()).hexdigest()
        return f"{words or 'point'}-{digest[:8]}"


@dataclass(frozen=True)
class Sweep:
    """A grid of settings, and what its figure shows."""

    axes: dict[str, Cases]
    x: str  # an axis, ITERATION or SECONDS
    figure: FigureOptions = field(default_factory=FigureOptions)
    base: dict[str, Any] = field(default_factory=dict)  # the settings that all points share
    panels: dict[tuple[str, str], str] = field(default_factory=dict)  # titles, by axis and label
    y: str = OBJECTIVE  # one of the QUANTITIES
    kind: str = MEAN
    at: str | None = None  # the only label of x whose CDFs are drawn
    y_is_chosen: bool = False  # by the user, and so never replaced by the sum rate
    quantile: float | None = None  # the quantile of y that is shown in place of its mean
    below: float | None = None  # or the level under which the drops are counted
    difference: bool = False  # whether the figure shows the paired differences
    reference: str | None = None  # the name of the case that those differences subtract
    hide: tuple[str, ...] = ()  # the names of cases that the figure leaves out
    effort_axis: str | None = None  # sets only how long a method runs; see ``along``

    @property
    def along(self) -> str | None:
        """The axis along which the points of a series lie, or None if each point is a series.

        Against the seconds, a curve joins the points that differ only on the ``effort_axis``.
        """
        if self.x in self.axes:
            return self.x
        return self.effort_axis if self.x == SECONDS else None

    @property
    def series_axes(self) -> list[str]:
        """The axes that tell the series apart. Among CDFs, all do unless ``at`` chooses one x."""
        each_point = self.kind == CDF and self.at is None
        return [axis for axis in self.axes if each_point or axis != self.along]

    @property
    def shows_tail(self) -> bool:
        """Whether a quantile, or the share of drops under a level, replaces the mean."""
        return self.quantile is not None or self.below is not None

    @property
    def shows_seconds(self) -> bool:
        return self.x == SECONDS and self.x not in self.axes and self.kind == MEAN

    @property
    def shows_iterations(self) -> bool:
        return self.x == ITERATION and self.kind == MEAN

    def column(self, name: str) -> str:
        """Return the name of a table's column, after "result." if an axis has the same name."""
        return f"result.{name}" if name in self.axes else name

    def with_column_names(self, cells: Mapping[str, Any]) -> dict[str, Any]:
        return {self.column(name): cell for name, cell in cells.items()}

    def panel(self, labels: Mapping[str, str]) -> str:
        """Return the title of a point's panel, or "" if it belongs in all."""
        return ", ".join(self.panels[case] for case in labels.items() if case in self.panels)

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
        points = [self._point(labels) for labels in self.combinations()]
        drops = min(default_drops(point.config) for point in points)
        return [_with_drops(point, drops) for point in points]

    def _point(self, labels: dict[str, str]) -> SweepPoint:
        settings = dict(self.base)
        for axis, label in labels.items():
            settings |= self.axes[axis][label]
        try:
            return SweepPoint(labels, Config(**completed(settings)))
        except InputError as error:
            raise at_point(labels, error) from None


def _with_drops(point: SweepPoint, drops: int) -> SweepPoint:
    """Return the point with that many ``drops``, unless a file gives its channels."""
    if point.config.run.channels:
        return point
    return replace(point, config=point.config.replace({"run.drops": drops}))


def swept_keys(cases: Cases) -> set[str]:
    """Return the settings that an axis sets."""
    return {key for case in cases.values() for key in case}


def effort_axis(axes: Mapping[str, Cases]) -> str | None:
    """Return the first axis that sets nothing but how long a method runs."""
    for axis, cases in axes.items():
        keys = swept_keys(cases) or {axis}  # a stored sweep's cases have no settings
        if keys <= _EFFORT_SETTINGS and len(cases) > 1:
            return axis
    return None


def as_numbers(labels: list[str]) -> list[float] | None:
    """Return an axis's labels as numbers, or None unless all are finite and distinct."""
    if not all(map(_NUMBER.fullmatch, labels)):
        return None
    numbers = [float(label) for label in labels]
    distinct = len(set(numbers)) == len(numbers)  # "1.1" and "1.10" are names
    return numbers if distinct and all(map(math.isfinite, numbers)) else None


def at_point(labels: Mapping[str, str], error: InputError) -> InputError:
    """Return the ``error`` with the point at which it arose."""
    where = ", ".join(f"{axis} = {label}" for axis, label in labels.items())
    return InputError(f"at {where}: {error}")
