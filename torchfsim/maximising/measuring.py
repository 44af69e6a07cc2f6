"""Searching the drops of a user's function with the work that is measured on the first of them.

The *work* is the one number that scales a search. It is doubled on a sample of the drops until the
*gap*, the share that a far longer search still adds, is within the tolerance of the *effort*. The
measurement also decides on *far moves*, in which atoms jump anywhere in their set.
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.function_search.answers import Answers
from torchfsim.function_search.search import FunctionSearch
from torchfsim.maximising.watching import Watcher
from torchfsim.search.budget import EFFORTS
from torchfsim.search.effort import Calibration, measure_work
from torchfsim.search.units import Unit

SAMPLE = 16  # drops on which the work is measured
# By effort: the least work of the longer search
LEAST_LONGER_WORK = {"quick": 32, "normal": 128, "thorough": 256}
# A score below this share of the random starts' spread counts as 0 in the search gap. Otherwise an
# error that has reached the rounding would seem to leave a gap of 100 %.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class MeasuredSearch:
    answers: Answers
    work: int
    gap: float | None  # None if the work was given, or if every drop of the sample failed


def search_at_effort(
    search: FunctionSearch,
    drops: Tensor,
    effort: str,
    work: int | None,
    watcher: Watcher,
    name: str,
) -> MeasuredSearch:
    """Search with that ``work``, or else with the one that ``effort`` needs.

    ``name`` is that of the search in the progress bar and in TensorBoard.
    """
    observer = watcher.observer(name)
    sample = drops[:SAMPLE]
    searched: dict[tuple[int, bool], Answers] = {}  # the sample's answers, by (work, far moves)
    calibration = None if work else _calibrate(search, sample, effort, watcher, searched)
    if calibration is None:
        work = work or EFFORTS[effort].least_work
        answers = search.solve(drops, work, far_moves=False, observer=observer)
        return MeasuredSearch(answers, work, gap=None)

    work = calibration.work
    parts = [searched[work, calibration.far_moves]]
    if len(drops) > len(sample):
        parts.append(search.solve(drops[len(sample) :], work, calibration.far_moves, observer))
    return MeasuredSearch(Answers.join(parts), work, calibration.gap)


def _calibrate(
    search: FunctionSearch,
    sample: Tensor,
    effort: str,
    watcher: Watcher,
    searched: dict[tuple[int, bool], Answers],
) -> Calibration | None:
    """Measure the work. ``searched`` gets the answers of each work that may be chosen."""

    def scores(search: FunctionSearch, work: int, far_moves: bool, count: int | None) -> Tensor:
        name = f"measuring/work_{work}"
        if search.varied:
            name += "_varied"
        if far_moves:
            name += "_far_moves"
        if count:
            name += f"_on_{count}_drops"
        found = search.solve(sample[:count], work, far_moves, watcher.observer(name))
        if not search.varied:
            searched[work, far_moves] = found
        score = found.score.masked_fill(found.lacks_gradient, torch.nan)
        return score.masked_fill(score.abs() < _ROUNDING * found.spread, 0)

    # The longer search has further kinds of starts, or it would miss the same optima.
    varied = replace(search, varied=True)
    variables = search.problem.variables
    # Far moves try one atom at a time. That is too slow while a shared variable is fitted and each
    # drop has its own layout, since one design then holds ``copies`` of the layout for all drops.
    can_move = variables.moves and all(variables.copies[name] == 1 for name in variables.layouts)
    wanted = EFFORTS[effort]
    return measure_work(
        functools.partial(scores, search),
        Unit(),
        wanted.tolerance,
        works=(wanted.least_work, wanted.most_work),
        reference=LEAST_LONGER_WORK[effort],
        can_move=can_move,
        longer_at=functools.partial(scores, varied),
    )
