"""From a problem and a request to the stages of ``joint``'s search."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.links.allocation import BandLink
from torchfsim.links.base import Link
from torchfsim.links.choice import link_for
from torchfsim.links.nulls import fixed_beams
from torchfsim.objectives.base import Needs
from torchfsim.search.budget import EFFORTS, Budget
from torchfsim.search.far_moves import Draws, far_stages
from torchfsim.search.penalties import with_tightening
from torchfsim.search.schedule import Schedule, rescaled
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.search.sets.room import Room
from torchfsim.search.stages import Stage
from torchfsim.solvers.methods.joint.atoms import PortSchedule
from torchfsim.solvers.methods.joint.designs import tightens
from torchfsim.solvers.methods.joint.nulling import with_nulls
from torchfsim.solvers.methods.joint.scheduling import with_scheduling
from torchfsim.solvers.methods.joint.shifters import for_discrete_phases, for_held_phases
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup.portfolio import Portfolio
from torchfsim.solvers.variants.robust import variances

MORE_MOVES = 24  # where steps with still atoms are dear, so many gain more than doubling the work


@dataclass(frozen=True)
class SearchPlan:
    link: Link
    dtype: torch.dtype  # of the search
    candidates: int
    stages: list[Stage]
    layouts: LayoutSet | None  # if the atoms move
    locked: bool  # whether the phases must stay
    warm: bool  # whether the start was given, so that its powers are worth keeping
    tolerance: float  # the effort's, or 0 under a fixed number of iterations
    portfolio: Portfolio | None  # the designs that candidates begin on

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)


def link_of(problem: Problem, precoder: Tensor, free: bool = True) -> Link:
    """Return the link that suits the problem. Unless it is ``free``, ``precoder`` stays."""
    objective, per_antenna = problem.objective, problem.per_antenna
    return link_for(objective, precoder, per_antenna, free, variances(problem), problem.listeners)


def least_work(request: Request, atoms_may_move: bool) -> int:
    """Return the work that is asked for, or else that at which its measurement begins."""
    effort = EFFORTS[request.settings.effort]
    has_designs = request.portfolio is not None and request.portfolio.designs > 0
    moves = atoms_may_move and "P" in request.blocks
    guided = request.warm or has_designs or moves
    return request.work or (effort.least_work if guided else effort.unguided_work)


def plan_for(problem: Problem, request: Request, precoder: Tensor) -> SearchPlan:
    """Return the search that the ``request`` asks for, from a start with that ``precoder``."""
    link = link_of(problem, precoder, free="B" in request.blocks)
    dtype = getattr(torch, request.settings.precision)
    feasible = problem.layouts(dtype)
    layouts = feasible if feasible.moves and "P" in request.blocks else None
    locked = "T" not in request.blocks
    atoms = feasible.movable.shape[:2].numel()
    budget = Budget.of(least_work(request, feasible.moves), atoms)
    continuous = (
        layouts is not None and not layouts.discrete and not problem.feasible_set.phase_bits
    )
    moves_freely = continuous and not locked and budget.moves > 0
    if moves_freely:
        budget = _for_free_moves(budget, problem, link)

    stages = _stages_of_the_hardware(problem, layouts, budget, locked)
    if fixed_beams(link) and (layouts or not locked):
        objective = link.objective
        by_surrogate = objective.needs > Needs.RATES or objective.min_rate > 0
        stages = with_nulls(stages, budget, by_surrogate)
    else:
        stages = with_scheduling(
            stages, budget, link, brief=moves_freely and _schedules_sum_rate(link)
        )
    if layouts and request.far_moves:
        room = Room(layouts, problem.device, dtype)
        stages = [*far_stages(room, budget, Draws(problem.seed, problem.index)), *stages]
    if tightens(link):
        stages = with_tightening(stages)
    stages = [stage for stage in stages if stage.steps]

    tolerance = EFFORTS[request.settings.effort].tolerance
    if request.iterations is not None:
        stages = rescaled(stages, request.iterations)
        tolerance = 0
    any_moves = any(stage.moves_points and stage.steps for stage in stages)
    return SearchPlan(
        link=link,
        dtype=dtype,
        candidates=budget.candidates,
        stages=stages,
        layouts=layouts if any_moves else None,
        locked=locked,
        warm=request.warm,
        tolerance=tolerance,
        portfolio=request.portfolio,
    )


def _for_free_moves(budget: Budget, problem: Problem, link: Link) -> Budget:
    """Return the budget for atoms that move freely, under continuous phases.

    A ``Budget`` assumes that still steps are far cheaper than moves. With dipoles they are not.
    With a choice of streams there are more rounds of them, whose fit the moves repeat.
    """
    if not _schedules_sum_rate(link):
        return budget if problem.is_cascade else replace(budget, moves=budget.moves + MORE_MOVES)
    # One late choice is enough, since under the sum rate it is exact for the channel.
    if problem.receivers.subcarriers == 1:
        return replace(budget, moves=budget.moves + 2 * MORE_MOVES, passes=1)
    still_steps = budget.still_steps // 2
    return replace(budget, moves=budget.moves + MORE_MOVES, still_steps=still_steps, passes=1)


def _schedules_sum_rate(link: Link) -> bool:
    return isinstance(link, BandLink) and link.objective.is_sum_rate


def _stages_of_the_hardware(
    problem: Problem, layouts: LayoutSet | None, budget: Budget, locked: bool
) -> list[Stage]:
    """Return the stages for these atoms and phase shifters, whatever the link."""
    on_ports = layouts is not None and layouts.limits.ports
    searches_ports = on_ports and problem.is_cascade and problem.receivers.subcarriers == 1
    schedule = PortSchedule(layouts) if searches_ports else Schedule(layouts)
    stages = schedule.stages(budget)
    if locked:
        return for_held_phases(stages, layouts, budget)
    if bits := problem.feasible_set.phase_bits:
        return for_discrete_phases(stages, layouts, budget, bits)
    return stages
