"""An empirical CDF with its 95 % band, for the figures of runs and of sweeps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from torchfsim.runs.reporting.statistics import wilson_limits
from torchfsim.runs.reporting.tails import without_nan
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.sweeps.point_results import percent

_STEPS = 500  # evenly spaced, and as many again that resolve the tail on a log scale
_BAND_TINT = 0.2  # the share of its curve's colour; EPS has no transparency


def draw_cdf(
    axes: Axes,
    values: np.ndarray,
    name: str,
    options: FigureOptions,
    style: dict[str, Any],
    remarks: list[str],
) -> None:
    """Draw the CDF of ``values`` [B] or [B, K], and put the ``remarks`` after its ``name``.

    NaN is left out. Values that the axis has no place for, such as infinity, still count.
    """
    values = without_nan(values)
    ordered = np.sort(values, axis=None)
    has_place = np.isfinite(ordered)
    if options.x_scale == "log":
        has_place &= ordered > 0
        if at_zero := np.count_nonzero(np.isfinite(ordered) & ~has_place):
            remarks = [*remarks, f"{percent(at_zero / len(ordered))} at or below 0"]
    levels, shares = _steps(ordered, np.flatnonzero(has_place) + 1)
    if len(levels) and options.y_scale != "log":  # The first step rises from what lies before it.
        levels = np.append(levels[0], levels)
        shares = np.append(has_place.argmax() / len(ordered), shares)

    if remarks:
        name = f"{name} ({', '.join(remarks)})".strip()
    axes.step(levels, shares, where="post", gid=name, **style)
    axes.set_ylabel("Cumulative share")
    if not len(levels):
        return
    tint = 1 - _BAND_TINT * (1 - np.array(to_rgb(style["color"])))
    low, high = wilson_limits(shares, len(values))
    axes.fill_between(levels, low, high, step="post", color=tint, linewidth=0, zorder=0.4)
    if options.y_scale == "log":
        drawn = np.concatenate([line.get_ydata() for line in axes.get_lines()])
        axes.set_ylim(0.8 * drawn[drawn > 0].min(), 1)
    else:
        axes.set_ylim(0, 1)


def _steps(ordered: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels and the shares at some of the consecutive ``ranks``, counted from 1."""
    if not len(ranks):
        return np.zeros(0), np.zeros(0)
    spaced = [space(ranks[0], ranks[-1], _STEPS) for space in (np.linspace, np.geomspace)]
    ranks = np.unique(np.concatenate(spaced).round().astype(int))
    return ordered[ranks - 1], ranks / len(ordered)
