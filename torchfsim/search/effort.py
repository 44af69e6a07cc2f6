"""Measuring how much work some drops need, and how much a far longer search would still add.

The *work* is the one number that scales a search's candidates and steps. It is measured on a sample
of the drops, by the *search gap*: the share of the objective that a longer search still adds.
*Far moves* let atoms jump anywhere in their set, whereas a *local* search only follows gradients.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.search.units import UNMET, Unit

_LONGER = 4  # the longer search has at least so many times the work
_LONGEST = 1024  # but no more work than this
_FEWEST_DROPS = 4  # on which the last step to the longer search is measured

_TRIAL_WORK = 4  # the work with which far moves are first tried
_WORTHWHILE = 0.01  # the share of the objective that far moves must add at that work
_FAR_MOVES_COST = 8  # far moves take as long as a local search with so many times the work

# search(work, far_moves, count) returns the scores of the first ``count`` drops, or of all for None
Search = Callable[[int, bool, int | None], Tensor]


@dataclass(frozen=True)
class Calibration:
    """What was measured on a sample of the drops."""

    work: int  # that each drop's search gets
    gap: float  # what a far longer search added, as a share of the objective
    gain: float  # the same in the objective's unit
    drops: int  # in the sample
    met: bool  # whether the gap is within the tolerance
    far_moves: bool = False  # whether far moves are worth their time


@dataclass(frozen=True)
class _Shortfall:
    """How far some scores lie below the best ones."""

    gain: float  # the mean difference
    share: float  # of the objective
    drops: int  # that have such a difference


class _Searches:
    """Runs each search of the sample only once, and knows each drop's best score so far."""

    def __init__(self) -> None:
        self._scores: dict[tuple[Search, int, bool, int | None], Tensor] = {}

    def scores(self, search: Search, work: int, far: bool, count: int | None = None) -> Tensor:
        key = search, work, far, count
        if key not in self._scores:
            self._scores[key] = search(work, far, count)
        return self._scores[key]

    def best(self, found: Tensor) -> Tensor:
        """Return the best of ``found`` and of every search of the whole sample."""
        whole = [scores for (*_, count), scores in self._scores.items() if count is None]
        return functools.reduce(torch.fmax, whole, found)


def measure_work(
    score_at: Search,
    unit: Unit,
    tolerance: float,
    works: tuple[int, int],
    reference: int,
    fixed: Callable[[bool], Tensor] | None = None,
    can_move: bool = False,
    longer_at: Search | None = None,
) -> Calibration | None:
    """Double the work until the best of all searches adds no more than the ``tolerance``.

    While the work is far below that of the longer search, the gap has two parts, as in multilevel
    Monte Carlo: what a search with a quarter of that work adds on all drops, and what the full
    work adds to that on a few drops.

    Args:
        score_at: Searches the sample.
        unit: Turns a gain in score into a share of the objective.
        tolerance: The largest search gap that is accepted.
        works: The least and the most work.
        reference: The least work of the longer search.
        fixed: ``fixed(far_moves)`` is a search of a given length. With it, only its gap is
            measured, and no work is doubled.
        can_move: Whether atoms can move. Far moves are made if they beat the longer local search.
        longer_at: The longer search, if it is of another kind than ``score_at``.

    Returns:
        None if every drop fails.
    """
    longer_at = longer_at or score_at
    searches = _Searches()
    short = functools.partial(searches.scores, score_at)
    long = functools.partial(searches.scores, longer_at)
    least, most = works
    work = least
    far = False
    far_moves_may_pay = can_move and far_moves_improve_short_search(short, unit)
    while True:
        longer = max(min(_LONGER * work, _LONGEST), reference)
        if far_moves_may_pay and not far:
            as_dear = max(longer // _FAR_MOVES_COST, _TRIAL_WORK)
            if _lead(short(as_dear, far=True), long(longer, far=False), unit) > 0:
                work = least
                far = True
                continue

        found = fixed(far) if fixed else short(work, far)
        is_last = fixed is not None or work >= most
        # If the searches so far show that this work is too little, no longer one is needed.
        if is_last or _shortfall(found, searches.best(found), unit).share <= tolerance:
            few = max(len(found) // _LONGER, _FEWEST_DROPS)
            middle = longer // _LONGER
            in_two_parts = 2 * few < len(found) and middle >= _LONGER * work
            if in_two_parts and not (fixed or far_moves_may_pay):
                best = searches.best(found).fmax(long(middle, far))
                on_few = long(longer, far, few).fmax(best[:few])
                best = best + _shortfall(best[:few], on_few, unit).gain
            else:
                best = searches.best(found).fmax(long(longer, far))
            gap = _shortfall(found, best, unit)
            if not gap.drops:
                return None
            met = gap.share <= tolerance
            if met or is_last:
                return Calibration(work, gap.share, gap.gain, gap.drops, met, far)
        work *= 2


def far_moves_improve_short_search(score_at: Callable[[int, bool], Tensor], unit: Unit) -> bool:
    """Return whether far moves add enough. ``score_at`` takes the work and whether to make them."""
    return _lead(score_at(_TRIAL_WORK, True), score_at(_TRIAL_WORK, False), unit) > _WORTHWHILE


def _lead(first: Tensor, second: Tensor, unit: Unit) -> float:
    """Return the share by which the ``first`` scores beat the ``second``."""
    best = torch.fmax(first, second)
    return _shortfall(second, best, unit).share - _shortfall(first, best, unit).share


def _shortfall(found: Tensor, best: Tensor, unit: Unit) -> _Shortfall:
    valid = (best - found).isfinite() & (best > UNMET)
    if not valid.any():
        return _Shortfall(0.0, 0.0, 0)
    # Where ``found`` breaks a constraint that ``best`` meets, the drop's whole value is lost.
    found = found.where(found > UNMET, best - unit.scale(best, best))
    gain = float((best - found)[valid].mean())
    size = float(found[valid].abs().mean())
    return _Shortfall(gain, unit.share(gain, size), int(valid.sum()))
