"""A sweep's figure."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfsim.config import is_setting
from torchfsim.errors import InputError
from torchfsim.runs.reporting.statistics import interval
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.lettering import check_maths
from torchfsim.studies.plots.panels import grid, integer_ticks, iteration_axis, name_ticks, panels
from torchfsim.studies.plots.style import LEGEND_POINTS, line_style
from torchfsim.studies.sweeps.sweep_file import ITERATION, Sweep, as_numbers
from torchfsim.studies.sweeps.tables import RATE, PointResult, curve

NOT_PASSIVE, LEFT_OUT = "Not passive", "Share of drops left out"
_X_LABELS = {ITERATION: "Iteration", "system.power_dbm": "Transmit power (dBm)"}
_SYMBOLS = {"system.users": "K", "system.antennas": "M", "surface.layers": "L"}
_UNITS = {"dbm": "dBm", "db": "dB", "m": "m", "wavelengths": "λ", "wavelengths2": "λ²"}
_UNITS |= {"ghz": "GHz", "mhz": "MHz", "hz": "Hz"}
_CAPITALS = {"sinr": "SINR", "nmse": "NMSE", "csi": "CSI", "sdp": "SDP", "rician": "Rician"}
_MARKERS_PER_CURVE = 5  # on a convergence curve, before its end


@dataclass(frozen=True)
class Series:
    labels: dict[str, str]  # on every axis but x
    parts: tuple[str, ...]  # of its name

    def name(self, options: FigureOptions) -> str:
        """Return the legend text, after the user's renames of the whole name or of its parts."""
        parts = filter(None, map(options.renamed, self.parts))
        return options.rename.get(", ".join(self.parts), ", ".join(parts))


class PlottedPoint(NamedTuple):
    """Where a point's mean is drawn, and the style index of its series."""

    point: PointResult
    x: float
    y: float
    style: int


Curves = list[tuple[str, int, list[PointResult]]]  # each one's name, style index and points


def _quantity(setting: str) -> tuple[str, str]:
    """Return a setting's name in words, and its unit."""
    words = setting.partition(".")[2].split("_")
    unit = _UNITS[words.pop()] if words[1:] and words[-1] in _UNITS else ""
    return " ".join(_CAPITALS.get(word, word) for word in words), unit


def _x_label(x: str) -> str:
    if x in _X_LABELS or not is_setting(x):
        return _X_LABELS.get(x, x)
    name, unit = _quantity(x)
    return name[0].upper() + name[1:] + (f" ({unit})" if unit else "")


def _part(axis: str, label: str) -> str:
    if not is_setting(axis):
        return label
    name, unit = _quantity(axis)
    return f"{_SYMBOLS.get(axis, name)} = {label} {unit}".strip()


def _series_by_panel(sweep: Sweep) -> dict[str, list[Series]]:
    axes = {axis: cases for axis, cases in sweep.axes.items() if axis != sweep.x}
    every = replace(sweep, axes=axes).combinations()
    found: dict[str, list[Series]] = {}
    for title in list(filter(None, dict.fromkeys(map(sweep.panel, every)))) or [""]:
        for labels in (labels for labels in every if sweep.panel(labels) in ("", title)):
            parts = [_part(*case) for case in labels.items()]
            parts = [part for part in parts if part != title] or parts
            found.setdefault(title, []).append(Series(labels, tuple(parts)))
    return found


def _style_indices(by_panel: Mapping[str, list[Series]]) -> dict[tuple[str, ...], int]:
    """Give each series one style index for all panels, distinct within each panel."""
    groups = [dict.fromkeys(series.parts for series in listed) for listed in by_panel.values()]
    taken: list[set[int]] = [set() for _ in groups]
    styles = {}
    for parts in dict.fromkeys(itertools.chain(*groups)):
        mine = [used for used, group in zip(taken, groups, strict=True) if parts in group]
        styles[parts] = next(n for n in itertools.count() if all(n not in used for used in mine))
        for used in mine:
            used.add(styles[parts])
    return styles


def _named_ticks(sweep: Sweep) -> list[str]:
    labels = list(sweep.axes.get(sweep.x, ()))
    return [] if as_numbers(labels) else labels


