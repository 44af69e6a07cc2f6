"""Fluid against fixed atoms as the pilots, the errors and the travel vary."""

from pathlib import Path

import numpy as np

from torchfsim.runs.reporting.statistics import interval
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.figures import draw_curve
from torchfsim.studies.plots.panels import panels
from torchfsim.studies.plots.style import both_formats, save
from torchfsim.studies.sweeps.grid import Sweep
from torchfsim.studies.sweeps.point_results import PointResult

_FIXED, _FLUID = "Fixed, compact", "Fluid"


def write_practice_figure(sweeps: list[Sweep], data: list[list[PointResult]], stem: Path) -> None:
    """Draw a column for each sweep: both schemes' rates, and below them the paired difference."""
    count = len(sweeps)
    with panels(FigureOptions(columns=count), 2 * count) as (figure, drawn):
        for sweep, points, above, below in zip(sweeps, data, drawn, drawn[count:], strict=False):
            rates = {
                name: [point.rates for point in points if point.labels["scheme"] == name]
                for name in (_FLUID, _FIXED)
            }
            x = np.array([float(label) for label in sweep.axes[sweep.x]])
            for number, (name, each) in enumerate(rates.items()):
                draw_curve(above, name, number, x, np.array([interval(drops) for drops in each]))
            gains = [interval(a - b) for a, b in zip(*rates.values(), strict=True)]
            draw_curve(below, "Fluid − fixed, paired", 2, x, np.array(gains))
            below.axhline(0, color="0.3", linewidth=0.6)
            for axes, label in ((above, "Net sum rate (bit/s/Hz)"), (below, "Gain (bit/s/Hz)")):
                axes.set(xlabel=sweep.figure.x_label, ylabel=label, xticks=x)
        for row in (drawn[:count], drawn[count:]):
            limits = np.array([axes.get_ylim() for axes in row])
            for axes in row:
                axes.set_ylim(limits.min(), limits.max())
    save(figure, both_formats(stem))
