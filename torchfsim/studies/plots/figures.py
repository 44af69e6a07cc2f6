"""A sweep's figure: its points' CDFs, or their means against an axis, the iteration or the time.

A point is one combination of the swept settings, with a value for each drop (channel draw). A
series, drawn as a curve, is the points that differ only along x. Marks and notes say where a mean
alone would mislead, such as where it leaves drops out. ``axes`` is one Matplotlib panel, whereas
``sweep.axes`` are the swept settings. A line's ``gid`` is its name in the legend.
"""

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
from torchfsim.studies.plots.series import Curve, curves_by_panel, series_by_panel
from torchfsim.studies.plots.setting_names import capitalised, case_name, x_axis_label
from torchfsim.studies.plots.style import LEGEND_POINTS, line_style
from torchfsim.studies.sweeps.content import with_content
from torchfsim.studies.sweeps.grid import CDF, ITERATION, Sweep, as_numbers
from torchfsim.studies.sweeps.point_results import (
    PointResult,
    convergence_curve,
    distinct_value_labels,
    percent,
)
from torchfsim.studies.sweeps.selection import reference_cases, shown_along
from torchfsim.studies.sweeps.shown import IN_OUTAGE, estimate, shown_y

NOT_PASSIVE = "Not passive"  # the legend's entry for a point at which a layer amplifies
LEFT_OUT = "Share of drops left out"
_RED = "#CC0000"
_MARKERS_PER_CURVE = 5  # on a convergence curve, before its end
# Beyond this many iterations, most of the gain would come in a sliver of a linear axis.
_MOST_LINEAR_ITERATIONS = 100
_DIGIT_INCHES = 0.056  # the width of a digit in a tick's label


class PlottedPoint(NamedTuple):
    """Where a point's mean is drawn, and the style index of its series."""

    point: PointResult
    x: float
    y: float
    style_index: int


def _named_ticks(sweep: Sweep) -> list[str]:
    """Return the labels along x if they are names, and none if x is a number."""
    if sweep.x not in sweep.axes or as_numbers(list(sweep.axes[sweep.x])):
        return []
    return shown_along(sweep)


def _names(sweep: Sweep) -> list[str]:
    """Return all names that a user can rename."""
    sweep = replace(sweep, hide=())
    by_panel = series_by_panel(sweep)
    names = []
    for series in itertools.chain(*by_panel.values()):
        names += [*series.parts, ", ".join(series.parts)]
    return [*names, *by_panel, *_named_ticks(sweep), NOT_PASSIVE, LEFT_OUT]


def changed_figure(
    sweep: Sweep, data: list[PointResult], content: Mapping[str, Any], options: Mapping[str, Any]
) -> Sweep:
    """Return the sweep with other ``content`` (what is shown) and ``options`` (how it looks).

    An x or y axis whose quantity changes loses its stored label, limits and scale.
    """

    changed = with_content(sweep, content)
    before = _shown_by_axis(sweep, data)
    after = _shown_by_axis(changed, data)
    stale = set()
    for axis in "xy":
        if after[axis] != before[axis]:
            stale |= {f"{axis}_label", f"{axis}_limits", f"{axis}_scale"}

    kept = sweep.figure.model_dump(exclude=stale)
    names = _names(changed)
    kept["rename"] = {name: text for name, text in kept["rename"].items() if name in names}
    return replace(changed, figure=FigureOptions(**kept).changed(options))


def _shown_by_axis(sweep: Sweep, data: list[PointResult]) -> dict[str, Any]:
    """Return what the figure's x and y axes show, in a form that can be compared."""
    quantity = (shown_y(sweep, data), sweep.difference)
    if sweep.kind == CDF:
        return {"x": quantity, "y": CDF}
    return {"x": sweep.x, "y": (quantity, sweep.quantile, sweep.below)}


def check_figure(sweep: Sweep) -> None:
    """Refuse what cannot be drawn, as far as that is known before any point is solved."""
    options = sweep.figure
    by_panel = series_by_panel(sweep)
    ticks = _named_ticks(sweep)
    series = list(itertools.chain(*by_panel.values()))
    options.check_names(_names(sweep))
    # These three refuse unknown labels, a hidden x axis and too many columns.
    reference_cases(sweep)
    shown_along(sweep)
    grid(options, len(by_panel))
    if options.x_scale == "log" and ticks and sweep.kind != CDF:
        raise InputError(f"x_scale = log needs numbers, but {sweep.x} has '{ticks[-1]}'")
    if options.maths:
        x_label = x_axis_label(sweep) if options.x_label is None else options.x_label
        texts = [options.title, x_label, options.y_label]
        texts += [each.name(options) for each in series]
        texts += map(options.renamed, [*by_panel, *ticks, NOT_PASSIVE, LEFT_OUT])
        for text in filter(None, texts):
            check_maths(text)


