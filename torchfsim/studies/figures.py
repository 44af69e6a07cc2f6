"""A sweep's figure."""

import math
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchfsim.config import SETTINGS
from torchfsim.model.statistics import interval
from torchfsim.studies.style import column_panels, look
from torchfsim.studies.sweep_file import ITERATION, Sweep
from torchfsim.studies.tables import RATE, Measured, curve

Series = dict[str, list[Measured]]
_X_LABELS = {ITERATION: "Iteration", "system.power_dbm": "Transmit power (dBm)"}
_SYMBOLS = {"system.users": "K", "system.antennas": "M", "surface.layers": "L"}


def _series_name(labels: dict[str, str], x: str, panel: str) -> str:
    parts = [
        f"{_SYMBOLS.get(axis, axis.partition('.')[2])} = {label}" if axis in SETTINGS else label
        for axis, label in labels.items()
        if axis != x
    ]
    return textwrap.fill(", ".join([part for part in parts if part != panel] or parts), 60)


def _places(labels: list[str]) -> list[float] | None:
    try:
        numbers = [float(label) for label in labels]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _bars(axes: Axes, x: Any, mean: Any, low: Any, series: int) -> None:
    colour = look(series)["color"]
    axes.errorbar(x, mean, mean - low, fmt="none", ecolor=colour, elinewidth=0.5, capsize=1.2)


def _mark_active(axes: Axes, places: list[tuple[float, float]]) -> None:
    """Ring the points at which a layer creates energy."""
    if places:
        ring = {"marker": "o", "markersize": 7.5, "markeredgewidth": 0.5, "linestyle": "none"}
        axes.plot(*zip(*places, strict=True), gid="Not passive", **look(0, color="#CC0000", **ring))


def _against_iteration(axes: Axes, series: Series) -> None:
    curves = {name: np.array(curve(points[0].history())) for name, points in series.items()}
    last = max(2, *map(len, curves.values())) - 1
    long = last > 100  # then most of the gain comes in a sliver of a linear axis
    for number, (name, rows) in enumerate(curves.items()):
        rows = np.pad(rows, ((0, last + 1 - len(rows)), (0, 0)), "edge")  # a method that has ended
        axes.plot(rows[:, 0], gid=name, markevery=(0.033 * (number % 6), 0.2), **look(number))
        # Only the last value gets its interval, fanned out so that neighbours stay apart.
        beyond = 1.02 + 0.012 * (number % 6)
        _bars(axes, last**beyond if long else last * beyond, rows[-1, 0], rows[-1, 1], number)
    _mark_active(
        axes, [(last, curves[name][-1, 0]) for name in series if not series[name][0].passive]
    )
    if long:
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _against_axis(axes: Axes, series: Series, labels: list[str]) -> None:
    numbers = _places(labels)
    places = np.array(numbers or range(len(labels)))
    order, active = places.argsort(), []
    for number, (name, points) in enumerate(series.items()):
        mean, low, _, _ = np.array([interval(point.values) for point in points])[order].T
        x = places[order] + (0 if numbers else 0.5 * ((number + 0.5) / len(series) - 0.5))
        axes.plot(x, mean, gid=name, **look(number) if numbers else look(number, linestyle="none"))
        _bars(axes, x, mean, low, number)
        active += [(x[n], mean[n]) for n, place in enumerate(order) if not points[place].passive]
    _mark_active(axes, active)
    if not numbers:
        axes.set_xticks(places, labels, rotation=30, ha="right")
    elif len(labels) <= 9:
        axes.set_xticks(places, labels)


def sweep_figure(sweep: Sweep, data: list[Measured], stem: Path) -> None:
    """Means with their 95 % intervals: against x, or against the iteration."""
    measures = list(dict.fromkeys(point.measure for point in data))
    if measures[1:] and sweep.x != ITERATION:  # all that different objectives have in common
        measures, data = [RATE], [replace(point, values=point.rates) for point in data]
    name = sweep.x
    if name in SETTINGS:
        name = name.partition(".")[2].replace("_", " ").capitalize()
    titles = [title for title in dict.fromkeys(sweep.panel(p.labels) for p in data) if title]
    with column_panels(stem, len(titles) or 1) as panels:
        for axes, title in zip(panels, titles or [""], strict=True):
            series: Series = {}
            for point in data:
                if sweep.panel(point.labels) in ("", title):
                    series.setdefault(_series_name(point.labels, sweep.x, title), []).append(point)
            if sweep.x == ITERATION:
                _against_iteration(axes, series)
            else:
                _against_axis(axes, series, list(sweep.axes[sweep.x]))
            axes.set_xlabel(sweep.x_label or _X_LABELS.get(sweep.x, name))
            axes.set_ylabel(",\n".join(measures))
            heading = [sweep.title] * (axes is panels[0]) + [title]
            axes.set_title("\n".join(textwrap.fill(line, 60) for line in heading if line))
