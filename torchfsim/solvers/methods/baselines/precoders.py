"""Classical precoders on the starting phases and positions, and a random one."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.links import precoding, streams
from torchfsim.randomness import complex_normal
from torchfsim.solvers.footprint import Footprint, seconds_for
from torchfsim.solvers.method import Method
from torchfsim.solvers.outcome import History, Observer, Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.status import Status

_WMMSE_STEPS = 10  # per iteration
_HISTORY_BYTES = 32  # for each iteration of a drop

Rule = Callable[[Tensor], Tensor]  # from H to a precoder


def _one_shot(problem: Problem, start: State, request: Request, rule: Rule) -> Outcome:
    """Apply ``rule`` to H. The history is flat, so that it plots beside iterative methods."""
    channel = problem.stack(start.points).channel(start.phases)
    precoder = rule(channel)
    state = start.replace(precoder=precoder, score=problem.score(channel, precoder))
    history = state.score[:, None].repeat(1, request.iteration_limit + 1)
    status = torch.full_like(problem.index, Status.CONVERGED)
    return Outcome(state, history, status, torch.zeros_like(status))


def _linear(
    rule: Rule, problem: Problem, start: State, request: Request, observer: Observer | None
) -> Outcome:
    return _one_shot(problem, start, request, partial(streams.by_rule, rule, problem.receivers))


def _random(problem: Problem, start: State, request: Request, observer: Observer | None) -> Outcome:
    def rule(channel: Tensor) -> Tensor:
        """Return Gaussian beams, with no power for a stream whose channel is zero."""
        receivers = problem.receivers
        draw = complex_normal(problem.seed, "precoder", problem.index, *start.precoder.shape[1:])
        audible = precoding.audible(streams.eigenchannels(receivers, channel))
        return problem.allowed(draw * receivers.unbanded(audible[..., None, :]))

    return _one_shot(problem, start, request, rule)


def _wmmse(problem: Problem, start: State, request: Request, observer: Observer | None) -> Outcome:
    channel = problem.stack(start.points).channel(start.phases)
    state = start
    history = History(start, request.iteration_limit, observer)
    improve = partial(streams.wmmse, problem.receivers, channel)
    for _ in range(history.iterations):
        precoder = improve(state.precoder, problem.weights, _WMMSE_STEPS, problem.per_antenna)
        state = state.replace(precoder=precoder, score=problem.score(channel, precoder))
        history.add(state.score, state.points, state.phases)
    return history.outcome(state, request.settings.tolerance)


def _bytes_per_drop(config: Config, request: Request) -> int:
    size = Footprint.of(config)
    # Each subcarrier has its own matrices between the layers.
    own_hops = size.kernels if config.system.subcarriers > 1 else 0
    return size.waves + size.fields + own_hops + _HISTORY_BYTES * (request.iterations or 0)


def _seconds_per_drop(config: Config, request: Request) -> float:
    return seconds_for(request.iteration_limit, _bytes_per_drop(config, request))


_for_the_precoder = partial(
    Method,
    bytes_per_drop=_bytes_per_drop,
    seconds_per_drop=_seconds_per_drop,
    any_objective=False,
    only_precoder=True,
)
ZF = _for_the_precoder(partial(_linear, precoding.zero_forcing))
MMSE = _for_the_precoder(partial(_linear, precoding.regularised))
MRT = _for_the_precoder(partial(_linear, precoding.maximum_ratio))
WMMSE = _for_the_precoder(_wmmse)
RANDOM = _for_the_precoder(_random)
