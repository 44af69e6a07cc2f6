"""From the settings to the stages of a search. This is the one place where ``joint`` reads them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.config import Config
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
from torchfsim.solvers.joint.atoms import PortSchedule
from torchfsim.solvers.joint.designs import tightens
from torchfsim.solvers.joint.nulling import with_nulls
from torchfsim.solvers.joint.scheduling import with_scheduling
from torchfsim.solvers.joint.shifters import for_discrete_phases, for_held_phases
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.robust import variances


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

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)


def link_of(problem: Problem, precoder: Tensor) -> Link:
    free = "B" in problem.config.solver.blocks
    form = problem.per_antenna, free, variances(problem), problem.listeners
    return link_for(problem.objective, precoder, *form)


def least_work(config: Config, portfolio: Portfolio | None) -> int:
    """Return the work that is set, or else that at which its measurement begins."""
    solver, effort = config.solver, EFFORTS[config.solver.effort]
    guided = solver.init != "random" or (portfolio is not None and portfolio.designs > 0)
    moves = "P" in solver.blocks and config.surface.mobility != "fixed"
    return solver.work or (effort.least_work if guided or moves else effort.unguided_work)


def plan_for(problem: Problem, precoder: Tensor) -> SearchPlan:
    """Return the search for the ``problem``'s work, and a start with that ``precoder``."""
    config, link = problem.config, link_of(problem, precoder)
    solver, surface, dtype = config.solver, config.surface, getattr(torch, config.solver.precision)
    feasible, locked = problem.layouts(dtype), "T" not in solver.blocks
    layouts = feasible if feasible.moves and "P" in solver.blocks else None
    work = problem.work or least_work(config, problem.portfolio)
    budget = Budget.of(work, surface.layers * surface.atoms)

    ports = layouts and layouts.limits.ports and surface.plain and config.system.subcarriers == 1
    stages = (PortSchedule if ports else Schedule)(layouts).stages(budget)
    if locked:
        stages = for_held_phases(stages, layouts, budget)
    elif surface.phase_bits:
        stages = for_discrete_phases(stages, layouts, budget, surface.phase_bits)
    if fixed_beams(link) and (layouts or not locked):
        objective = link.objective
        by_surrogate = objective.needs > Needs.RATES or objective.min_rate > 0
        stages = with_nulls(stages, budget, by_surrogate)
    else:
        stages = with_scheduling(stages, budget, link)
    if layouts and problem.far_moves:
        room = Room(layouts, problem.device, dtype)
        stages = [*far_stages(room, budget, Draws(config.run.seed, problem.index)), *stages]
    if tightens(link):
        stages = with_tightening(stages)

    stages, tolerance = [stage for stage in stages if stage.steps], EFFORTS[solver.effort].tolerance
    if solver.iterations is not None:
        stages, tolerance = rescaled(stages, solver.iterations), 0
    if not any(stage.moves_points and stage.steps for stage in stages):
        layouts = None
    warm = solver.init != "random"
    return SearchPlan(link, dtype, budget.candidates, stages, layouts, locked, warm, tolerance)
