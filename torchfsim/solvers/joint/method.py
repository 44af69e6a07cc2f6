"""``joint``: phases, powers and positions ascend together, with the precoder in the gradient."""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.links.choice import link_for
from torchfsim.links.selection import greedy_order, reachable
from torchfsim.model.mobility import Mobility
from torchfsim.model.propagation import cascade
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.openings import forecast, open_candidates
from torchfsim.solvers.joint.schedule import Plan, schedule
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import History, Observer, Outcome, Problem, State
from torchfsim.solvers.robust import variances, with_probes

_WINDOW = 10  # steps over which the gain decides whether a drop has converged


def plan_for(problem: Problem) -> Plan:
    movable = Mobility(problem.config, problem.device, torch.float64).moves
    portfolio, direct = problem.portfolio, problem.channels.direct is not None
    if portfolio is None:
        return schedule(problem.config, movable, 0, direct)
    return schedule(problem.config, movable, portfolio.designs, direct, portfolio.shortfall)


def design_groups(problem: Problem) -> list[tuple[Tensor, Portfolio]]:
    """If each drop takes one design and stays on its layout: the rows of each, with that design.

    Solved apart, a group shares all its matrices, which halves the time. This reads the device.
    """
    portfolio = problem.portfolio
    if problem.config.solver.method != "joint" or portfolio is None or len(portfolio.points) == 1:
        return []
    plan = plan_for(problem)
    if (
        plan.entries > 1
        or problem.objective.serves_all
        or any(stage.moves_atoms for stage in plan.stages)
    ):
        return []
    single = problem.to(torch.float32)
    rows = reachable(single.stack(Mobility(problem.config, problem.device, torch.float32).start()))
    order = greedy_order(rows, single.weights, min(rows.shape[1], problem.config.system.antennas))
    choice = forecast(portfolio.to(problem.device), single.weights, *order).argmax(0)
    return [((choice == n).nonzero()[:, 0], portfolio.only(n)) for n in choice.unique().tolist()]


def link_of(problem: Problem, start: State) -> Link:
    free = "B" in problem.config.solver.blocks
    return link_for(
        problem.objective, start.precoder, problem.per_antenna, free, variances(problem)
    )


def search(problem: Problem, start: State, plan: Plan, history: History) -> Candidates:
    """Race the candidates through the plan's stages, down to one for each drop."""
    dtype, drops = getattr(torch, problem.config.solver.precision), len(problem)
    link = link_of(problem, start).to(dtype=dtype)
    rows = open_candidates(problem.to(dtype), link, start, plan)
    for stage in plan.stages:
        for rate in stage.run(rows):
            best = start.rate if rate is None else rate.view(-1, drops).amax(0).double()
            history.add(best, *(rows.leaders() if history.observed else (rows.points, rows.phases)))
        rows.keep(stage.keep)
    rows.keep(1)
    return rows


def ascend(problem: Problem, start: State, observer: Observer | None) -> Outcome:
    solver, plan = problem.config.solver, plan_for(problem)
    link, probed = link_of(problem, start), with_probes(problem)
    start = _with_score(link, start, cascade(probed.stack(start.points), start.phases))
    history = History(start, plan.steps, observer)
    if not plan.steps:
        return history.outcome(start, solver.tolerance)
    rows = search(problem, start, plan, history)

    points, choice = start.points, None
    if any(stage.moves_atoms and stage.steps for stage in plan.stages):
        points = Mobility(problem.config, problem.device, torch.float64).project(
            rows.points.double()
        )
    elif problem.portfolio is not None and len(problem.portfolio.points) > 1:
        points, choice = problem.portfolio.points.to(problem.device), rows.choice
    phases = problem.snap(rows.phases.double()) if "T" in solver.blocks else start.phases
    channel = cascade(probed.stack(points, choice), phases)
    precoder = link.polished(channel, rows.amplitudes.double())
    points = points if choice is None else points[choice]
    found = _with_score(link, State(points, phases, precoder, start.rate), channel)
    return history.outcome(start.or_better(found), solver.tolerance, _WINDOW)


def _with_score(link: Link, state: State, channel: Tensor) -> State:
    """With its exact score, on a ``channel`` that has the probes if the design is robust."""
    precoder, score = link.scored(channel, state.precoder)
    return state.replace(precoder=precoder, rate=score)
