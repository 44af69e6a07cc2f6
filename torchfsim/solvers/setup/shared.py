"""Designs that all drops share: one layout, or one layout with its phases.

They maximise the mean objective over training drops, with everything else fitted to each drop.
``solver.shared`` is "P" for the positions, or "PT" for the phases too; B is the beamforming.
``rows`` hold one design for each training drop, and their *link* turns a channel into a score, with
a precoder that follows from a few parameters such as the users' powers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.config.solver import SolverSettings
from torchfsim.randomness import uniform
from torchfsim.records import broadcast, take
from torchfsim.search.penalties import Tighten
from torchfsim.search.schedule import search
from torchfsim.search.stages import Stage, StepSizes
from torchfsim.solvers.methods.joint.atoms import SearchPorts
from torchfsim.solvers.methods.joint.designs import Designs, tightens
from torchfsim.solvers.methods.joint.nulling import NullInterference
from torchfsim.solvers.methods.joint.openings import initial_designs
from torchfsim.solvers.methods.joint.plan import link_of, plan_for
from torchfsim.solvers.methods.joint.scheduling import SelectUsers
from torchfsim.solvers.methods.joint.shifters import SearchLevels
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup import layouts
from torchfsim.solvers.setup.portfolio import Portfolio
from torchfsim.solvers.starts.state import Design, Init, starting_state
from torchfsim.solvers.variants.robust import with_probes


class SharedRound(NamedTuple):
    drops: int
    steps: int  # of Adam, under solver.effort = normal
    sizes: StepSizes


# All starts run the first round, and the best one the rest. Shared phases take more drops, because
# more is fitted to them, and each drop costs less.
_ROUNDS = {
    "P": (SharedRound(24, 60, layouts.SHORT_STEPS), SharedRound(192, 150, layouts.SHORT_STEPS)),
    "PT": (
        SharedRound(48, 150, layouts.LONG_STEPS),
        SharedRound(256, 150, layouts.SHORT_STEPS),
        SharedRound(1024, 50, StepSizes(0.05, 0.01, 0.85, 8)),
    ),
}
_STEPS_BY_EFFORT = {"quick": 0.5, "normal": 1, "thorough": 3}  # factors on those steps
_PASSES = 3  # of the discrete searches, over users and over phase levels
_DROP_WORK = 8  # sets the length of the search for each training drop's own phases
_RANDOM_STARTS = 4  # for shared phases, if neither the user nor the layout search gives any


def training_drops(config: Config) -> int:
    assert config.solver.shared
    return _ROUNDS[config.solver.shared][-1].drops


@torch.no_grad()
def fit_shared(
    training: Problem, settings: SolverSettings, init: Init, searched: Portfolio | None
) -> Portfolio:
    """Return the shared design for the ``training`` drops.

    It starts from ``init``, and from each design in ``searched``, the layout search's result.
    """
    assert settings.shared
    shares_phases = "T" in settings.shared
    starts = _starts(training, init, searched, shares_phases)
    # A precoder that must be held is set after this fit.
    for_each_drop = Request(settings, "BT" if "T" in settings.order else "B", work=_DROP_WORK)
    for this in _ROUNDS[settings.shared]:
        problem = training.take(slice(0, this.drops))
        steps = math.ceil(this.steps * _STEPS_BY_EFFORT[settings.effort])
        fitted = []
        for points, phases in starts:
            start = starting_state(problem, init=None).replace(points=points)
            if shares_phases:
                rows = _on_phases(problem, start, phases)
            else:
                rows = _solved(problem, start, for_each_drop)
            fitted.append(_fitted(problem, rows, steps, this.sizes))
        best = max(fitted, key=_mean_score)
        starts = [(best.points.double(), best.phases[:1].double())]

    bits = training.feasible_set.phase_bits
    if shares_phases and bits:
        best.lock()
        if settings.quantise == "optimise":
            SearchLevels(_PASSES, bits=bits).finish(best)
    points = training.layouts().project(best.points.double())
    return Portfolio.of(points, training.snap(best.phases[:1].double()))


def _mean_score(rows: Designs) -> float:
    return float(rows.score.mean().nan_to_num(-torch.inf))


def _starts(
    training: Problem, init: Init, searched: Portfolio | None, shares_phases: bool
) -> list[tuple[Tensor, Tensor]]:
    """Return the points [1, L, N, 3] and the phases [1, L, N] of each design to begin from."""
    usual = starting_state(training.take(slice(0, 1)), _first(init))
    starts = [(usual.points, usual.phases)]
    if searched is not None:
        points = broadcast(searched.points, searched.designs)
        starts += zip(points[:, None], searched.phases[:, None], strict=True)
    elif shares_phases and init is None:
        index = torch.arange(_RANDOM_STARTS)
        draws = uniform(training.seed, "shared phases", index, *usual.phases.shape[1:])
        starts += [(usual.points, TURN * each[None]) for each in draws]
    return starts


def _first(init: Init) -> Init:
    """Return the first design, if ``init`` has one for each drop."""
    if not isinstance(init, Design):
        return init
    return take(init, slice(1))


def _fitted(problem: Problem, rows: Designs, steps: int, sizes: StepSizes) -> Designs:
    """Return the ``rows`` after Adam has moved their one layout, and fitted all else to it."""
    feasible = problem.layouts(rows.x.dtype)
    adam = layouts.fitting(feasible if feasible.moves else None, steps, sizes)
    stages = [_under_constraints(stage, rows) for stage in adam]
    if feasible.limits.ports and rows.stack.is_one_product:
        stages += [SearchPorts(steps=1), stages[-1]]
    for stage in stages:
        stage.finish(rows)
    # Under fixed beams, score the rows as if their interference were nulled, as a solve will do.
    if rows.nulling:
        rows.set_link(rows.nulling)
    return rows


def _under_constraints(stage: Stage, rows: Designs) -> Stage:
    """Return ``stage`` with a rising penalty, if the rows have nulls or a smoothed objective."""
    if rows.nulling:
        inner = replace(stage.with_shorter_steps(), penalty=(5, 10))
        return NullInterference(stage.steps, inner=inner)
    if tightens(rows.link):
        return Tighten(stage.steps, inner=replace(stage, penalty=(5, 15)))
    return stage


def _solved(problem: Problem, start: State, request: Request) -> Designs:
    """Return each drop's own continuous phases and powers on the start's layout."""
    problem = problem.with_continuous_phases()
    plan = plan_for(problem, request, start.precoder)
    rows = initial_designs(problem, start, plan)
    for _ in search(rows, plan.stages):
        pass
    rows.shared = True  # From here on the drops' one layout moves as a whole,
    rows.shared_layers = 0  # while each drop keeps its own phases.
    return rows


def _on_phases(problem: Problem, start: State, phases: Tensor) -> Designs:
    """Return each drop's own choice of users, on the start's layout and the shared ``phases``."""
    single = problem.to(torch.float32)
    link = link_of(problem, start.precoder).to(dtype=torch.float32)
    rows = Designs(
        with_probes(single),
        link,
        start.points.float(),
        broadcast(phases.float(), len(problem)),
        link.initial(torch.ones_like(single.for_streams(single.weights))),
        shared_layers=phases.shape[1],
    )
    SelectUsers(_PASSES).finish(rows)
    return rows
