"""``joint``: phases, powers and positions ascend together, with the precoder in the gradient.

Each drop has several *candidates*, designs that compete as the ``rows`` of one batch. A *link* is a
family of precoders: it gives the precoder for any channel from a few real *parameters*, such as the
users' powers. A link ``tightens`` if its smooth score only approximates the exact one, which a
rising penalty then approaches. *Probes* are extra channel rows for a robust design's errors.
"""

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
# The last fit of the link's parameters, in float64: rounds of so many steps, at these penalties
_LAST_STEPS = 14
_LAST_PENALTIES = (30, 30, 100, 300, 1000, 3000)
_ROUNDS_WITHOUT_PENALTY = 2


def ascend(problem: Problem, start: State, request: Request, observer: Observer | None) -> Outcome:
    """Run the stages of the request's plan on several candidates, and keep each drop's best."""
    plan = plan_for(problem, request, start.precoder)
    probed = with_probes(problem)
    start = _scored(plan.link, start, probed.stack(start.points).channel(start.phases))
    history = History(start, plan.steps, observer)
    state = start
    if plan.steps:
        rows = initial_designs(problem, start, plan)
        for best_scores in search(rows, plan.stages):  # None after a step that scores nothing
            shown = rows.best_rows(1) if history.observed else slice(0)  # no rows if unobserved
            score = start.score if best_scores is None else best_scores.double()
            history.add(score, rows.points[rows.layout[shown]], rows.phases[shown])
        state = start.or_better(_exact(probed, start, plan, rows))
    # A drop that still gains a tenth of the effort's tolerance counts as converged.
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
    link = plan.link.at(points)
    parameters = rows.parameters.double()
    if tightens(link):  # Go on from the multipliers that the search has reached.
        link = link.replace(objective=rows.link.objective.to(dtype=torch.float64))
    if tightens(link) or not link.polishes:  # ``polished`` alone would not find the best ones
        parameters = best_parameters(link, channel, parameters)
    precoder = link.polished(channel, parameters)
    return _scored(plan.link, State(points, phases, precoder, start.score), channel)


def _scored(link: Link, state: State, channel: Tensor) -> State:
    """Return ``state`` at the power that its objective wants, with the exact score."""
    precoder, score = link.at(state.points).scored(channel, state.precoder)
    return state.replace(precoder=precoder, score=score)


def best_parameters(link: Link, channel: Tensor, parameters: Tensor) -> Tensor:
    """Return the parameters with the best exact score that L-BFGS finds on this one channel."""

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        score, _, gradient = link.derivatives(channel, x)
        return score, gradient

    def exact(x: Tensor) -> Tensor:
        return link.objective.exact(link.signals(channel, x))

    best = parameters
    best_score = exact(parameters)
    lbfgs = Lbfgs(evaluate, parameters, first=0.1 * link.step_scale)
    for penalty in _LAST_PENALTIES if tightens(link) else _LAST_PENALTIES[:_ROUNDS_WITHOUT_PENALTY]:
        if tightens(link):
            link = tightened(link, channel, lbfgs.x, penalty)
            lbfgs.value, lbfgs.gradient = evaluate(lbfgs.x)
        for _ in range(_LAST_STEPS):
            lbfgs.step(evaluate)
        score = exact(lbfgs.x)
        best = pick(score > best_score, lbfgs.x, best)
        best_score = torch.fmax(score, best_score)
    return best
