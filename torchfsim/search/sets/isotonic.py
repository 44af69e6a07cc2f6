"""Exact least-squares projection onto ordered groups of numbers.

For example, a group is the x coordinates of one column of atoms, and columns must keep their order.
"""

import torch
from torch import Tensor

from torchfsim.algebra import between
from torchfsim.kernels.switch import fusable

Bounds = tuple[Tensor, Tensor]


class OrderedGroups:
    """Arrays [..., groups, members] in which no member of a group exceeds any member of the next.

    The nearest such array keeps the order that a group's members have after clamping. Sorting each
    group thus puts all entries in one *chain*, on which the problem is isotonic regression. Its
    solution clamps each group between two *borders*:

        border = max over a before it, of the min over b after it, of level(a, b),

    where level(a, b) is the weighted mean of the chain's entries a..b, clamped to their bounds.
    There is no loop and no branch on the data.
    """

    def __init__(self, groups: int, members: int, like: Tensor) -> None:
        index = torch.arange(groups * members, device=like.device)
        first = index[:-members, None]  # every a, which lies before the last group
        last = index[members:]  # every b, which lies after the first group
        border = index[: groups - 1]
        counts = (last - first + 1).clamp_min(1)
        self.counts = counts.to(like.dtype)[None, ..., None]
        # Added to a level, these rule out a b before the border and an a after it.
        zero = like.new_zeros(())
        self.too_early = zero.masked_fill(border < border[:, None], torch.inf)[None, ..., None]
        self.too_late = zero.masked_fill(first // members > border, -torch.inf)[None, ..., None]

    def project(self, values: Tensor, weights: Tensor | None, bounds: Bounds | None) -> Tensor:
        """Return the nearest such array in Σ weights·change², within ``bounds`` (lower, upper)."""
        lower, upper = (x[None] for x in bounds) if bounds else (None, None)
        inside = values.clamp(*bounds) if bounds else values
        tables = self.counts, self.too_early, self.too_late
        return _project(values, inside, inside.argsort(dim=-1), weights, lower, upper, *tables)


@fusable
def _project(
    values: Tensor,
    inside: Tensor,
    rank: Tensor,
    weights: Tensor | None,
    lower: Tensor | None,
    upper: Tensor | None,
    counts: Tensor,
    too_early: Tensor,
    too_late: Tensor,
) -> Tensor:
    """``inside`` is ``values`` within the bounds, and ``rank`` sorts each of its groups."""
    groups, members = values.shape[-2:]

    def chain(array: Tensor) -> Tensor:  # [entries, chains], so that operators are vectorised
        ranked = array.expand_as(values).gather(-1, rank)
        return ranked.reshape(-1, groups * members).T.contiguous()

    def totals(array: Tensor) -> Tensor:  # over each a..b
        entries = chain(array)
        running = entries.cumsum(0)
        return running[members:] - (running - entries)[:-members, None]

    # [a, b, chains]: the best constant for the entries a..b
    if weights is None:
        levels = totals(values).div_(counts[0])
    else:
        levels = totals(values * weights).div_(totals(weights).clamp_min_(1e-30))
    if lower is not None and upper is not None:
        # Along a chain, a bound on one entry binds all later or all earlier ones.
        lower = chain(lower).cummax(0).values
        upper = chain(upper).flip(0).cummin(0).values.flip(0)
        levels = levels.clamp(lower[members:], upper[:-members, None])
    least_in_group = levels.unflatten(1, (groups - 1, members)).amin(2)  # [a, group of b, chains]
    least_after_border = (least_in_group[:, None] + too_early[0]).amin(2)  # [a, border, chains]
    borders = (least_after_border + too_late[0]).amax(0)
    borders = borders.T.reshape(*values.shape[:-2], -1, 1)
    below = torch.nn.functional.pad(borders, (0, 0, 1, 0), value=-torch.inf)
    above = torch.nn.functional.pad(borders, (0, 0, 0, 1), value=torch.inf)
    return between(inside, below, above)
