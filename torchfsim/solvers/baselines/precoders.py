"""Classical precoders on the starting phases and positions, and a random one."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchfsim.links import precoding, streams
from torchfsim.randomness import complex_normal
from torchfsim.solvers.problem import (
    History,
    Observer,
    Outcome,
    Problem,
    State,
    Status,
    iteration_limit,
)

_WMMSE_STEPS = 10  # per iteration


def _one_shot(problem: Problem, start: State, rule: Callable[[Tensor], Tensor]) -> Outcome:
    """Apply ``rule`` to H. The history is flat, so that it plots beside iterative methods."""
    channel = problem.stack(start.points).channel(start.phases)
    precoder = rule(channel)
    state = start.replace(precoder=precoder, score=problem.score(channel, precoder))
    history = state.score[:, None].repeat(1, iteration_limit(problem.config) + 1)
    status = torch.full_like(problem.index, Status.CONVERGED)
    return Outcome(state, history, status, torch.zeros_like(status))


def _linear(problem: Problem, start: State, rule: Callable[[Tensor], Tensor]) -> Outcome:
    return _one_shot(problem, start, partial(streams.by_rule, rule, problem.receivers))


def zf(problem: Problem, start: State, _: Observer | None) -> Outcome:
    return _linear(problem, start, precoding.zero_forcing)


def mmse(problem: Problem, start: State, _: Observer | None) -> Outcome:
    return _linear(problem, start, precoding.regularised)


def mrt(problem: Problem, start: State, _: Observer | None) -> Outcome:
    return _linear(problem, start, precoding.maximum_ratio)


def random(problem: Problem, start: State, _: Observer | None) -> Outcome:
    def rule(channel: Tensor) -> Tensor:
        seed, receivers = problem.config.run.seed, problem.receivers
        draw = complex_normal(seed, "precoder", problem.index, *start.precoder.shape[1:])
        audible = precoding.audible(streams.eigenchannels(receivers, channel))[..., None, :]
        return problem.allowed(draw * receivers.unbanded(audible))

    return _one_shot(problem, start, rule)


def wmmse(problem: Problem, start: State, observer: Observer | None) -> Outcome:
    channel = problem.stack(start.points).channel(start.phases)
    state, history = start, History(start, iteration_limit(problem.config), observer)
    improve = partial(streams.wmmse, problem.receivers, channel)
    for _ in range(history.iterations):
        precoder = improve(state.precoder, problem.weights, _WMMSE_STEPS, problem.per_antenna)
        state = state.replace(precoder=precoder, score=problem.score(channel, precoder))
        history.add(state.score, state.points, state.phases)
    return history.outcome(state, problem.config.solver.tolerance)
