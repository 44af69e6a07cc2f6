"""``joint``: phases, powers and positions ascend together, with the precoder in the gradient."""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.openings import initial_candidates
from torchfsim.solvers.joint.plan import SearchPlan, plan_for
from torchfsim.solvers.joint.tightening import best_parameters
from torchfsim.solvers.problem import History, Observer, Outcome, Problem, State
from torchfsim.solvers.robust import with_probes

_WINDOW = 10  # steps over which a converged drop gains a tenth of the tolerance at most


def ascend(problem: Problem, start: State, observer: Observer | None) -> Outcome:
    plan, probed = plan_for(problem, start.precoder), with_probes(problem)
    state = start = _scored(plan.link, start, probed.stack(start.points).channel(start.phases))
    history = History(start, plan.steps, observer)
    if plan.steps:
        winners = search(problem, start, plan, history)
        state = start.or_better(_exact(probed, start, plan, winners))
    slack = plan.tolerance / 10 * plan.link.objective.size(state.score, start.score)
    return history.outcome(state, problem.config.solver.tolerance, _WINDOW, slack)


def search(problem: Problem, start: State, plan: SearchPlan, history: History) -> Candidates:
    """Race the candidates through the plan's stages, down to one for each drop."""
    rows = initial_candidates(problem, start, plan)
    for stage in plan.stages:
        for score in stage.run(rows):
            best = start.score if score is None else score.view(-1, len(problem)).amax(0).double()
            history.add(best, *(rows.leaders() if history.observed else (rows.points, rows.phases)))
        rows.keep(stage.keep)
    rows.keep(1)
    return rows


def _exact(problem: Problem, start: State, plan: SearchPlan, rows: Candidates) -> State:
    """The winners in float64, exactly feasible, with their precoders."""
    points, choice = start.points, None
    if plan.rails:
        mobility = layout_set(problem.config, problem.device, torch.float64)
        points = mobility.project(rows.points.double())
    elif problem.portfolio and rows.choice is not None:
        points, choice = problem.portfolio.points.to(problem.device), rows.choice
    phases = start.phases if plan.locked else problem.snap(rows.phases.double())
    channel = problem.stack(points, choice).channel(phases)
    points = points if choice is None else points[choice]
    link, parameters = plan.link.at(points), rows.parameters.double()
    if link.tightens:  # from the search's multipliers
        link = link.replace(objective=rows.link.objective.to(dtype=torch.float64))
    if link.tightens or not link.polishes:
        parameters = best_parameters(link, channel, parameters)
    precoder = link.polished(channel, parameters)
    return _scored(plan.link, State(points, phases, precoder, start.score), channel)


def _scored(link: Link, state: State, channel: Tensor) -> State:
    precoder, score = link.at(state.points).scored(channel, state.precoder)
    return state.replace(precoder=precoder, score=score)
