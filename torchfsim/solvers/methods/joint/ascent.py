"""``joint``: phases, powers and positions ascend together, with the precoder in the gradient."""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.records import pick
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.schedule import search
from torchfsim.solvers.methods.joint.designs import Designs, tightened, tightens
from torchfsim.solvers.methods.joint.openings import initial_designs, starting_layouts
from torchfsim.solvers.methods.joint.plan import SearchPlan, plan_for
from torchfsim.solvers.outcome import History, Observer, Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.variants.robust import with_probes

_WINDOW = 10  # steps over which a converged drop gains a tenth of the tolerance at most
_LAST_PENALTIES, _LAST_STEPS = (30, 30, 100, 300, 1000, 3000), 14  # of the rounds in float64


def ascend(problem: Problem, start: State, request: Request, observer: Observer | None) -> Outcome:
    plan = plan_for(problem, request, start.precoder)
    probed = with_probes(problem)
    state = start = _scored(plan.link, start, probed.stack(start.points).channel(start.phases))
    history = History(start, plan.steps, observer)
    if plan.steps:
        rows = initial_designs(problem, start, plan)
        for best in search(rows, plan.stages):
            shown = rows.best_rows(1) if history.observed else slice(0)
            points, phases = rows.points[rows.layout[shown]], rows.phases[shown]
            history.add(start.score if best is None else best.double(), points, phases)
        state = start.or_better(_exact(probed, start, plan, rows))
    slack = plan.tolerance / 10 * plan.link.objective.unit.scale(state.score, start.score)
    return history.outcome(state, request.settings.tolerance, _WINDOW, slack)


def _exact(problem: Problem, start: State, plan: SearchPlan, rows: Designs) -> State:
    """Return each drop's best design in float64, exactly feasible and with its precoder."""
    phases = start.phases if plan.locked else problem.snap(rows.phases.double())
    if rows.has_moved:
        points = problem.layouts().project(rows.row_points.double())
    else:
        points = starting_layouts(plan.portfolio, start)
        points = points if len(points) == 1 else points[rows.layout]
    channel = problem.channel(points, phases)
    link, parameters = plan.link.at(points), rows.parameters.double()
    if tightens(link):  # from the search's multipliers
        link = link.replace(objective=rows.link.objective.to(dtype=torch.float64))
    if tightens(link) or not link.polishes:
        parameters = best_parameters(link, channel, parameters)
    precoder = link.polished(channel, parameters)
    return _scored(plan.link, State(points, phases, precoder, start.score), channel)


def _scored(link: Link, state: State, channel: Tensor) -> State:
    precoder, score = link.at(state.points).scored(channel, state.precoder)
    return state.replace(precoder=precoder, score=score)


def best_parameters(link: Link, channel: Tensor, parameters: Tensor) -> Tensor:
    """Return the parameters with the best exact score that L-BFGS finds on this one channel."""

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        score, _, gradient = link.derivatives(channel, x)
        return score, gradient

    def exact(x: Tensor) -> Tensor:
        return link.objective.exact(link.signals(channel, x))

    best, top = parameters, exact(parameters)
    lbfgs = Lbfgs(evaluate, parameters, first=0.1 * link.step_scale)
    for penalty in _LAST_PENALTIES if tightens(link) else _LAST_PENALTIES[:2]:
        if tightens(link):
            link = tightened(link, channel, lbfgs.x, penalty)
            lbfgs.value, lbfgs.gradient = evaluate(lbfgs.x)
        for _ in range(_LAST_STEPS):
            lbfgs.step(evaluate)
        score = exact(lbfgs.x)
        best, top = pick(score > top, lbfgs.x, best), torch.fmax(score, top)
    return best
