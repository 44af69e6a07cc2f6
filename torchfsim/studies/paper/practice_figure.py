"""Fluid (moving) against fixed atoms as the pilots, the errors and the atoms' travel vary.

Each of the three is one sweep in practice/. ``data`` has a list for each sweep, with a *point* (the
results of one run) for each scheme and each x.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from torchfsim.runs.reporting.statistics import interval
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.figures import draw_curve
from torchfsim.studies.plots.panels import panels
from torchfsim.studies.plots.style import both_formats, save
from torchfsim.studies.sweeps.grid import Sweep
from torchfsim.studies.sweeps.point_results import PointResult

_FLUID = "Fluid"
_FIXED = "Fixed, compact"


def write_practice_figure(sweeps: list[Sweep], data: list[list[PointResult]], stem: Path) -> None:
    """Draw a column for each sweep: both schemes' rates, and below them the paired difference."""
    count = len(sweeps)
    with panels(FigureOptions(columns=count), 2 * count) as (figure, drawn):
        top_row = drawn[:count]
        bottom_row = drawn[count:]
        for sweep, points, top, bottom in zip(sweeps, data, top_row, bottom_row, strict=True):
            _draw_column(sweep, points, top, bottom)
        _share_y_limits(top_row)
        _share_y_limits(bottom_row)
    save(figure, both_formats(stem))


def _draw_column(sweep: Sweep, points: list[PointResult], top: Axes, bottom: Axes) -> None:
    x = np.array([float(label) for label in sweep.axes[sweep.x]])
    fluid = [point.rates for point in points if point.labels["scheme"] == _FLUID]
    fixed = [point.rates for point in points if point.labels["scheme"] == _FIXED]
    gains = map(np.subtract, fluid, fixed)

    draw_curve(top, _FLUID, style_index=0, x=x, intervals=_intervals(fluid))
    draw_curve(top, _FIXED, style_index=1, x=x, intervals=_intervals(fixed))
    top.set(xlabel=sweep.figure.x_label, ylabel="Net sum rate (bit/s/Hz)", xticks=x)
    draw_curve(bottom, "Fluid − fixed, paired", style_index=2, x=x, intervals=_intervals(gains))
    bottom.axhline(0, color="0.3", linewidth=0.6)
    bottom.set(xlabel=sweep.figure.x_label, ylabel="Gain (bit/s/Hz)", xticks=x)


def _intervals(rates_by_x: Iterable[np.ndarray]) -> np.ndarray:
    return np.array([interval(rates) for rates in rates_by_x])


def _share_y_limits(row: list[Axes]) -> None:
    limits = np.array([axes.get_ylim() for axes in row])
    for axes in row:
        axes.set_ylim(limits.min(), limits.max())
