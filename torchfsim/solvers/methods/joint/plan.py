"""From a problem and a request to the stages of ``joint``'s search.

The *work* is one number, from which a ``Budget`` sets the candidates (competing designs) and the
steps. In a *still* step the atoms stand still, and in a *move* they go along their gradient. A *far
move* is a jump to a place that no gradient leads to. The *effort* (quick, normal or thorough) sets
the range of the work. A *link* is a family of precoders with a few real parameters, such as the
users' powers. ``request.blocks`` names what may change: P positions, B beamforming and T phases.
"""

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
from torchfsim.search.sets.open_places import OpenPlaces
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

_MORE_MOVES = 12  # with subcarriers; they take the time that the shorter still rounds save
_MOVES_TO_SHARE = 48  # with fewer moves, one finalist gains more than several that share them
# The least work at which the moves outweigh the still rounds, with subcarriers and without
_LEAST_WORK_OF_A_BAND = 8
_LEAST_WORK_OF_DEAR_STEPS = 16


@dataclass(frozen=True)
class SearchPlan:
    link: Link
    dtype: torch.dtype  # of the search
    candidates: int  # for each drop
    stages: list[Stage]
    layouts: LayoutSet | None  # the feasible positions, or None if the atoms stand still
    locked: bool  # whether the phases must stay
    warm: bool  # whether the start was given, so that its powers are worth keeping
    tolerance: float  # the effort's, or 0 under a fixed number of iterations
    portfolio: Portfolio | None  # the designs that candidates begin on

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)


def link_of(problem: Problem, precoder: Tensor, free: bool = True) -> Link:
    """Return the link that suits the problem. Unless it is ``free``, ``precoder`` stays."""
    errors = variances(problem)
    return link_for(
        problem.objective, precoder, problem.per_antenna, free, errors, problem.listeners
    )


def least_work(request: Request, atoms_may_move: bool) -> int:
    """Return the work that is asked for, or else the least work that a measurement tries."""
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
    favours_moves = budget.moves > 0 and _favours_moves(problem, request, link)
    if favours_moves:
        budget = _with_time_for_moves(budget, problem, link)

    stages = _stages_of_the_hardware(problem, layouts, budget, locked, _is_smooth(link))
    if fixed_beams(link) and (layouts or not locked):  # The stack must cancel the interference.
        objective = link.objective
        by_surrogate = objective.needs > Needs.RATES or objective.min_rate > 0
        stages = with_nulls(stages, budget, by_surrogate)
    else:
        stages = with_scheduling(stages, budget, link, brief=favours_moves)
    if layouts and request.far_moves:
        open_places = OpenPlaces(layouts, problem.device, dtype)
        stages = [*far_stages(open_places, budget, Draws(problem.seed, problem.index)), *stages]
    if tightens(link):  # The score only approximates the exact one, so its penalty must rise.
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


def least_useful_work(problem: Problem, request: Request, precoder: Tensor) -> int:
    """Return the least work that a measurement tries. It is higher if still steps are costly."""
    least = least_work(request, problem.layouts().moves)
    link = link_of(problem, precoder, free="B" in request.blocks)
    if not (Budget.of(least).moves and _favours_moves(problem, request, link)):
        return least
    has_band = problem.receivers.subcarriers > 1
    return max(least, _LEAST_WORK_OF_A_BAND if has_band else _LEAST_WORK_OF_DEAR_STEPS)


def _favours_moves(problem: Problem, request: Request, link: Link) -> bool:
    """Return whether the sum rate gains more from moving the atoms than from still rounds.

    A ``Budget`` assumes that still steps are far cheaper than moves. With dipoles they are not.
    With a choice of streams there are more still rounds, and the moves fit the same variables.
    """
    layouts = problem.layouts()
    continuous = not (layouts.discrete or problem.feasible_set.phase_bits)
    free = layouts.moves and continuous and "P" in request.blocks and "T" in request.blocks
    dear_still_steps = isinstance(link, BandLink) or not problem.is_cascade
    return free and dear_still_steps and _is_smooth(link)


def _is_smooth(link: Link) -> bool:
    """Return whether the score is the sum rate, with a precoder that nulls the interference."""
    return link.objective.is_sum_rate and not fixed_beams(link)


def _with_time_for_moves(budget: Budget, problem: Problem, link: Link) -> Budget:
    if problem.receivers.subcarriers > 1:
        budget = replace(budget, moves=budget.moves + min(budget.moves * 3 // 4, _MORE_MOVES))
    if budget.moves < _MOVES_TO_SHARE:
        budget = replace(budget, finalists=1)
    if isinstance(link, BandLink):
        # One late choice is enough, since under the sum rate it is exact for the channel.
        budget = replace(budget, still_steps=budget.still_steps // 2, passes=1)
    return budget


def _stages_of_the_hardware(
    problem: Problem, layouts: LayoutSet | None, budget: Budget, locked: bool, smooth: bool
) -> list[Stage]:
    """Return the stages for these atoms and phase shifters, for a score that may be ``smooth``."""
    on_ports = layouts is not None and layouts.limits.ports
    searches_ports = on_ports and problem.is_cascade and problem.receivers.subcarriers == 1
    schedule = PortSchedule(layouts) if searches_ports else Schedule(layouts)
    stages = schedule.stages(budget)
    if locked:
        return for_held_phases(stages, layouts, budget)
    if bits := problem.feasible_set.phase_bits:
        return for_discrete_phases(stages, layouts, budget, bits, smooth)
    return stages
