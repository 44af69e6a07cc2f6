"""A sweep's figure."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfsim.config import is_setting
from torchfsim.errors import InputError
from torchfsim.studies.plots.cdfs import draw_cdf
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.lettering import check_maths
from torchfsim.studies.plots.panels import grid, integer_ticks, iteration_axis, name_ticks, panels
from torchfsim.studies.plots.series import Curves, curves_by_panel, series_by_panel
from torchfsim.studies.plots.setting_names import case_name, x_axis_label
from torchfsim.studies.plots.style import LEGEND_POINTS, line_style
from torchfsim.studies.sweeps.grid import CDF, ITERATION, Sweep, as_numbers
from torchfsim.studies.sweeps.point_results import PointResult, curve, percent
from torchfsim.studies.sweeps.selection import reference_cases, shown_along
from torchfsim.studies.sweeps.shown import IN_OUTAGE, estimate, shown_y

NOT_PASSIVE, LEFT_OUT = "Not passive", "Share of drops left out"
_MARKERS_PER_CURVE = 5  # on a convergence curve, before its end


class PlottedPoint(NamedTuple):
    """Where a point's mean is drawn, and the style index of its series."""

    point: PointResult
    x: float
    y: float
    style: int


def _named_ticks(sweep: Sweep) -> list[str]:
    if sweep.x not in sweep.axes or as_numbers(list(sweep.axes[sweep.x])):
        return []
    return shown_along(sweep)


def _names(sweep: Sweep) -> list[str]:
    """Return all names that a user can rename."""
    sweep = replace(sweep, hide=())
    by_panel = series_by_panel(sweep)
    series = itertools.chain(*by_panel.values())
    names = [name for each in series for name in (*each.parts, ", ".join(each.parts))]
    return [*names, *by_panel, *_named_ticks(sweep), NOT_PASSIVE, LEFT_OUT]


def changed_figure(
    sweep: Sweep, data: list[PointResult], content: Mapping[str, Any], options: Mapping[str, Any]
) -> Sweep:
    """Return the sweep with other ``content`` and ``options``.

    An axis that shows something else now loses its label, limits and scale.
    """

    def shown(each: Sweep) -> dict[str, Any]:
        y = shown_y(each, data), each.difference
        if each.kind == CDF:
            return {"x": y, "y": CDF}
        return {"x": each.x, "y": (y, each.quantile, each.below)}

    new = sweep.showing(content)
    axes = [axis for axis in "xy" if shown(new)[axis] != shown(sweep)[axis]]
    stale = {f"{axis}_{option}" for axis in axes for option in ("label", "limits", "scale")}
    kept, names = sweep.figure.model_dump(exclude=stale), _names(new)
    kept["rename"] = {old: text for old, text in kept["rename"].items() if old in names}
    return replace(new, figure=FigureOptions(**kept).changed(options))


def check_figure(sweep: Sweep) -> None:
    """Refuse what cannot be drawn, as far as that is known before any point is solved."""
    options, by_panel, ticks = sweep.figure, series_by_panel(sweep), _named_ticks(sweep)
    series = list(itertools.chain(*by_panel.values()))
    options.check_names(_names(sweep))
    reference_cases(sweep)
    shown_along(sweep)
    grid(options, len(by_panel))
    if options.x_scale == "log" and ticks and sweep.kind != CDF:
        raise InputError(f"x_scale = log needs numbers, but {sweep.x} has '{ticks[-1]}'")
    if options.maths:
        x_label = x_axis_label(sweep) if options.x_label is None else options.x_label
        texts = [options.title, x_label, options.y_label, *(each.name(options) for each in series)]
        names = [*by_panel, *ticks, NOT_PASSIVE, LEFT_OUT]
        for text in filter(None, [*texts, *map(options.renamed, names)]):
            check_maths(text)


