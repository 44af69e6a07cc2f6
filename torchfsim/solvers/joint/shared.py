"""Designs that all drops share: one layout, or one layout with its phases.

They maximise the mean objective over training drops, with everything else fitted to each drop.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.randomness import uniform
from torchfsim.records import broadcast
from torchfsim.search.penalties import Tighten
from torchfsim.search.schedule import search
from torchfsim.search.stages import Stage, StepSizes
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.atoms import SearchPorts
from torchfsim.solvers.joint.designs import Designs, tightens
from torchfsim.solvers.joint.nulling import NullInterference
from torchfsim.solvers.joint.openings import initial_designs
from torchfsim.solvers.joint.plan import link_of, plan_for
from torchfsim.solvers.joint.scheduling import SelectUsers
from torchfsim.solvers.joint.shifters import SearchLevels
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import Problem, State
from torchfsim.solvers.robust import with_probes
from torchfsim.solvers.starts.state import Design, Init, starting_state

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
def fit_shared(training: Problem, init: Init, guided: bool) -> Portfolio:
    """The shared design for ``training``. If ``guided``, the layout search offers starts."""
    config, solver = training.config, training.config.solver
    assert solver.shared
    order = "PBT" if "T" in solver.order else "PB"  # a frozen precoder is set after this fit
    free = config.replace(
        {"solver.method": "joint", "solver.order": order}
        | {"solver.shared": None, "solver.iterations": None}
    )
    training = replace(training, config=free)
    own = starting_state(training.take(slice(0, 1)), _first(init))
    starts = [(own.points, own.phases)]
    if guided:
        found = layouts.search_layouts(free)
        starts += zip(
            broadcast(found.points, found.designs)[:, None], found.phases[:, None], strict=True
        )
    elif "T" in solver.shared and init is None:
        draws = uniform(config.run.seed, "shared phases", torch.arange(4), *own.phases.shape[1:])
        starts += [(own.points, TURN * draw[None]) for draw in draws]

    tied = "T" in solver.shared
    for drops, steps, sizes in _ROUNDS[solver.shared]:
        part, steps = training.take(slice(0, drops)), math.ceil(steps * _WORK[solver.effort])
        fitted = [_fitted(part, *start, tied, steps, sizes) for start in starts]
        rows = max(fitted, key=lambda rows: float(rows.score.mean().nan_to_num(-torch.inf)))
        starts = [(rows.points.double(), rows.phases[:1].double())]
    if tied and config.surface.phase_bits:
        _onto_levels(rows)
    points = layout_set(config, training.device, torch.float64).project(rows.points.double())
    return Portfolio.of(points, training.snap(rows.phases[:1].double()))


def _first(init: Init) -> Init:
    if not isinstance(init, Design):
        return init
    return init.replace(**{name: value[:1] for name, value in init.tensors().items()})


def _fitted(
    problem: Problem, points: Tensor, phases: Tensor, tied: bool, steps: int, sizes: StepSizes
) -> Designs:
    """All drops on the layout that Adam reaches from ``points``, with ``tied`` or own phases."""
    own = starting_state(problem, None).replace(points=points)
    rows = _on_phases(problem, own, phases) if tied else _solved(problem, own)
    feasible = layout_set(problem.config, problem.device, rows.x.dtype)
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


def _solved(problem: Problem, start: State) -> Designs:
    """Each drop's own phases and powers on the start's layout."""
    order = problem.config.solver.order.replace("P", "")
    still = {"solver.order": order, "solver.init": "random", "surface.phase_bits": 0}
    problem = replace(problem, config=problem.config.replace(still), work=_DROP_WORK)
    plan = plan_for(problem, start.precoder)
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


def _onto_levels(rows: Designs) -> None:
    rows.lock()
    if rows.problem.config.solver.quantise == "optimise":
        SearchLevels(_PASSES, bits=rows.problem.config.surface.phase_bits).finish(rows)
