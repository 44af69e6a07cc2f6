"""Exact least-squares projection onto ordered groups whose members must also stay close.

Rigid blocks need this. The spacing rule holds between a block's own two columns too, so the
blocks above one another cannot drift far apart.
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
    knots = torch.stack([torch.full_like(values[..., 0, 0], end) for end in (low, high)], -1)
    slopes, top, best, max_gaps = torch.zeros_like(knots), knots[..., 1:], [], []
    for edge in range(2 * len(widths)):
        group, upper = divmod(edge, 2)
        members = values[..., group, :]
        added = torch.cat([members.clamp(low, high), top], -1)
        slopes = torch.cat([slopes, _interpolate(added, knots, slopes)], -1).sort().values
        knots = torch.cat([knots, added], -1).sort().values.clamp_max(high)
        offsets = knots[..., None] - members[..., None, :]
        cut = offsets.clamp_max(0) if upper else offsets.clamp_min(0)
        slopes = slopes + (cut * weights[..., group, None, :]).sum(-1)
        best.append(_interpolate(torch.zeros_like(top), slopes, knots))

        # The next edge lies up to ``max_gap`` higher, which opens a flat stretch at the best.
        max_gap = high - low if upper else min(widths[group], high - low)
        max_gaps.append(max_gap)
        moved = knots + max_gap * (slopes >= 0).to(knots.dtype)
        knots = torch.cat([moved, best[-1], best[-1] + max_gap], -1)
        knots, slopes = knots.sort().values, torch.nn.functional.pad(slopes, (0, 2)).sort().values
    for edge in reversed(range(len(best) - 1)):
        best[edge] = between(best[edge], best[edge + 1] - max_gaps[edge], best[edge + 1])
    return between(values, torch.stack(best[::2], -2), torch.stack(best[1::2], -2))


def _interpolate(at: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return the rising polyline (x, y) at ``at``. It is constant beyond its ends."""
    right = (x[..., None, :] < at[..., None]).sum(-1).clamp(1, x.shape[-1] - 1)
    x0, x1 = x.gather(-1, right - 1), x.gather(-1, right)
    y0, y1 = y.gather(-1, right - 1), y.gather(-1, right)
    return y0.lerp(y1, ((at - x0) / tiny(x1 - x0)).clamp(0, 1))