def _names(sweep: Sweep) -> list[str]:
    """Return all names that a user can rename."""
    by_panel = _series_by_panel(sweep)
    series = itertools.chain(*by_panel.values())
    names = [name for each in series for name in (*each.parts, ", ".join(each.parts))]
    return [*names, *by_panel, *_named_ticks(sweep), NOT_PASSIVE, LEFT_OUT]


def with_x_axis(sweep: Sweep, x: str) -> Sweep:
    """Return the sweep plotted along ``x``, without the options meant for its original x axis."""
    new = sweep.along(x, "x")
    if new.x == sweep.x:
        return sweep
    names = _names(new)
    options = sweep.figure.model_dump(exclude={"x_label", "x_limits", "x_scale"})
    options["rename"] = {old: text for old, text in options["rename"].items() if old in names}
    return replace(new, figure=FigureOptions(**options))


def check_figure(sweep: Sweep) -> None:
    """Refuse what cannot be drawn, as far as that is known before any point is solved."""
    options, by_panel, ticks = sweep.figure, _series_by_panel(sweep), _named_ticks(sweep)
    series = list(itertools.chain(*by_panel.values()))
    options.check_names(_names(sweep))
    grid(options, len(by_panel))
    if options.x_scale == "log" and ticks:
        raise InputError(f"x_scale = log needs numbers, but {sweep.x} has '{ticks[-1]}'")
    if options.maths:
        x_label = _x_label(sweep.x) if options.x_label is None else options.x_label
        texts = [options.title, x_label, options.y_label, *(each.name(options) for each in series)]
        names = [*by_panel, *ticks, NOT_PASSIVE, LEFT_OUT]
        for text in filter(None, [*texts, *map(options.renamed, names)]):
            check_maths(text)


def _draw(axes: Axes, name: str, number: int, x: Any, rows: np.ndarray, **changes: Any) -> None:
    """Draw the means of ``rows`` (mean, low, ...) as a curve, with an error bar at each marker."""
    style, marked = line_style(number, **changes), changes.get("markevery", slice(None))
    mean, low = rows[:, 0], rows[:, 1]
    axes.plot(x, mean, gid=name, **style)
    bars = {"ecolor": style["color"], "elinewidth": 0.5, "capsize": 1.2, "capthick": 0.5}
    axes.errorbar(x[marked], mean[marked], (mean - low)[marked], fmt="none", **bars)


def _against_iteration(axes: Axes, curves: Curves, options: FigureOptions) -> list[PlottedPoint]:
    """Draw convergence curves, and return the last point of each."""
    means = [np.array(curve(points[0].history())) for _, _, points in curves]
    last = max(2, *map(len, means)) - 1
    # In a long run, most of the gain comes in a sliver of a linear axis.
    log = options.x_scale == "log" or (options.x_scale is None and last > 100)
    iteration_axis(axes, last, log)
    left, right = options.x_limits
    first, end = np.clip([left or 0, last if right is None else right], 0, last)
    ends = []
    for place, ((name, number, points), rows) in enumerate(zip(curves, means, strict=True)):
        ends.append(PlottedPoint(points[0], last, rows[-1, 0], number))
        rows = np.pad(rows, ((0, last + 1 - len(rows)), (0, 0)), "edge")  # a method that has ended
        # Each series has its markers at other iterations, so that their bars stay apart.
        count = _MARKERS_PER_CURVE
        shares = np.append(np.arange(count) + place / len(curves), count) / count
        steps = (first + 1) ** (1 - shares) * (end + 1) ** shares - 1
        steps = steps if log else first + shares * (end - first)
        marks = np.unique(steps.round().astype(int)).tolist()
        _draw(axes, name, number, np.arange(last + 1), rows, markevery=marks)
    return ends


def _against_axis(
    axes: Axes, curves: Curves, labels: list[str], options: FigureOptions
) -> list[PlottedPoint]:
    numbers = as_numbers(labels)
    places = np.array(numbers or range(len(labels)))
    order, drawn = places.argsort(), []
    for place, (name, number, points) in enumerate(curves):
        rows = np.array([interval(point.values) for point in points])[order]
        x = places[order] + (0 if numbers else 0.5 * ((place + 0.5) / len(curves) - 0.5))
        _draw(axes, name, number, x, rows, **({} if numbers else {"linestyle": "none"}))
        drawn += [PlottedPoint(points[at], x[n], rows[n, 0], number) for n, at in enumerate(order)]
    if not numbers:
        name_ticks(axes, list(map(options.renamed, labels)), options)
    elif options.x_limits == (None, None) and _can_be_ticks(axes, places, labels):
        axes.set_xticks(places, labels)
    elif all(number.is_integer() for number in numbers) and options.x_scale != "log":
        integer_ticks(axes)
    return drawn


