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

    F(v) is the share of the values that are at most v, and NaN is left out. Values that the axis
    cannot show, such as infinity, still count. The band is Wilson's interval for B samples, since
    the K users of one of the B drops are not independent.
    """
    values = without_nan(values)
    ordered = np.sort(values, axis=None)
    is_visible = np.isfinite(ordered)
    if options.x_scale == "log":
        not_positive = np.count_nonzero(ordered[is_visible] <= 0)
        if not_positive:
            remarks = [*remarks, f"{percent(not_positive / len(ordered))} at or below 0"]
        is_visible &= ordered > 0

    ranks = _drawn_ranks(np.flatnonzero(is_visible) + 1)
    levels = ordered[ranks - 1]  # v
    shares = ranks / len(ordered)  # F(v)
    if len(levels) and options.y_scale != "log":
        # The first step rises from the share of the values that lie to the left of the axis.
        levels = np.append(levels[0], levels)
        shares = np.append(is_visible.argmax() / len(ordered), shares)

    if remarks:
        name = f"{name} ({', '.join(remarks)})".strip()
    axes.step(levels, shares, where="post", gid=name, **style)
    axes.set_ylabel("Cumulative share")
    if len(levels):
        _draw_band(axes, levels, shares, len(values), style["color"])
        _set_share_limits(axes, options)


def _drawn_ranks(ranks: np.ndarray) -> np.ndarray:
    """Return as many of the consecutive ``ranks``, which count from 1, as a smooth curve needs."""
    if not len(ranks):
        return ranks
    even = np.linspace(ranks[0], ranks[-1], _STEPS)
    in_tail = np.geomspace(ranks[0], ranks[-1], _STEPS)
    return np.union1d(even.round(), in_tail.round()).astype(int)


def _draw_band(axes: Axes, levels: np.ndarray, shares: np.ndarray, drops: int, colour: str) -> None:
    tint = 1 - _BAND_TINT * (1 - np.array(to_rgb(colour)))
    low, high = wilson_limits(shares, drops)
    axes.fill_between(levels, low, high, step="post", color=tint, linewidth=0, zorder=0.4)


def _set_share_limits(axes: Axes, options: FigureOptions) -> None:
    """End the y axis at 1. A log scale begins just under the least share of any curve so far."""
    if options.y_scale != "log":
        axes.set_ylim(0, 1)
        return
    shares = np.concatenate([line.get_ydata() for line in axes.get_lines()])
    axes.set_ylim(0.8 * shares[shares > 0].min(), 1)
