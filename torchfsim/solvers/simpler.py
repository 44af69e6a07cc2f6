"""Simpler problems that a method gets in place of the real one, and the way back from each."""

from dataclasses import replace

from torchfsim.config import Config
from torchfsim.links.precoding import fitted
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.subcarriers import at_carrier
from torchfsim.plugins import registry
from torchfsim.solvers.problem import Outcome, Problem, State, ending_at
from torchfsim.solvers.robust import is_robust


def optimised_settings(config: Config) -> Config:
    """With the sum rate as the objective, if the method knows no other."""
    plain = {"solver.objective": "sum-rate", "system.min_rate": 0}
    other = config.solver.objective != "sum-rate" or config.system.min_rate
    return (
        config.replace(plain)
        if other and config.solver.method in registry.SUM_RATE_ONLY
        else config
    )


def users_alone(problem: Problem) -> Channels:
    """The problem's channels without the listeners' rows."""
    arrays, rows = problem.channels.tensors(), problem.receivers.rows
    return problem.channels.replace(
        **{k: arrays[k][..., :rows, :] for k in LISTENER_ARRAY if k in arrays}
    )


def as_optimised(problem: Problem) -> Problem:
    config = optimised_settings(problem.config)
    if config is problem.config:
        return problem
    return replace(problem, config=config, channels=users_alone(problem))


def rescored(problem: Problem, outcome: Outcome) -> Outcome:
    """A design for the sum rate under the real objective, of which it has no history."""
    state, objective = outcome.state, problem.objective
    channel = problem.stack(state.points).channel(state.phases)
    precoder = objective.trimmed(objective.signals(channel, state.precoder, state.points))
    state = state.replace(precoder=precoder, score=problem.score(channel, precoder, state.points))
    return replace(outcome, state=state, history=state.score[:, None].expand_as(outcome.history))


def for_the_carrier(config: Config) -> bool:
    solver = config.solver
    optimises = solver.shared or solver.method not in registry.PRECODERS
    return config.system.subcarriers > 1 and solver.design_for == "carrier" and bool(optimises)


def narrowed(problem: Problem) -> Problem:
    """Under ``design_for = carrier``, the problem with all its power and noise at the carrier."""
    if not for_the_carrier(problem.config):
        return problem
    gain = problem.config.system.subcarriers**-0.5
    channels = at_carrier(problem.config, problem.channels).scaled(gain, gain)
    return replace(
        problem, config=problem.config.replace({"system.subcarriers": 1}), channels=channels
    )


def idealised(problem: Problem) -> Problem:
    """Without the band or the phase levels, where the settings ask for such a baseline."""
    solver = problem.config.solver
    if set(solver.blocks) & set("PT") and solver.method not in registry.PRECODERS:
        problem = narrowed(problem)
    if problem.config.surface.phase_bits and solver.quantise == "round":
        return replace(problem, config=problem.config.replace({"surface.phase_bits": 0}))
    return problem


def realised(problem: Problem, outcome: Outcome) -> Outcome:
    """An ``idealised`` answer with its phases rounded and its precoder fitted again."""
    points, phases = outcome.state.points, problem.snap(outcome.state.phases)
    channel, precoder = problem.stack(points).channel(phases), outcome.state.precoder
    sum_rate = problem.objective.is_sum_rate
    if sum_rate and problem.receivers.scalar and not is_robust(problem.config):
        precoder = fitted(channel, precoder, problem.weights, problem.per_antenna)
        score = problem.score(channel, precoder)
    else:
        only = {"solver.order": "B", "solver.shared": None, "solver.iterations": None}
        still = replace(problem, config=problem.config.replace(only), portfolio=None)
        precoder = (
            precoder if precoder.dim() == channel.dim() else problem.default_precoder(channel)
        )
        start = State(points, phases, precoder, problem.score(channel, precoder, points))
        found = registry.load(registry.METHODS["joint"])(still, start, None)
        precoder, score = found.state.precoder, found.state.score
    history = ending_at(outcome.history, score)
    return replace(outcome, state=State(points, phases, precoder, score), history=history)
