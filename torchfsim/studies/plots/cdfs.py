"""An empirical CDF, for the figures of runs and of sweeps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchfsim.studies.plots.figure_options import FigureOptions


def draw_cdf(
    axes: Axes, values: np.ndarray, name: str, options: FigureOptions, style: dict[str, Any]
) -> None:
    """Draw the CDF of the finite ``values``. If there is none, only the legend has the curve."""
    levels = shares = ordered = np.sort(values[np.isfinite(values)])
    if len(ordered):
        # At most 1000 steps, of which half resolve the tail that a log scale shows.
        spaced = (space(1, len(ordered), 500) for space in (np.linspace, np.geomspace))
        counts = np.unique(np.concatenate(list(spaced)).round().astype(int))
        levels, shares = ordered[counts - 1], counts / len(ordered)
        if options.y_scale != "log":
            levels, shares = np.append(levels[0], levels), np.append(0, shares)
    axes.step(levels, shares, where="post", gid=name, **style)
    axes.set_ylabel("Cumulative share")
    if options.y_scale != "log":
        axes.set_ylim(0, 1)
    elif len(shares):
        axes.set_ylim(0.8 * axes.dataLim.minposy, 1)