def _can_be_ticks(axes: Axes, places: np.ndarray, labels: list[str]) -> bool:
    """Return whether the points' labels fit as ticks without overlapping."""
    if axes.get_xscale() == "log" and places.min() <= 0:
        return False
    along = np.sort(np.log(places) if axes.get_xscale() == "log" else places)
    letters = 0.9 * axes.bbox.width / axes.figure.dpi / 0.056  # digits that fit along the axis
    closest = np.diff(along).min(initial=math.inf)
    return bool(letters * closest >= (max(map(len, labels)) + 1) * np.ptp(along))


def _mark_not_passive(axes: Axes, shown: list[PlottedPoint], options: FigureOptions) -> None:
    if places := [(each.x, each.y) for each in shown if not each.point.passive]:
        ring = line_style(0, color="#CC0000", markersize=7.5, markeredgewidth=0.5, linestyle="")
        axes.plot(*zip(*places, strict=True), gid=options.renamed(NOT_PASSIVE), **ring)


def _mark_left_out(axes: Axes, shown: list[PlottedPoint], options: FigureOptions) -> None:
    """Box each mean that leaves drops out, and write their share below it, above the x axis."""
    partial = [each for each in shown if not np.isfinite(each.point.values).all()]
    if not partial:
        return
    box = line_style(0, color="0.3", marker="s", markersize=8, markeredgewidth=0.5, linestyle="")
    places = [each.x for each in partial], [each.y for each in partial]
    axes.plot(*places, gid=options.renamed(LEFT_OUT), **box)
    below = Counter[float]()  # shares written so far at each x
    for each in partial:
        share = 100 * float(np.mean(~np.isfinite(each.point.values)))
        text = "100%" if share == 100 else f"{min(share, 99):.2g}%"
        colour = line_style(each.style)["color"]
        style = {"color": colour, "fontsize": LEGEND_POINTS - 1, "ha": "center"}
        frames = ("data", "axes fraction"), "offset points"
        axes.annotate(text, (each.x, 0), (0, 3 + 7 * below[each.x]), *frames, **style)
        axes.update_datalim([(each.x, 1)], updatey=False)  # a point without a mean too
        below[each.x] += 1
    axes.margins(0.08, 0.05 + 0.07 * min(max(below.values()), 6))


def sweep_figure(sweep: Sweep, data: list[PointResult]) -> Figure:
    """Draw the means with their 95 % intervals, against x or against the iteration."""
    check_figure(sweep)
    measures = list(dict.fromkeys(point.measure for point in data))
    if measures[1:] and sweep.x != ITERATION:  # all that different objectives have in common
        measures, data = [RATE], [replace(point, values=point.rates) for point in data]
    points: dict[tuple[str, ...], list[PointResult]] = {}
    for point in data:
        others = tuple(label for axis, label in point.labels.items() if axis != sweep.x)
        points.setdefault(others, []).append(point)
    options, by_panel = sweep.figure, _series_by_panel(sweep)
    styles = _style_indices(by_panel)
    # Series are renamed here, where the parts of their names are known.
    with panels(options.model_copy(update={"rename": {}}), len(by_panel)) as (figure, drawn):
        for axes, (title, listed) in zip(drawn, by_panel.items(), strict=True):
            curves = [
                (series.name(options), styles[series.parts], points[tuple(series.labels.values())])
                for series in listed
            ]
            if sweep.x == ITERATION:
                shown = _against_iteration(axes, curves, options)
            else:
                shown = _against_axis(axes, curves, list(sweep.axes[sweep.x]), options)
            _mark_not_passive(axes, shown, options)
            _mark_left_out(axes, shown, options)
            axes.set(title=options.renamed(title), xlabel=_x_label(sweep.x))
            axes.set_ylabel(",\n".join(measures))
    return figure
