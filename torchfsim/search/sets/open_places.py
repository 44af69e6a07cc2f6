"""Where each point of a layout can go while the others stay, and layouts drawn at random.

A *layout* holds the *points* of the N atoms in each of L layers, and B counts the layouts. A place
is *open* to a point if it lies in the point's box, and keeps the order and the least spacing of the
rows and columns. C counts the places that each point tries.
"""

from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchfsim.search.sets.layout import LayoutSet

_REDRAWN_WEIGHT = 30  # in the projection, so that the other points give way to a redrawn one
_SLACK = 1e-4  # of a limit, which a layout in single precision may pass by its rounding


class OpenPlaces:
    """The places that are open to each *group* of a ``LayoutSet`` while the others stay.

    A group is one point, or a rigid block. ``groups[layer]`` lists the groups that can move,
    each as the indices of its points. All ``points`` are [B, L, N, 3].
    """

    def __init__(self, layouts: LayoutSet, device: torch.device, dtype: torch.dtype) -> None:
        self.layouts = layouts
        limits = layouts.limits
        self._lower = torch.from_numpy(limits.lower).to(device, dtype)
        self._upper = torch.from_numpy(limits.upper).to(device, dtype)

        columns = limits.grid[1]
        row, column = np.divmod(np.arange(limits.lower.shape[1]), columns)
        # [N, 3]: each point's rank along x, y and z. Points keep that order, and y has none.
        ranks = np.stack([column, np.zeros_like(row), row], -1)
        self._rank = torch.from_numpy(ranks).to(device)
        block = row // limits.block * columns + column // limits.block
        self._block = torch.from_numpy(block).to(device)

        numbers, sizes = np.unique(block, return_counts=True)
        groups = self._block.argsort(stable=True).split(sizes.tolist())
        can_move = (limits.upper - limits.lower).max(-1) > 0  # [L, N]
        self.groups = [list(compress(groups, np.isin(numbers, block[free]))) for free in can_move]

    def shifts(self, points: Tensor, layer: int, group: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the most [B, 3] that ``group`` may add to its ``points``."""
        spacing = self.layouts.limits.spacing
        own = points[:, layer, group]
        apart = points[:, layer, None] - own[:, :, None]  # [B, group, N, 3]
        # Below 0 for a point that must stay before the group, and above 0 for one after it
        order = self._rank - self._rank[group, None]
        is_outside_group = self._block != self._block[group[:1]]
        order = order.where(is_outside_group[:, None], 0)
        low = (apart + spacing).masked_fill(order >= 0, -torch.inf).amax(2)
        high = (apart - spacing).masked_fill(order <= 0, torch.inf).amin(2)
        low = low.maximum(self._lower[layer, group] - own).amax(1)
        high = high.minimum(self._upper[layer, group] - own).amin(1)
        return low.clamp_max(0), high.clamp_min(0)

    def places(self, points: Tensor, layer: int, uniform: Tensor) -> Tensor:
        """Return places [C, B, N, 3] in ``layer``, from as many ``uniform`` numbers in [0, 1).

        Each is open to its point if no other group moves.
        """
        places = points[:, layer].repeat(len(uniform), 1, 1, 1)
        step = self.layouts.step
        for group in self.groups[layer]:
            low, high = self.shifts(points, layer, group)
            if step:  # The places are discrete. Count from the first open one to past the last.
                low = ((low - _SLACK) / step).ceil()
                high = ((high + _SLACK) / step).floor() + 1
            share = uniform[:, :, group[:1]]
            shift = low[:, None] + share * (high - low)[:, None]
            places[:, :, group] += step * shift.floor() if step else shift
        return places

    def allows(self, points: Tensor, layer: int, group: Tensor, places: Tensor) -> Tensor:
        """Return which of the ``places`` [C, B, N, 3] are open to ``group``, as [C, B]."""
        low, high = self.shifts(points, layer, group)
        first = group[:1]  # A group moves as one, so its first point tells the shift.
        shift = (places[:, :, first] - points[:, layer, first]).squeeze(2)
        return ((shift >= low - _SLACK) & (shift <= high + _SLACK)).all(-1)

    def shifted(self, points: Tensor, uniform: Tensor) -> Tensor:
        """Return each layout shifted whole within the boxes, by its first point's ``uniform``."""
        low = (self._lower - points).amax((1, 2), keepdim=True)
        high = (self._upper - points).amin((1, 2), keepdim=True)
        share = uniform[:, :1, :1]
        return self.layouts.project(points + low + share * (high - low))

    def redrawn(self, points: Tensor, uniform: Tensor, chosen: Tensor) -> Tensor:
        """Return layouts whose ``chosen`` points are drawn over their boxes. The rest give way."""
        drawn = self._lower + uniform * (self._upper - self._lower)
        # Sort the draws, so that the first column gets the smallest x and the first row the
        # smallest z. Within a column or row, ``uniform`` sets the order.
        order = (self._rank + uniform).argsort(2)
        rising = torch.empty_like(drawn).scatter_(2, order, drawn.sort(2).values)
        has_order = self._rank.amax(0) > 0
        drawn = rising.where(has_order, drawn)
        weights = torch.ones_like(points).masked_fill(chosen, 1 + _REDRAWN_WEIGHT)
        return self.layouts.project(drawn.where(chosen, points), weights)
