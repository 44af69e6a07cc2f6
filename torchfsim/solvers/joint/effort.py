"""The measurement of ``joint``'s work, on a sample that suits the stack's size."""

import math
import time
from dataclasses import replace

from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.records import take
from torchfsim.search.budget import EFFORTS
from torchfsim.search.effort import Calibration, Search, far_moves_promise, measure_work
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.method import ascend
from torchfsim.solvers.joint.plan import least_work, plan_for
from torchfsim.solvers.problem import Outcome, Problem, State
from torchfsim.solvers.starts.state import Init, starting_state

# Each search with its seconds, by its work and whether it made far moves
Outcomes = dict[tuple[int, bool], tuple[Outcome, float]]
# At the paper's size. Larger stacks get fewer drops, a shorter reference and a lower limit.
_SAMPLE, _FEWEST, _REFERENCE_WORK = 16, 4, 256
_SHARED_HOPS = 0.1  # a step's relative cost if all drops share their hops


def _budget_scale(config: Config) -> float:
    surface, band = config.surface, config.system.subcarriers
    shared = surface.mobility == "fixed" and surface.plain and surface.layers > 1 and band == 1
    return layouts.budget_scale(config, _SHARED_HOPS if shared else band)


def sample_size(config: Config) -> int:
    return max(_FEWEST, round(_SAMPLE * _budget_scale(config) ** 0.5))


def calibrate(sample: Problem, init: Init, outcomes: Outcomes) -> Calibration | None:
    """Return the work that ``solver.effort`` needs on the ``sample``, and its search gap.

    ``outcomes`` gets that of each search of the whole sample.
    """
    config, start = sample.config, starting_state(sample, init)
    effort, iterations = EFFORTS[config.solver.effort], config.solver.iterations
    unlimited = replace(sample, config=config.replace({"solver.iterations": None}))
    share = _budget_scale(config) * _SAMPLE / sample_size(config)
    reference, most = (_power_of_two(full * share) for full in (_REFERENCE_WORK, effort.most_work))
    while plan_for(replace(unlimited, work=reference), start.precoder).steps < (iterations or 0):
        reference *= 2

    def fixed(far: bool) -> Tensor:
        return ascend(replace(sample, far_moves=far), start, None).state.score

    works, unit = (least_work(config, sample.portfolio), most), sample.objective.unit
    given = None if iterations is None else fixed
    search = _searching(unlimited, start, outcomes)
    return measure_work(search, unit, effort.tolerance, works, reference, given, moves(config))


def may_need_far_moves(sample: Problem) -> bool:
    search = _searching(sample, starting_state(sample, None), {})
    return far_moves_promise(lambda work, far: search(work, far, None), sample.objective.unit)


def _searching(sample: Problem, start: State, outcomes: Outcomes) -> Search:
    def score_at(work: int, far: bool, count: int | None) -> Tensor:
        began = time.perf_counter()
        first, problem = take(start, slice(count)), sample.take(slice(count))
        found = ascend(replace(problem, work=work, far_moves=far), first, None)
        if count is None:
            outcomes[work, far] = found, time.perf_counter() - began
        return found.state.score + 0 * first.score  # NaN in a drop that overflows

    return score_at


def moves(config: Config) -> bool:
    """Return whether each drop's atoms can move on their own."""
    return "P" in config.solver.blocks and layout_set(config).moves


def _power_of_two(value: float) -> int:
    return 2 ** round(math.log2(max(value, 1)))
