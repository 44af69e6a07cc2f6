"""From a method's outcome to a ``Result``: the true rates, each drop's status, and the bounds."""

import math

import torch
from torch import Tensor

from torchfsim.algebra import TURN, power
from torchfsim.model.band import AnyStack, Band, narrowband
from torchfsim.model.bounds import sum_rate as bounds
from torchfsim.model.building import paper_chain
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario import geometry
from torchfsim.records import broadcast, pick
from torchfsim.solvers.problem import Outcome, Problem, Status
from torchfsim.solvers.result import Result
from torchfsim.solvers.simpler import users_alone


def _bounds(problem: Problem, stack: AnyStack, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest gain of a layer, the bound for this layout, and that for any, each [B].

    The proofs need a plain cascade and scalar receivers, and the last one plane waves too.
    """
    config, channels, weights = problem.config, users_alone(problem), problem.weights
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
    if not layout_set(config, problem.device, torch.float64).moves:
        return gain, here, here
    if channels.distances is not None:
        return gain, here, unproven
    return gain, here, bounds.any_layout_bound(config, channels, weights)


def _backfilled(history: Tensor) -> Tensor:
    """Replace NaN, from before a drop meets its constraints, by the drop's first value."""
    first = history.isnan().long().argmin(1, keepdim=True)
    return history.where(~history.isnan(), history.gather(1, first))


def scored(problem: Problem, known: Problem, outcome: Outcome, finite: Tensor) -> Result:
    """Score a design that was made for the ``known`` channels on the true ones of ``problem``."""
    config, state, drops = problem.config, outcome.state, len(problem)
    stack = problem.stack(state.points)
    channel, objective = stack.channel(state.phases), problem.objective
    signals = predicted = objective.signals(channel, state.precoder, state.points)
    value, short = objective.reported(signals)
    cause = torch.full_like(outcome.status, Status.OUTAGE)
    if known is not problem:
        estimate = known.stack(state.points).channel(state.phases)
        predicted = objective.signals(estimate, state.precoder, state.points)
        # The budget is not the cause if it seemed enough, or if the error outweighs the noise.
        seemed_met = ~objective.reported(predicted)[1]
        error = power((channel - estimate) @ state.precoder).sum(-1).flatten(1).amax(1)
        cause = cause.masked_fill(seemed_met | (error > 1), Status.MISSED_TARGET)
    sum_rate, estimated = ((each.rates * problem.weights).sum(1) for each in (signals, predicted))
    status = cause.where(short & (outcome.status <= Status.ITERATION_LIMIT), outcome.status)
    valid = (sum_rate + state.score + value).isfinite() | (status == Status.INFEASIBLE)
    valid &= power(channel).flatten(1).sum(1).isfinite()
    status = status.where(valid, Status.FAILED_NUMERICS)
    status = torch.where(finite, status, Status.FAILED_CHANNEL)
    layer_gain, layout_bound, upper_bound = _bounds(problem, stack, state.points)

    def if_ok(value: Tensor) -> Tensor:
        valid = (status <= Status.ITERATION_LIMIT) | (status == cause)
        return pick(valid, value, torch.full_like(value, torch.nan))

    phases, positions = state.phases.remainder(TURN), geometry.to_positions(config, state.points)
    return Result(
        sum_rate=if_ok(sum_rate),
        user_rates=if_ok(signals.rates),
        positions=broadcast(positions, drops),  # a view, if shared
        phases=torch.where(phases < TURN - 1e-12, phases, 0),
        precoder=state.precoder * math.sqrt(config.system.power_w),
        history=if_ok(_backfilled(objective.unit.shown(outcome.history))),
        status=status,
        iterations=outcome.iterations,
        estimated_sum_rate=if_ok(estimated),
        objective=value.masked_fill(status > Status.ITERATION_LIMIT, torch.nan),
        layer_gain=broadcast(layer_gain, drops).contiguous(),
        layout_bound=if_ok(layout_bound),
        upper_bound=if_ok(upper_bound),
        rejected_steps=outcome.rejected_steps,  # type: ignore[arg-type]
    )
