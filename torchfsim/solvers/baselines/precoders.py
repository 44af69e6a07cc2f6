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
    """The history is flat at the rule's own rate, so that it draws beside iterative methods."""
    channel = problem.stack(start.points).channel(start.phases)
    precoder = rule(channel)
    state = start.replace(precoder=precoder, score=problem.score(channel, precoder))
    history = state.score[:, None].repeat(1, iteration_limit(problem.config) + 1)
    status = torch.full_like(problem.index, Status.CONVERGED)
    return Outcome(state, history, status, torch.zeros_like(status))


def zf(problem: Problem, start: State, _: Observer | None) -> Outcome:
    return _one_shot(
        problem, start, partial(streams.by_rule, precoding.zero_forcing, problem.receivers)
    )


def mmse(problem: Problem, start: State, _: Observer | None) -> Outcome:
    return _one_shot(
        problem, start, partial(streams.by_rule, precoding.regularised, problem.receivers)
    )


def mrt(problem: Problem, start: State, _: Observer | None) -> Outcome:
    return _one_shot(
        problem, start, partial(streams.by_rule, precoding.maximum_ratio, problem.receivers)
    )


def random(problem: Problem, start: State, _: Observer | None) -> Outcome:
    def rule(channel: Tensor) -> Tensor:
        seed, form = problem.config.run.seed, problem.receivers
        draw = complex_normal(seed, "precoder", problem.index, *start.precoder.shape[1:])
        audible = precoding.audible(streams.eigenchannels(form, channel))[..., None, :]
        return problem.allowed(draw * form.unbanded(audible))

    return _one_shot(problem, start, rule)


def wmmse(problem: Problem, start: State, observer: Observer | None) -> Outcome:
    channel = problem.stack(start.points).channel(start.phases)
    state, history = start, History(start, iteration_limit(problem.config), observer)
    for _ in range(history.iterations):
        precoder = streams.wmmse(
            problem.receivers,
            channel,
            state.precoder,
            problem.weights,
            _WMMSE_STEPS,
            problem.per_antenna,
        )
        rate = problem.score(channel, precoder)
        state = state.replace(precoder=precoder, score=rate)
        history.add(rate, state.points, state.phases)
    return history.outcome(state, problem.config.solver.tolerance)
