"""Measuring how much work some drops need, and how much a far longer search would still add."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.search.units import UNMET, Unit

_LONGER, _LONGEST = 4, 1024  # the reference search has at least so many times the work, up to this

_TRIAL_WORK, _WORTHWHILE = 4, 0.01  # far moves are first tried with that work, and must add that
_DEARER = 8  # they take about the time of a local search with so many times the work

_FEWEST = 4  # drops on which the last step to the longer search is measured

# From the work, whether with far moves, and how many of the first drops (None is all), to scores
Search = Callable[[int, bool, int | None], Tensor]


@dataclass(frozen=True)
class Calibration:
    """What was measured on a sample of the drops."""

    work: int  # that each drop's search gets
    gap: float  # what a far longer search added, as a share of the objective
    gain: float  # and in its unit
    drops: int  # in the sample
    met: bool  # whether the gap is within the tolerance
    far_moves: bool = False  # whether they pay


def measure_work(
    score_at: Search,
    unit: Unit,
    tolerance: float,
    works: tuple[int, int],
    reference: int,
    fixed: Callable[[bool], Tensor] | None = None,
    can_move: bool = False,
) -> Calibration | None:
    """Double the work until the best of all searches adds no more than the ``tolerance``.

    While the work is far below that of the longer search, the gap has two parts, as in multilevel
    Monte Carlo: what a quarter of that search adds on all drops, and the small rest on a few.

    Args:
        score_at: Searches the sample.
        unit: That of the scores.
        tolerance: On the search gap.
        works: The least and the most work.
        reference: The least work of the longer search.
        fixed: A search of a given length, with far moves or without. It is only measured.
        can_move: Whether there are far moves. They are made if they beat the longer local search.

    Returns:
        None if every drop fails.
    """
    scores: dict[tuple[int, bool], Tensor] = {}

    on_few = functools.cache(score_at)

    def once(work: int, far: bool) -> Tensor:
        if (work, far) not in scores:
            scores[work, far] = score_at(work, far, None)
        return scores[work, far]

    (work, most), far, promising = works, False, can_move and far_moves_promise(once, unit)
    while True:
        longer = max(min(_LONGER * work, _LONGEST), reference)
        brief = max(longer // _DEARER, _TRIAL_WORK)
        if promising and not far and _lead(once(brief, True), once(longer, False), unit) > 0:
            work, far = works[0], True
            continue
        found = fixed(far) if fixed else once(work, far)
        few, middle = max(len(found) // _LONGER, _FEWEST), longer // _LONGER
        in_two = 2 * few < len(found) and middle >= _LONGER * work and not (fixed or promising)
        once(middle if in_two else longer, far)
        best = functools.reduce(torch.fmax, scores.values(), found)
        if in_two:
            best = best + _shortfall(best[:few], on_few(longer, far, few).fmax(best[:few]), unit)[0]
        gain, gap, drops = _shortfall(found, best, unit)
        if not drops:
            return None
        if gap <= tolerance or fixed or work >= most:
            return Calibration(work, gap, gain, drops, gap <= tolerance, far)
        work *= 2


def far_moves_promise(score_at: Callable[[int, bool], Tensor], unit: Unit) -> bool:
    """Return whether they clearly improve a short search."""
    return _lead(score_at(_TRIAL_WORK, True), score_at(_TRIAL_WORK, False), unit) > _WORTHWHILE


def _lead(first: Tensor, second: Tensor, unit: Unit) -> float:
    """Return the share by which the ``first`` scores beat the ``second``."""
    best = torch.fmax(first, second)
    return _shortfall(second, best, unit)[1] - _shortfall(first, best, unit)[1]


def _shortfall(found: Tensor, best: Tensor, unit: Unit) -> tuple[float, float, int]:
    """Return the mean of ``best`` − ``found``, that as a share, and how many drops have one."""
    valid = (best - found).isfinite() & (best > UNMET)
    if not valid.any():
        return 0.0, 0.0, 0
    # A needless outage loses the whole of its drop.
    found = found.where(found > UNMET, best - unit.scale(best, best))
    gain = float((best - found)[valid].mean())
    return gain, unit.share(gain, float(found[valid].abs().mean())), int(valid.sum())
