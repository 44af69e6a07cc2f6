"""The parts of a user's variables that are redrawn one at a time, and the stage that does it.

A *part* is a few entries of the free reals x, such as the angles of one path. In a *pass*, each
part tries random values, which lets it leave a local peak. The *finalists* are the few candidate
designs of each drop that have survived the search's opening, and each is a *row* of the batch.
"""

import functools

import torch
from torch import Tensor

from torchfsim.function_search.variables import Variables
from torchfsim.randomness import uniform
from torchfsim.search.budget import Budget
from torchfsim.search.candidates import Candidates
from torchfsim.search.far_moves import Draws
from torchfsim.search.redrawing import PartsOfX, RedrawParts
from torchfsim.search.stages import QuasiNewton, Stage
from torchfsim.sets import Phases, PowerLimit, Set

_MOST_REALS = 8  # in a part; a random draw of more is almost never good
_MOST_ANGLES = 12  # up to so many ``Phases`` may be directions or frequencies, and not a surface
_FIT_STEPS = 12  # of L-BFGS, to reach the top of a peak from a draw on its slope
_SHRUNK_SHARE = 0.25  # of the draws, so that a power can be tried at other scales
_SMALLEST_AMPLITUDE = 1e-3


def redrawing_stages(variables: Variables, budget: Budget, draws: Draws) -> list[Stage]:
    """Return the stage that redraws parts for the finalists, if any parts are small enough.

    It takes at most about a third of the search's time.
    """
    most_parts = budget.still_steps // 2
    parts = _parts(variables, most_parts)
    if not parts:
        return []
    # Parts that are a small share of all variables get fewer passes.
    share = len(torch.cat(parts).unique()) / (variables.size - 1)
    passes = max(round(share * min(budget.passes + 1, most_parts / len(parts))), 1)
    fit = QuasiNewton(_FIT_STEPS, memory=_FIT_STEPS)
    draws_per_part = round(16 * budget.work**0.3)
    source = PartsOfX(parts, functools.partial(_drawn, variables, draws, draws_per_part))
    return [RedrawParts(passes, budget.finalists, parts=source, fit=fit, fit_each=fit)]


def _parts(variables: Variables, most: int) -> list[Tensor]:
    """Return the indices in x of at most so many parts.

    A part is one index along one axis of a variable, such as the angles of one path. Variables
    with an axis of the same length are also redrawn together, as a path's angle and delay must be.
    """
    by_length: dict[int, list[Tensor]] = {}
    families = []  # each [parts, entries], the parts along one axis; all of them are taken or none
    for name, each in variables.sets.items():
        if variables.copies[name] > 1:  # as while a shared variable is fitted
            continue
        # The last axis of a ``PowerLimit`` only tells the real part from the imaginary one.
        shape = each.shape[:-1] if isinstance(each, PowerLimit) else each.shape
        if not shape:
            families.append(variables.mask([name]).nonzero().T)
        for axis, length in enumerate(shape):
            slices = variables.slices(name, axis)
            if _may_have_many_peaks(each, length):
                families.append(slices)
            if length not in shape[:axis]:
                by_length.setdefault(length, []).append(slices)
    together = [torch.cat(slices, 1) for slices in by_length.values() if len(slices) > 1]

    parts: list[Tensor] = []
    for family in sorted([*together, *families], key=len):
        if family.shape[1] <= _MOST_REALS and len(parts) + len(family) <= most:
            parts += family.unbind()
    return parts


def _may_have_many_peaks(kind: Set, parts: int) -> bool:
    """A weight of a precoder has no narrow peaks, and neither has one of a surface's phases."""
    if isinstance(kind, Phases):
        return parts <= _MOST_ANGLES
    return not isinstance(kind, PowerLimit)


def _drawn(variables: Variables, draws: Draws, count: int, rows: Candidates, number: int) -> Tensor:
    """Return ``count`` random x for each row, [count, rows, D], for the pass of that ``number``."""
    candidates = len(rows.x) // rows.drops
    stream = f"parts/{number}"
    x, _ = variables.drawn(draws.seed, stream, draws.index, count * candidates)
    numbers = uniform(draws.seed, f"{stream}/scale", draws.index, count * candidates).T.flatten()
    # ``_SHRUNK_SHARE`` of the draws get a log-uniform amplitude below 1. The rest keep theirs.
    exponents = (numbers / _SHRUNK_SHARE).where(numbers < _SHRUNK_SHARE, 0)
    amplitudes = _SMALLEST_AMPLITUDE ** exponents.to(x.dtype)
    return variables.shrunk(x, amplitudes[:, None]).view(count, len(rows.x), -1)
