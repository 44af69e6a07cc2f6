"""Designs that all drops share: one layout, or one layout with its phases.

They maximise the mean objective over training drops, with everything else fitted to each drop.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.config.solver import SolverSettings
from torchfsim.randomness import uniform
from torchfsim.records import broadcast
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

# (drops, steps, sizes). All starts run the first round, and the best one the rest. Shared phases
# take more drops, because more is fitted to them, and each drop costs less.
_ROUNDS = {
    "P": ((24, 60, layouts.SHORT_STEPS), (192, 150, layouts.SHORT_STEPS)),
    "PT": (
        (48, 150, layouts.LONG_STEPS),
        (256, 150, layouts.SHORT_STEPS),
        (1024, 50, StepSizes(0.05, 0.01, 0.85, 8)),
    ),
}
_WORK = {"quick": 0.5, "normal": 1, "thorough": 3}
_PASSES = 3
_DROP_WORK = 8  # for each training drop's own phases


def training_drops(config: Config) -> int:
    assert config.solver.shared
    return _ROUNDS[config.solver.shared][-1][0]


@torch.no_grad()
def fit_shared(
    training: Problem, settings: SolverSettings, init: Init, searched: Portfolio | None
) -> Portfolio:
    """Return the shared design for the ``training`` drops.

    It starts from ``init``, and from each design of the layout search if that has ``searched``.
    """
    assert settings.shared
    tied = "T" in settings.shared  # whether the phases are shared too
    own = starting_state(training.take(slice(0, 1)), _first(init))
    starts = [(own.points, own.phases)]
    if searched is not None:
        points = broadcast(searched.points, searched.designs)
        starts += zip(points[:, None], searched.phases[:, None], strict=True)
    elif tied and init is None:
        draws = uniform(training.seed, "shared phases", torch.arange(4), *own.phases.shape[1:])
        starts += [(own.points, TURN * draw[None]) for draw in draws]

    # A precoder that must be held is set after this fit.
    for_each_drop = Request(settings, "BT" if "T" in settings.order else "B", work=_DROP_WORK)
    for drops, steps, sizes in _ROUNDS[settings.shared]:
        part = training.take(slice(0, drops))
        steps = math.ceil(steps * _WORK[settings.effort])
        fitted = []
        for points, phases in starts:
            start = starting_state(part, None).replace(points=points)
            rows = _on_phases(part, start, phases) if tied else _solved(part, start, for_each_drop)
            fitted.append(_fitted(part, rows, steps, sizes))
        rows = max(fitted, key=lambda rows: float(rows.score.mean().nan_to_num(-torch.inf)))
        starts = [(rows.points.double(), rows.phases[:1].double())]

    if tied and (bits := training.feasible_set.phase_bits):
        rows.lock()
        if settings.quantise == "optimise":
            SearchLevels(_PASSES, bits=bits).finish(rows)
    points = training.layouts().project(rows.points.double())
    return Portfolio.of(points, training.snap(rows.phases[:1].double()))


def _first(init: Init) -> Init:
    if not isinstance(init, Design):
        return init
    return init.replace(**{name: value[:1] for name, value in init.tensors().items()})


def _fitted(problem: Problem, rows: Designs, steps: int, sizes: StepSizes) -> Designs:
    """Return the ``rows`` after Adam has moved their one layout, and fitted all else to it."""
    feasible = problem.layouts(rows.x.dtype)
    stages: list[Stage] = [*layouts.fitting(feasible if feasible.moves else None, steps, sizes)]
    if rows.nulling:
        stages = [
            NullInterference(
                stage.steps, inner=replace(stage.with_shorter_steps(), penalty=(5, 10))
            )
            for stage in stages
        ]
    elif tightens(rows.link):
        stages = [Tighten(s.steps, inner=replace(s, penalty=(5, 15))) for s in stages]
    if feasible.limits.ports and rows.stack.plain:
        stages += [SearchPorts(1), stages[-1]]
    for stage in stages:
        stage.finish(rows)
    if rows.nulling:  # It counts the nulls as met, as they will be once a drop is solved.
        rows.set_link(rows.nulling)
    return rows


def _solved(problem: Problem, start: State, request: Request) -> Designs:
    """Each drop's own continuous phases and powers on the start's layout."""
    problem = problem.with_continuous_phases()
    plan = plan_for(problem, request, start.precoder)
    rows = initial_designs(problem, start, plan)
    for _ in search(rows, plan.stages):
        pass
    rows.shared, rows.shared_layers = True, 0
    return rows


def _on_phases(problem: Problem, start: State, phases: Tensor) -> Designs:
    """Each drop's own choice of users, on the start's layout and the shared ``phases``."""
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
