"""Measuring how much work some drops need, and how much a far longer search would still add."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.search.units import UNMET, Unit

_LONGER, _LONGEST = 4, 1024  # the reference search has at least so many times the work, up to this


@dataclass(frozen=True)
class Calibration:
    """What was measured on a sample of the drops."""

    work: int  # that each drop's search gets
    gap: float  # what a far longer search added, as a share of the objective
    gain: float  # and in its unit
    drops: int  # in the sample
    met: bool  # whether the gap is within the tolerance


def measure_work(
    score_at: Callable[[int], Tensor],
    unit: Unit,
    tolerance: float,
    works: tuple[int, int],
    reference: int,
    fixed: Tensor | None = None,
) -> Calibration | None:
    """Double the work until the best of all searches adds no more than the ``tolerance``.

    Args:
        score_at: Searches the sample with that work, and returns its scores [B].
        unit: That of the scores.
        tolerance: On the search gap.
        works: The least and the most work.
        reference: The least work of the longer search.
        fixed: The scores of a search with a given number of steps, which is only measured.

    Returns:
        None if every drop fails.
    """
    (work, most), scores = works, dict[int, Tensor]()
    while True:
        for needed in [work] * (fixed is None) + [max(min(_LONGER * work, _LONGEST), reference)]:
            if needed not in scores:
                scores[needed] = score_at(needed)
        found = scores[work] if fixed is None else fixed
        best = functools.reduce(torch.fmax, scores.values(), found)
        valid = (best - found).isfinite() & (best > UNMET)
        if not valid.any():
            return None
        # A needless outage loses the whole of its drop.
        found = found.where(found > UNMET, best - unit.scale(best, best))
        gain = float((best - found)[valid].mean())
        gap = unit.share(gain, float(found[valid].abs().mean()))
        if gap <= tolerance or fixed is not None or work >= most:
            return Calibration(work, gap, gain, int(valid.sum()), gap <= tolerance)
        work *= 2