def draw_curve(
    axes: Axes, name: str, number: int, x: Any, rows: np.ndarray, **changes: Any
) -> None:
    """Draw the means of ``rows`` (mean, low, high) as a curve, with an error bar at each marker."""
    style, marked = line_style(number, **changes), changes.get("markevery", slice(None))
    mean, low, high = rows.T[:3]
    mean = np.where(np.isfinite(mean), mean, np.nan)
    for end, edge in ((low, 0), (high, 1)):  # An interval that reaches the outages has no end.
        arrow = {"arrowstyle": "->", "color": style["color"], "linewidth": 0.5}
        frames = ("data", "axes fraction"), "data"
        for at in np.flatnonzero(np.isinf(end) & np.isfinite(mean)):
            axes.annotate("", (x[at], edge), (x[at], mean[at]), *frames, arrowprops=arrow)
    low = np.where(np.isinf(low), mean, low)
    high = np.where(np.isinf(high), mean, high)
    axes.plot(x, mean, gid=name, **style)
    bars = {"ecolor": style["color"], "elinewidth": 0.5, "capsize": 1.2, "capthick": 0.5}
    lengths = np.array([mean - low, high - mean])[:, marked]
    axes.errorbar(x[marked], mean[marked], lengths, fmt="none", **bars)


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
        if points[0].has_converged:  # A run that was stopped by its limit ends there.
            rows = np.pad(rows, ((0, last + 1 - len(rows)), (0, 0)), "edge")
        own_last = len(rows) - 1
        ends.append(PlottedPoint(points[0], own_last, rows[-1, 0], number))
        # Each series has its markers at other iterations, so that their bars stay apart.
        count = _MARKERS_PER_CURVE
        shares = np.append(np.arange(count) + place / len(curves), count) / count
        steps = (first + 1) ** (1 - shares) * (end + 1) ** shares - 1
        steps = steps if log else first + shares * (end - first)
        marks = np.unique(steps.round().astype(int).clip(max=own_last)).tolist()
        draw_curve(axes, name, number, np.arange(len(rows)), rows, markevery=marks)
    return ends


def _against_seconds(axes: Axes, curves: Curves, sweep: Sweep) -> list[PlottedPoint]:
    """Draw each point at its time a drop, and join those of a series by rising effort."""
    labels = shown_along(sweep)
    order = np.argsort(as_numbers(labels) or range(len(labels))) if labels else [0]
    drawn = []
    for name, number, points in curves:
        points = [points[at] for at in order]
        rows = np.array([estimate(sweep, point) for point in points])
        x = np.array([point.seconds_per_drop for point in points])
        draw_curve(axes, name, number, x, rows, **({} if labels else {"linestyle": "none"}))
        for point, seconds, row in zip(points, x, rows, strict=True):
            drawn.append(PlottedPoint(point, seconds, row[0], number))
    return drawn


def _against_axis(axes: Axes, curves: Curves, sweep: Sweep) -> list[PlottedPoint]:
    labels, options = shown_along(sweep), sweep.figure
    numbers = None if _named_ticks(sweep) else as_numbers(labels)
    places = np.array(numbers or range(len(labels)))
    order, drawn = places.argsort(), []
    for place, (name, number, points) in enumerate(curves):
        rows = np.array([estimate(sweep, point) for point in points])[order]
        x = places[order] + (0 if numbers else 0.5 * ((place + 0.5) / len(curves) - 0.5))
        draw_curve(axes, name, number, x, rows, **({} if numbers else {"linestyle": "none"}))
        drawn += [PlottedPoint(points[at], x[n], rows[n, 0], number) for n, at in enumerate(order)]
    axes.update_datalim([(x, 1) for x in places], updatey=False)  # also where no point has a mean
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
    partial = [each for each in shown if each.point.left_out]
    if not partial:
        return
    box = line_style(0, color="0.3", marker="s", markersize=8, markeredgewidth=0.5, linestyle="")
    places = [each.x for each in partial], [each.y for each in partial]
    axes.plot(*places, gid=options.renamed(LEFT_OUT), **box)
    below = Counter[float]()  # shares written so far at each x
    for each in partial:
        text, colour = percent(each.point.left_out), line_style(each.style)["color"]
        style = {"color": colour, "fontsize": LEGEND_POINTS - 1, "ha": "center"}
        frames = ("data", "axes fraction"), "offset points"
        axes.annotate(text, (each.x, 0), (0, 3 + 7 * below[each.x]), *frames, **style)
        axes.update_datalim([(each.x, 1)], updatey=False)  # a curve without a mean too
        below[each.x] += 1
    axes.margins(0.08, 0.05 + 0.07 * min(max(below.values()), 6))


