"""Exact least-squares projection onto ordered groups whose members must also stay close.

Rigid blocks of 2×2 atoms need this. A *group* is one column of blocks, and its *members* are their
shifts. The least spacing also holds between the two columns of atoms within those blocks, so the
shifts must all fit one *window*, an interval of limited width. The same goes for rows.
"""

import torch
from torch import Tensor

from torchfsim.algebra import between, tiny


def order_windows(
    values: Tensor, weights: Tensor, widths: list[float], low: float, high: float
) -> Tensor:
    """Return the nearest array [..., groups, members] whose group g fits a window of ``widths[g]``,
    with the windows in order within [low, high].

    Dynamic programming runs over the windows' edges. The slope of the best cost so far, as a
    function of the latest edge, is a rising polyline, kept as its ``knots`` and ``slopes``.
    """
    # Edge 2g is the lower end of group g's window, and edge 2g + 1 its upper end.
    like = values[..., 0, :1]
    top = torch.full_like(like, high)
    knots = torch.cat([torch.full_like(like, low), top], -1)
    slopes = torch.zeros_like(knots)
    best = []  # each edge's best place, given only the edges before it
    max_gaps = []  # from each edge to the next
    for edge in range(2 * len(widths)):
        group, is_upper = divmod(edge, 2)
        members = values[..., group, :]
        added = torch.cat([members.clamp(low, high), top], -1)
        slopes = torch.cat([slopes, _interpolate(added, knots, slopes)], -1).sort().values
        knots = torch.cat([knots, added], -1).sort().values.clamp_max(high)
        offsets = knots[..., None] - members[..., None, :]
        # An edge costs something only for the members that it cuts off.
        cut = offsets.clamp_max(0) if is_upper else offsets.clamp_min(0)
        slopes = slopes + (cut * weights[..., group, None, :]).sum(-1)
        best.append(_interpolate(torch.zeros_like(top), slopes, knots))

        # The next edge lies up to ``max_gap`` higher, which opens a flat stretch at the best.
        max_gap = high - low if is_upper else min(widths[group], high - low)
        max_gaps.append(max_gap)
        moved = torch.where(slopes >= 0, knots + max_gap, knots)
        knots = torch.cat([moved, best[-1], best[-1] + max_gap], -1)
        knots = knots.sort().values
        slopes = torch.nn.functional.pad(slopes, (0, 2)).sort().values

    # From the last edge back, each takes its best place that the next one allows.
    for edge in reversed(range(len(best) - 1)):
        following = best[edge + 1]
        best[edge] = between(best[edge], following - max_gaps[edge], following)
    lower_edges = torch.stack(best[::2], -2)
    upper_edges = torch.stack(best[1::2], -2)
    return between(values, lower_edges, upper_edges)


def _interpolate(at: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return the rising polyline (x, y) at ``at``. It is constant beyond its ends."""
    knots_below = (x[..., None, :] < at[..., None]).sum(-1)
    right = knots_below.clamp(1, x.shape[-1] - 1)
    x0 = x.gather(-1, right - 1)
    x1 = x.gather(-1, right)
    y0 = y.gather(-1, right - 1)
    y1 = y.gather(-1, right)
    return y0.lerp(y1, ((at - x0) / tiny(x1 - x0)).clamp(0, 1))
