"""From a method's outcome to a ``Result``: the true rates, each drop's status, and the bounds."""

import math

import torch
from torch import Tensor

from torchfsim.algebra import TURN, power, tiny
from torchfsim.model import hardware_errors
from torchfsim.model.band import AnyStack, Band, narrowband
from torchfsim.model.bounds import sum_rate as bounds
from torchfsim.model.building import paper_chain
from torchfsim.model.knowledge.known import is_estimated
from torchfsim.model.mobility.layouts import layout_set, with_any_travel
from torchfsim.model.scenario import geometry
from torchfsim.records import broadcast, pick
from torchfsim.solvers.outcome import Outcome
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.result import Result
from torchfsim.solvers.status import Status


def _bounds(problem: Problem, stack: AnyStack, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest gain of a layer, the bound for this layout, and that for any, each [B].

    The proofs need a plain cascade and scalar receivers, and the last one plane waves too.
    """
    config, channels, weights = problem.config, problem.users_channels(), problem.weights
    unproven = torch.full_like(weights[:, 0], torch.nan)
    if isinstance(problem.system, Band):
        return problem.system.largest_gain(points, channels), unproven, unproven
    stack = narrowband(stack)
    rows = problem.receivers.rows
    direct = None if stack.direct is None else stack.direct[:, :rows]
    stack = stack.replace(users=stack.users[:, :rows], direct=direct)
    spectra = bounds.Spectra.of(stack)
    gain = torch.nn.functional.pad(spectra.hops[..., 0], (0, 1)).amax(1)
    gain = gain.maximum(spectra.feed[:, 0] * paper_chain(config).feed.diffracts(channels))
    if not (stack.plain and problem.receivers.scalar):
        return gain, unproven, unproven
    here = bounds.layout_bound(stack, spectra, weights)
    if not layout_set(with_any_travel(config), problem.device).moves:
        return gain, here, here
    if channels.distances is not None:
        return gain, here, unproven
    return gain, here, bounds.any_layout_bound(with_any_travel(config), channels, weights)


def _backfilled(history: Tensor) -> Tensor:
    """Replace NaN, from before a drop meets its constraints, by the drop's first value."""
    first = history.isnan().long().argmin(1, keepdim=True)
    return history.where(~history.isnan(), history.gather(1, first))


def _estimation_error(problem: Problem, known: Problem, points: Tensor) -> Tensor:
    """Return the NMSE [B] of the users' channel from the last layer's ``points``.

    Without a surface, it is that of the direct link.
    """
    channels = []
    for each in (problem, known):
        stack = each.stack(points)
        matrix = stack.users if problem.channels.has_surface else stack.direct
        assert matrix is not None
        rows = broadcast(matrix, len(problem))[..., : problem.receivers.rows, :]
        channels.append(rows.flatten(1))
    return power(channels[1] - channels[0]).sum(1) / tiny(power(channels[0]).sum(1))


def scored(
    problem: Problem, known: Problem, outcome: Outcome, finite: Tensor, believed: Tensor | None
) -> Result:
    """Score a design for the ``known`` channels on the true ones, as the hardware builds it.

    ``believed`` is the H that the precoder is for, unless that follows from ``known``.
    """
    config, state, drops = problem.config, outcome.state, len(problem)
    points, built = hardware_errors.as_built(config, problem.index, state.points, state.phases)
    stack = problem.stack(points)
    channel, objective = stack.channel(built), problem.objective
    signals = predicted = objective.signals(channel, state.precoder, state.points)
    value, short = objective.reported(signals)
    cause = torch.full_like(outcome.status, Status.OUTAGE)
    exact = points is state.points and built is state.phases and not is_estimated(config)
    if believed is None and not exact:
        believed = known.stack(state.points).channel(state.phases)
    if believed is not None:
        predicted = objective.signals(believed, state.precoder, state.points)
        # The budget is not the cause if it seemed enough, or if the error outweighs the noise.
        seemed_met = ~objective.reported(predicted)[1]
        error = power((channel - believed) @ state.precoder).sum(-1).flatten(1).amax(1)
        cause = cause.masked_fill(seemed_met | (error > 1), Status.MISSED_TARGET)
    share, history = config.data_share, _backfilled(objective.unit.shown(outcome.history))
    if objective.scales_with_rates:  # A user's objective has seen the net rates itself.
        value, history = share * value, share * history
    history = history.where(~history.isnan() | short[:, None], value[:, None])  # it missed a margin
    sum_rate, estimated = (share * (x.rates * problem.weights).sum(1) for x in (signals, predicted))
    status = cause.where(short & (outcome.status <= Status.ITERATION_LIMIT), outcome.status)
    valid = (sum_rate + state.score + value).isfinite() | (status == Status.INFEASIBLE)
    valid &= power(channel).flatten(1).sum(1).isfinite()
    status = status.where(valid, Status.FAILED_NUMERICS)
    status = torch.where(finite, status, Status.FAILED_CHANNEL)
    layer_gain, layout_bound, upper_bound = _bounds(problem, stack, points)

    def if_ok(value: Tensor) -> Tensor:
        valid = (status <= Status.ITERATION_LIMIT) | (status == cause)
        return pick(valid, value, torch.full_like(value, torch.nan))

    phases, positions = state.phases.remainder(TURN), geometry.to_positions(config, state.points)
    pilots, rest = config.channel.pilot_patterns, None
    if config.surface.max_travel_m is not None:
        rest = broadcast(geometry.to_positions(config, problem.feasible_set.rest), drops)
    gains = outcome.block_gains
    return Result(
        sum_rate=if_ok(sum_rate),
        user_rates=if_ok(share * signals.rates),
        positions=broadcast(positions, drops),  # a view, if shared
        phases=torch.where(phases < TURN - 1e-12, phases, 0),
        precoder=state.precoder * math.sqrt(config.system.power_w),
        history=if_ok(history),
        status=status,
        iterations=outcome.iterations,
        estimated_sum_rate=if_ok(estimated),
        objective=value.masked_fill(status > Status.ITERATION_LIMIT, torch.nan),
        layer_gain=broadcast(layer_gain, drops).contiguous(),
        layout_bound=if_ok(share * layout_bound),
        upper_bound=if_ok(share * upper_bound),
        rejected_steps=outcome.rejected_steps,  # type: ignore[arg-type]
        estimation_error=if_ok(_estimation_error(problem, known, state.points)) if pilots else None,
        phase_errors=hardware_errors.phase_errors(config, problem.index),
        position_errors=hardware_errors.position_errors(config, problem.index),
        rest_positions=rest,
        block_gains=None if gains is None else if_ok(share * gains),
    )