def _cdfs(axes: Axes, curves: Curves, sweep: Sweep) -> None:
    """Draw each point's CDF. Its legend entry says what a mean's marks would."""
    options = sweep.figure
    for name, number, (point,) in curves:
        remarks = [point.missing, "" if point.passive else options.renamed(NOT_PASSIVE).lower()]
        if point.outage_share and not sweep.difference:
            remarks.append(f"{percent(point.outage_share)} outages")
        if point.left_out:
            remarks.append(f"{percent(point.left_out)} left out")
        style = line_style(number, markevery=(0.03 * (number % 5), 0.15))
        draw_cdf(axes, point.values, name, options, style, list(filter(None, remarks)))
        if sweep.shows_tail and not point.missing:
            _mark_tail(axes, sweep, point, style["color"])


def _mark_tail(axes: Axes, sweep: Sweep, point: PointResult, colour: str) -> None:
    """Mark the sweep's quantile or share on a point's CDF, with its interval."""
    value, low, high, _ = estimate(sweep, point)
    if not np.isfinite([value, low, high]).all():
        return
    lengths = [[value - low], [high - value]]
    style: dict[str, Any] = {"color": colour, "marker": ".", "elinewidth": 0.8, "capsize": 2}
    if sweep.quantile is not None:
        axes.errorbar([value], [sweep.quantile], xerr=lengths, **style)
    elif sweep.below is not None:
        axes.errorbar([sweep.below], [value], yerr=lengths, **style)


def _chosen_x(sweep: Sweep) -> str:
    """Return the one value of x that the CDFs are for, as in "Power = 30 dBm", or else ""."""
    if sweep.at is None:
        return ""
    assert sweep.along
    if not is_setting(sweep.along):
        return sweep.figure.renamed(sweep.at)
    name = case_name(sweep.along, sweep.figure.renamed(sweep.at))
    return name[0].upper() + name[1:]


def _note_omissions(axes: Axes, points: list[PointResult], sweep: Sweep) -> None:
    """Say above the curves what they lack. No option removes this note."""
    counts = Counter(point.missing for point in points if point.missing)
    cdf = sweep.kind == CDF
    if sweep.quantile is not None and not cdf:
        counts.update(IN_OUTAGE for point in points if np.isinf(estimate(sweep, point).mean))
    if cdf and (partial := sum(point.left_out > 0 for point in points)):
        counts["with drops left out"] = partial
    if notes := [f"{count} of {len(points)} points {why}" for why, count in counts.items()]:
        style: dict[str, Any] = {"color": "#CC0000", "fontsize": LEGEND_POINTS, "va": "top"}
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        frames = "axes fraction", "offset points"
        axes.annotate("\n".join(notes), (0, 1), (4, -4), *frames, bbox=box, **style)
        if cdf:
            low, more = axes.get_ylim()[0], 0.1 * len(notes)
            axes.set_ylim(low, low**-more if axes.get_yscale() == "log" else 1 + more)
        else:
            axes.set_ymargin(max(axes.margins()[1], 0.05 + 0.1 * len(notes)))  # type: ignore[index]


def sweep_figure(sweep: Sweep, data: list[PointResult]) -> Figure:
    """Draw the points' CDFs, or their means with 95 % intervals against x.

    ``data`` holds the values to draw, as ``shown_points`` returns them.
    """
    check_figure(sweep)
    measure = ",\n".join(dict.fromkeys(point.measure for point in data if not point.missing))
    options, by_panel = sweep.figure, curves_by_panel(sweep, data)
    left = options.x_limits[0]
    if sweep.shows_seconds and (left is None or left > 0):  # methods' times lie decades apart
        options = options.with_defaults(x_scale="log")
    # Series are renamed already, where the parts of their names are known.
    with panels(options.model_copy(update={"rename": {}}), len(by_panel)) as (figure, drawn):
        for axes, (title, curves) in zip(drawn, by_panel.items(), strict=True):
            title = options.renamed(title)
            if sweep.kind == CDF:
                _cdfs(axes, curves, sweep)
                axes.set(title=", ".join(filter(None, (title, _chosen_x(sweep)))), xlabel=measure)
            else:
                if sweep.x == ITERATION:
                    shown = _against_iteration(axes, curves, options)
                elif sweep.shows_seconds:
                    shown = _against_seconds(axes, curves, sweep)
                else:
                    shown = _against_axis(axes, curves, sweep)
                _mark_not_passive(axes, shown, options)
                _mark_left_out(axes, shown, options)
                axes.set(title=title, xlabel=x_axis_label(sweep), ylabel=measure)
            _note_omissions(axes, [p for *_, points in curves for p in points], sweep)
    return figure