def sweep_figure(sweep: Sweep, data: list[PointResult]) -> Figure:
    """Draw the points' CDFs, or their means with 95 % intervals against x.

    ``data`` holds the values to draw, as ``shown_points`` returns them.
    """
    check_figure(sweep)
    value_label = ",\n".join(distinct_value_labels(data))
    by_panel = curves_by_panel(sweep, data)
    options = sweep.figure
    left, _ = options.x_limits
    if sweep.shows_seconds and (left is None or left > 0):  # methods' times lie decades apart
        options = options.with_defaults(x_scale="log")
    # The curves already have the user's names, so ``panels`` must not rename them again.
    without_renames = options.model_copy(update={"rename": {}})
    with panels(without_renames, len(by_panel)) as (figure, drawn):
        for axes, (title, curves) in zip(drawn, by_panel.items(), strict=True):
            title = options.renamed(title)
            if sweep.kind == CDF:
                _draw_cdfs(axes, curves, sweep)
                title_parts = filter(None, [title, _chosen_x(sweep)])
                axes.set(title=", ".join(title_parts), xlabel=value_label)
            else:
                _draw_means(axes, curves, sweep)
                axes.set(title=title, xlabel=x_axis_label(sweep), ylabel=value_label)
            points = [point for curve in curves for point in curve.points]
            _note_omissions(axes, points, sweep)
    return figure


def _draw_means(axes: Axes, curves: list[Curve], sweep: Sweep) -> None:
    if sweep.x == ITERATION:
        plotted = _against_iteration(axes, curves, sweep.figure)
    elif sweep.shows_seconds:
        plotted = _against_seconds(axes, curves, sweep)
    else:
        plotted = _against_axis(axes, curves, sweep)
    _mark_not_passive(axes, plotted, sweep.figure)
    _mark_left_out(axes, plotted, sweep.figure)


def draw_curve(
    axes: Axes, name: str, style_index: int, x: Any, intervals: np.ndarray, **changes: Any
) -> None:
    """Draw a curve through the means of ``intervals``, with an error bar at each marker.

    ``intervals`` has a row for each x, which begins with the mean, its low and its high limit.
    ``changes`` are Matplotlib's properties of a line.
    """
    style = line_style(style_index, **changes)
    mean, low, high = intervals.T[:3]
    mean = np.where(np.isfinite(mean), mean, np.nan)
    # Outages may count as ±∞. An interval that reaches them gets an arrow in place of a bar.
    _draw_arrows(axes, x, mean, np.isinf(low), edge=0, colour=style["color"])
    _draw_arrows(axes, x, mean, np.isinf(high), edge=1, colour=style["color"])
    below = mean - np.where(np.isinf(low), mean, low)
    above = np.where(np.isinf(high), mean, high) - mean

    axes.plot(x, mean, gid=name, **style)
    marked = changes.get("markevery", slice(None))
    lengths = np.array([below[marked], above[marked]])
    bars = {"ecolor": style["color"], "elinewidth": 0.5, "capsize": 1.2, "capthick": 0.5}
    axes.errorbar(x[marked], mean[marked], lengths, fmt="none", **bars)


def _draw_arrows(
    axes: Axes, x: Any, mean: np.ndarray, is_unbounded: np.ndarray, edge: int, colour: str
) -> None:
    """Draw an arrow from each unbounded mean to the panel's bottom (``edge`` 0) or top (1)."""
    for index in np.flatnonzero(is_unbounded & np.isfinite(mean)):
        axes.annotate(
            "",
            xy=(x[index], edge),
            xycoords=("data", "axes fraction"),
            xytext=(x[index], mean[index]),
            textcoords="data",
            arrowprops={"arrowstyle": "->", "color": colour, "linewidth": 0.5},
        )


def _against_iteration(
    axes: Axes, curves: list[Curve], options: FigureOptions
) -> list[PlottedPoint]:
    """Draw convergence curves, each of one point, and return where each of them ends."""
    points = [curve.points[0] for curve in curves]
    histories = [np.array(convergence_curve(point.history())) for point in points]
    last = max(2, *map(len, histories)) - 1
    is_log = options.x_scale == "log" if options.x_scale else last > _MOST_LINEAR_ITERATIONS
    iteration_axis(axes, last, is_log)
    left, right = options.x_limits
    right = last if right is None else right
    visible = np.clip([left or 0, right], 0, last)

    ends = []
    for number, (curve, point, intervals) in enumerate(zip(curves, points, histories, strict=True)):
        if point.has_converged:  # Its last value is held to the end. Other curves stop early.
            lacking = last + 1 - len(intervals)
            intervals = np.pad(intervals, ((0, lacking), (0, 0)), "edge")
        iterations = np.arange(len(intervals))
        end = len(intervals) - 1
        ends.append(PlottedPoint(point, end, intervals[end, 0], curve.style_index))
        marked = _marked_iterations(visible, number / len(curves), is_log)
        marked = np.unique(marked.clip(max=end)).tolist()
        draw_curve(axes, curve.name, curve.style_index, iterations, intervals, markevery=marked)
    return ends


