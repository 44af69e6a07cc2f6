"""The measurement of ``joint``'s work, on a sample that suits the stack's size."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchfsim.config import Config
from torchfsim.records import take
from torchfsim.search.budget import EFFORTS
from torchfsim.search.effort import Calibration, far_moves_promise, measure_work
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.methods.joint.plan import least_work, plan_for
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup import layouts

# At the paper's size. Larger stacks get fewer drops, a shorter reference and a lower limit.
_SAMPLE, _FEWEST, _REFERENCE_WORK = 16, 4, 256
_SHARED_HOPS = 0.1  # a step's relative cost if all drops share their hops


def _budget_scale(config: Config) -> float:
    surface, band = config.surface, config.system.subcarriers
    shared = surface.mobility == "fixed" and surface.plain and surface.layers > 1 and band == 1
    return layouts.budget_scale(config, _SHARED_HOPS if shared else band)


def sample_size(config: Config) -> int:
    return max(_FEWEST, round(_SAMPLE * _budget_scale(config) ** 0.5))


@dataclass(frozen=True, eq=False)
class Sample:
    """The first usable drops of a run, as ``joint`` would get them."""

    problem: Problem
    start: State
    request: Request

    @property
    def atoms_move(self) -> bool:
        """Whether each drop's atoms can move on their own."""
        return "P" in self.request.blocks and self.problem.layouts().moves

    def scores(self, work: int, far_moves: bool, count: int | None = None) -> Tensor:
        """Search the first ``count`` drops, or all of them, and return their scores."""
        start = take(self.start, slice(count))
        request = replace(self.request, work=work, far_moves=far_moves, iterations=None)
        found = ascend(self.problem.take(slice(count)), start, request, None)
        return found.state.score + 0 * start.score  # NaN in a drop that overflows


def calibrate(sample: Sample) -> Calibration | None:
    """Return the work that ``solver.effort`` needs on the ``sample``, and its search gap."""
    problem, start, request = sample.problem, sample.start, sample.request
    config = problem.config  # for the sizes
    effort = EFFORTS[request.settings.effort]
    share = _budget_scale(config) * _SAMPLE / sample_size(config)
    most = _power_of_two(effort.most_work * share)
    least = least_work(request, problem.layouts().moves)

    def steps_at(work: int) -> int:
        return plan_for(problem, replace(request, work=work, iterations=None), start.precoder).steps

    # The longer search must be longer than a search of a fixed length.
    reference = _power_of_two(_REFERENCE_WORK * share)
    while steps_at(reference) < (request.iterations or 0):
        reference *= 2

    def at_fixed_length(far_moves: bool) -> Tensor:
        return ascend(problem, start, replace(request, far_moves=far_moves), None).state.score

    fixed = None if request.iterations is None else at_fixed_length
    unit = problem.objective.unit
    return measure_work(
        sample.scores, unit, effort.tolerance, (least, most), reference, fixed, sample.atoms_move
    )


def may_need_far_moves(sample: Sample) -> bool:
    return sample.atoms_move and far_moves_promise(sample.scores, sample.problem.objective.unit)


def _power_of_two(value: float) -> int:
    return 2 ** round(math.log2(max(value, 1)))
