"""How far the points of a layout can move, one at a time, and layouts drawn at random."""

from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchfsim.search.sets.layout import LayoutSet

_FIRM = 30  # how much less a redrawn point gives way than the others
_SLACK = 1e-4  # of a limit, which a layout in single precision may pass by its rounding


class Room:
    """The places that are open to each *group* of a ``LayoutSet`` while the others stay.

    A group is one point, or a rigid block. ``groups[layer]`` has the indices of those that move.
    """

    def __init__(self, layouts: LayoutSet, device: torch.device, dtype: torch.dtype) -> None:
        self.layouts, limits = layouts, layouts.limits
        row, column = np.divmod(np.arange(limits.lower.shape[1]), limits.grid[1])
        block = row // limits.block * limits.grid[1] + column // limits.block
        self._lower, self._upper = (
            torch.from_numpy(limit).to(device, dtype) for limit in (limits.lower, limits.upper)
        )
        self._line = torch.from_numpy(np.stack([column, 0 * row, row], -1)).to(device)
        self._block = torch.from_numpy(block).to(device)
        numbers, sizes = np.unique(block, return_counts=True)
        groups = self._block.argsort(stable=True).split(sizes.tolist())
        self.groups = [
            list(compress(groups, np.isin(numbers, block[free])))
            for free in (limits.upper - limits.lower).max(-1) > 0
        ]

    def shifts(self, points: Tensor, layer: int, group: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the most [B, 3] that ``group`` may add to its ``points``."""
        own, spacing = points[:, layer, group], self.layouts.limits.spacing
        apart = points[:, layer, None] - own[:, :, None]
        order = self._line - self._line[group, None]
        order = order * (self._block != self._block[group[:1]])[:, None]
        low = (apart + spacing).masked_fill(order >= 0, -torch.inf).amax(2)
        high = (apart - spacing).masked_fill(order <= 0, torch.inf).amin(2)
        low = low.maximum(self._lower[layer, group] - own).amax(1)
        high = high.minimum(self._upper[layer, group] - own).amin(1)
        return low.clamp_max(0), high.clamp_min(0)

    def places(self, points: Tensor, layer: int, uniform: Tensor) -> Tensor:
        """Return places [C, B, N, 3] in ``layer``, from as many ``uniform`` numbers in [0, 1).

        Each is open to its point if no other group moves.
        """
        places, step = points[:, layer].repeat(len(uniform), 1, 1, 1), self.layouts.step
        for group in self.groups[layer]:
            low, high = self.shifts(points, layer, group)
            share = uniform[:, :, group[:1]]
            if step:
                low, high = ((low - _SLACK) / step).ceil(), ((high + _SLACK) / step).floor() + 1
            shift = low[:, None] + share * (high - low)[:, None]
            places[:, :, group] += step * shift.floor() if step else shift
        return places

    def allows(self, points: Tensor, layer: int, group: Tensor, places: Tensor) -> Tensor:
        """Return which of the ``places`` [C, B, N, 3] are open to ``group``, as [C, B]."""
        low, high = self.shifts(points, layer, group)
        shift = (places[:, :, group[:1]] - points[:, layer, group[:1]])[:, :, 0]
        return ((shift >= low - _SLACK) & (shift <= high + _SLACK)).all(-1)

    def shifted(self, points: Tensor, uniform: Tensor) -> Tensor:
        """Return each layout shifted whole within the boxes, by its first point's ``uniform``."""
        low = (self._lower - points).amax((1, 2), keepdim=True)
        high = (self._upper - points).amin((1, 2), keepdim=True)
        return self.layouts.project(points + low + uniform[:, :1, :1] * (high - low))

    def redrawn(self, points: Tensor, uniform: Tensor, chosen: Tensor) -> Tensor:
        """Return layouts whose ``chosen`` points are drawn over their boxes. The rest make room."""
        drawn = self._lower + uniform * (self._upper - self._lower)
        # The values go to the lines in rising order, and within a line in that of ``uniform``.
        order = (self._line + uniform).argsort(2)
        rising = torch.empty_like(drawn).scatter_(2, order, drawn.sort(2).values)
        drawn = rising.where(self._line.amax(0) > 0, drawn).where(chosen, points)
        return self.layouts.project(drawn, torch.ones_like(points) + _FIRM * chosen)