def _marked_iterations(visible: np.ndarray, offset: float, is_log: bool) -> Any:
    """Return iterations that lie evenly along the ``visible`` range, and its last one.

    All but the last are moved by ``offset``, a share of their spacing, which keeps the error bars
    of several curves apart.
    """
    first, last = visible
    steps = np.append(np.arange(_MARKERS_PER_CURVE) + offset, _MARKERS_PER_CURVE)
    shares = steps / _MARKERS_PER_CURVE
    if is_log:  # evenly spaced in log(iteration + 1)
        iterations = (first + 1) ** (1 - shares) * (last + 1) ** shares - 1
    else:
        iterations = first + shares * (last - first)
    return iterations.round().astype(int)


def _against_seconds(axes: Axes, curves: list[Curve], sweep: Sweep) -> list[PlottedPoint]:
    """Draw each point at its solving time per drop, and join a series by rising effort.

    The efforts are the labels of the axis that sets only how long a method runs, if there is one.
    """
    efforts = shown_along(sweep)
    plotted = []
    for curve in curves:
        points = curve.points
        if numbers := as_numbers(efforts):
            points = [points[index] for index in np.argsort(numbers)]
        seconds = np.array([point.seconds_per_drop for point in points])
        ordered = curve._replace(points=points)
        plotted += _draw_points(axes, sweep, ordered, seconds, is_joined=bool(efforts))
    return plotted


def _against_axis(axes: Axes, curves: list[Curve], sweep: Sweep) -> list[PlottedPoint]:
    """Draw the points at their numbers on the x axis, or at 0, 1, … if it has names."""
    labels = shown_along(sweep)
    numbers = None if _named_ticks(sweep) else as_numbers(labels)
    ticks = np.array(numbers or range(len(labels)))
    order = ticks.argsort()
    plotted = []
    for number, curve in enumerate(curves):
        x = ticks[order]
        if not numbers:  # The series stand side by side, over half the space between two names.
            x = x + 0.5 * ((number + 0.5) / len(curves) - 0.5)
        points = [curve.points[index] for index in order]
        ordered = curve._replace(points=points)
        plotted += _draw_points(axes, sweep, ordered, x, is_joined=bool(numbers))
    axes.update_datalim([(x, 1) for x in ticks], updatey=False)  # also where no point has a mean

    options = sweep.figure
    if not numbers:
        name_ticks(axes, list(map(options.renamed, labels)), options)
    elif options.x_limits == (None, None) and _labels_fit(axes, ticks, labels):
        axes.set_xticks(ticks, labels)
    elif all(number.is_integer() for number in numbers) and options.x_scale != "log":
        integer_ticks(axes)
    return plotted


def _draw_points(
    axes: Axes, sweep: Sweep, curve: Curve, x: np.ndarray, is_joined: bool
) -> list[PlottedPoint]:
    """Draw a curve's points at ``x`` with their intervals, and return where they are."""
    intervals = np.array([estimate(sweep, point) for point in curve.points])
    changes = {} if is_joined else {"linestyle": "none"}
    draw_curve(axes, curve.name, curve.style_index, x, intervals, **changes)
    places = zip(curve.points, x, intervals[:, 0], strict=True)
    return [PlottedPoint(*place, curve.style_index) for place in places]


def _labels_fit(axes: Axes, ticks: np.ndarray, labels: list[str]) -> bool:
    """Return whether the ``labels`` can stand at the ``ticks`` without overlapping."""
    if axes.get_xscale() == "log":
        if ticks.min() <= 0:
            return False
        ticks = np.log(ticks)
    digits_along_axis = 0.9 * axes.bbox.width / axes.figure.dpi / _DIGIT_INCHES
    digits_needed = max(map(len, labels)) + 1  # with a space
    closest = np.diff(np.sort(ticks)).min(initial=math.inf)
    return bool(digits_along_axis * closest >= digits_needed * np.ptp(ticks))


