"""From the settings to the stages of a search. This is the one place where ``joint`` reads them."""

from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.links.base import Link
from torchfsim.links.choice import link_for
from torchfsim.objectives.base import Needs
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.search.budget import EFFORTS, Budget
from torchfsim.search.stages import Part, Rails, Stage
from torchfsim.solvers.joint.atoms import Atoms, AtomsOnPorts
from torchfsim.solvers.joint.nulling import Nulls
from torchfsim.solvers.joint.scheduling import Scheduling
from torchfsim.solvers.joint.shifters import DiscretePhases, HeldPhases
from torchfsim.solvers.joint.tightening import Tightening
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.robust import variances


@dataclass(frozen=True)
class SearchPlan:
    link: Link
    dtype: torch.dtype  # of the search
    candidates: int
    stages: list[Stage]
    rails: Rails | None  # if the atoms move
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
    """Where the measurement of the work begins."""
    solver, effort = config.solver, EFFORTS[config.solver.effort]
    guided = solver.init != "random" or (portfolio is not None and portfolio.designs > 0)
    moves = "P" in solver.blocks and config.surface.mobility != "fixed"
    return effort.least_work if guided or moves else effort.unguided_work


def plan_for(problem: Problem, precoder: Tensor) -> SearchPlan:
    """For the ``problem``'s work, and a start with that ``precoder``."""
    config, link = problem.config, link_of(problem, precoder)
    solver, dtype = config.solver, getattr(torch, config.solver.precision)
    rails, locked = Rails(config, problem.device, dtype), "T" not in solver.blocks
    plain = config.surface.plain and config.system.subcarriers == 1
    atoms = AtomsOnPorts(rails) if rails.sliding.limits.ports and plain else Atoms(rails)
    if not (rails.sliding.moves and "P" in solver.blocks):
        atoms = Atoms(None)

    parts: list[Part] = [atoms]
    if locked:
        parts.append(HeldPhases(atoms))
    elif config.surface.phase_bits:
        parts.append(DiscretePhases(atoms, config.surface.phase_bits))
    can_null = atoms.rails or not locked
    by_proxy = link.objective.needs > Needs.RATES or isinstance(link.objective, WithMinRate)
    parts.append(Nulls(by_proxy) if link.fixed_beams and can_null else Scheduling())
    if link.tightens:
        parts.append(Tightening())

    work = problem.work or least_work(config, problem.portfolio)
    budget = Budget.of(work, config.surface.layers * config.surface.atoms)
    tolerance = EFFORTS[solver.effort].tolerance
    stages: list[Stage] = []
    for part in parts:
        stages = part.stages(stages, budget)
    stages = [stage for stage in stages if stage.steps]
    if solver.iterations is not None:
        stages, tolerance = _rescaled(stages, solver.iterations), 0
    moves = any(stage.moves_points and stage.steps for stage in stages)
    used, warm = rails if moves else None, solver.init != "random"
    return SearchPlan(link, dtype, budget.candidates, stages, used, locked, warm, tolerance)


def _rescaled(stages: list[Stage], iterations: int) -> list[Stage]:
    """The same stages with ``iterations`` steps in all, in proportion.

    Stages that are not elastic keep their steps, if those fit.
    """
    kept = [stage.steps * (not stage.elastic) for stage in stages]
    if 2 * sum(kept) > iterations:
        kept = [0] * len(stages)
    shares = [stage.steps - steps for stage, steps in zip(stages, kept, strict=True)]
    ends = [-(-end * (iterations - sum(kept)) // sum(shares)) for end in accumulate(shares)]
    return [
        replace(stage, steps=steps + end - begin)
        for stage, steps, begin, end in zip(stages, kept, [0, *ends], ends, strict=False)
    ]
