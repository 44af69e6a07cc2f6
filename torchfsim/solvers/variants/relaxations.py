"""Simpler problems that a method gets in place of the real one, and the way back from each.

Two baselines ask for one: ``solver.design_for = carrier`` ignores the subcarriers, and
``solver.quantise = round`` the phase levels. A method that knows only the sum rate gets that as its
objective. The letters of ``request.blocks`` are P (positions), B (beamforming) and T (phases).
"""

from dataclasses import replace

from torchfsim.links.precoding import fitted
from torchfsim.solvers.method import Method
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.outcome import Outcome, State, ending_at
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request


def relaxed(problem: Problem, request: Request, method: Method) -> Problem:
    """Return ``problem`` without the band or the phase levels, if the settings ask for that."""
    if method.is_own:  # a user's registered method
        return problem
    designs_the_stack = bool(set(request.blocks) & set("PT")) and not method.only_precoder
    if request.settings.design_for == "carrier" and designs_the_stack:
        problem = problem.at_carrier()
    if request.settings.quantise == "round":
        problem = problem.with_continuous_phases()
    return problem


def rounded_and_refitted(
    problem: Problem, outcome: Outcome, request: Request, method: Method
) -> Outcome:
    """Return the answer to the ``relaxed`` problem with its phases rounded and a new precoder."""
    points = outcome.state.points
    phases = problem.snap(outcome.state.phases)
    channel = problem.stack(points).channel(phases)
    precoder = outcome.state.precoder
    if precoder.dim() != channel.dim():  # the precoder lacks the axis of subcarriers
        precoder = problem.default_precoder(channel)
    state = State(points, phases, precoder, problem.score(channel, precoder, points))

    plain_sum_rate = problem.objective.is_sum_rate and not problem.error_ratio
    if method.only_precoder or "B" in request.blocks:
        if plain_sum_rate and problem.receivers.scalar and not method.only_precoder:
            precoder = fitted(channel, precoder, problem.weights, problem.per_antenna)
            state = state.replace(precoder=precoder, score=problem.score(channel, precoder))
        else:
            state = refitted(problem, state, request, method).state
    return replace(outcome, state=state, history=ending_at(outcome.history, state.score))


def refitted(problem: Problem, start: State, request: Request, method: Method) -> Outcome:
    """Fit only the precoder: by the ``method`` if that is a rule for it, and else by ``joint``."""
    request = replace(request, blocks="B", portfolio=None)
    if method.only_precoder:
        return method.solve(problem, start, request, None)  # with no observer
    return ascend(problem, start, replace(request, iterations=None), observer=None)


def rescored(problem: Problem, outcome: Outcome) -> Outcome:
    """Score a sum-rate design under the real objective. The history becomes that one score."""
    state = outcome.state
    objective = problem.objective
    channel = problem.stack(state.points).channel(state.phases)
    precoder = objective.trimmed(objective.signals(channel, state.precoder, state.points))
    state = state.replace(precoder=precoder, score=problem.score(channel, precoder, state.points))
    return replace(outcome, state=state, history=state.score[:, None].expand_as(outcome.history))