def _mark_not_passive(axes: Axes, plotted: list[PlottedPoint], options: FigureOptions) -> None:
    """Ring each point at which a layer amplifies, so that its rate is optimistic."""
    amplifying = [each for each in plotted if not each.point.passive]
    if amplifying:
        ring = line_style(0, color=_RED, markersize=7.5, markeredgewidth=0.5, linestyle="")
        _mark(axes, amplifying, options.renamed(NOT_PASSIVE), ring)


def _mark_left_out(axes: Axes, plotted: list[PlottedPoint], options: FigureOptions) -> None:
    """Box each mean that leaves drops out, and write their share below it, above the x axis."""
    incomplete = [each for each in plotted if each.point.left_out]
    if not incomplete:
        return
    box = line_style(0, color="0.3", marker="s", markersize=8, markeredgewidth=0.5, linestyle="")
    _mark(axes, incomplete, options.renamed(LEFT_OUT), box)
    lines_at = Counter[float]()  # the shares that are written so far, at each x
    for each in incomplete:
        axes.annotate(
            percent(each.point.left_out),
            xy=(each.x, 0),
            xycoords=("data", "axes fraction"),
            xytext=(0, 3 + LEGEND_POINTS * lines_at[each.x]),
            textcoords="offset points",
            color=line_style(each.style_index)["color"],
            fontsize=LEGEND_POINTS - 1,
            ha="center",
        )
        axes.update_datalim([(each.x, 1)], updatey=False)  # a curve without a mean too
        lines_at[each.x] += 1
    # The margin keeps the curves clear of up to six lines.
    lines = min(max(lines_at.values()), 6)
    axes.margins(0.08, 0.05 + 0.07 * lines)


def _mark(axes: Axes, plotted: list[PlottedPoint], name: str, style: dict[str, Any]) -> None:
    x = [each.x for each in plotted]
    y = [each.y for each in plotted]
    axes.plot(x, y, gid=name, **style)


def _draw_cdfs(axes: Axes, curves: list[Curve], sweep: Sweep) -> None:
    """Draw the CDF of each curve, which has one point."""
    for curve in curves:
        (point,) = curve.points
        first_marker = 0.03 * (curve.style_index % 5)  # so that those of five curves stay apart
        style = line_style(curve.style_index, markevery=(first_marker, 0.15))
        draw_cdf(axes, point.values, curve.name, sweep.figure, style, _remarks(sweep, point))
        if sweep.shows_tail and not point.missing:
            _mark_tail(axes, sweep, point, style["color"])


def _remarks(sweep: Sweep, point: PointResult) -> list[str]:
    """Return what a CDF's legend entry must say, since it lacks the marks of a mean."""
    remarks = [point.missing]
    if not point.passive:
        remarks.append(sweep.figure.renamed(NOT_PASSIVE).lower())
    if point.outage_share and not sweep.difference:
        remarks.append(f"{percent(point.outage_share)} outages")
    if point.left_out:
        remarks.append(f"{percent(point.left_out)} left out")
    return [remark for remark in remarks if remark]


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
    label = sweep.figure.renamed(sweep.at)
    return capitalised(case_name(sweep.along, label)) if is_setting(sweep.along) else label


def _omissions(points: list[PointResult], sweep: Sweep) -> list[str]:
    """Return a line for each reason that some of the ``points`` are not shown in full."""
    reasons = [point.missing for point in points if point.missing]
    if sweep.kind == CDF:
        reasons += ["with drops left out" for point in points if point.left_out]
    elif sweep.quantile is not None:
        reasons += [IN_OUTAGE for point in points if np.isinf(estimate(sweep, point).mean)]
    counts = Counter(reasons)
    return [f"{count} of {len(points)} points {reason}" for reason, count in counts.items()]


def _note_omissions(axes: Axes, points: list[PointResult], sweep: Sweep) -> None:
    """Say above the curves what they lack. No option removes this note."""
    lines = _omissions(points, sweep)
    if not lines:
        return
    axes.annotate(
        "\n".join(lines),
        xy=(0, 1),
        xycoords="axes fraction",
        xytext=(4, -4),
        textcoords="offset points",
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        color=_RED,
        fontsize=LEGEND_POINTS,
        va="top",
    )
    headroom = 0.1 * len(lines)  # as a share of the y axis
    if sweep.kind == CDF:
        bottom, _ = axes.get_ylim()
        # On a log axis from ``bottom`` to 1, that share of its decades ends at bottom^(−headroom).
        top = bottom**-headroom if axes.get_yscale() == "log" else 1 + headroom
        axes.set_ylim(bottom, top)
    else:
        _, margin = axes.margins()  # type: ignore[misc]
        axes.set_ymargin(max(margin, 0.05 + headroom))
