"""From a method's outcome to a ``Result``: the true rates, each drop's status, and the bounds.

``problem`` has the true channels of B drops, and ``known`` the base station's estimate. Power and
noise are 1 in both. ``data_share`` is the share of the symbols that the pilots leave for data.
*Listeners* are receivers that are not served, whose rows follow the users'.
"""

import math
from dataclasses import dataclass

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
from torchfsim.model.stack import StackMatrices
from torchfsim.objectives.base import Signals
from torchfsim.records import broadcast, pick
from torchfsim.solvers.outcome import Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.result import Result
from torchfsim.solvers.status import Status


def _bounds(problem: Problem, stack: AnyStack, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest gain of a layer, the bound for this layout, and that for any, each [B].

    The proofs need a stack without reflections, one antenna a user and one frequency. That for any
    layout needs plane waves too. A bound without a proof is NaN.
    """
    channels = problem.users_channels()
    unproven = torch.full_like(problem.weights[:, 0], torch.nan)
    if isinstance(problem.system, Band):
        return problem.system.largest_gain(points, channels), unproven, unproven

    stack = _without_listeners(narrowband(stack), problem.receivers.rows)
    spectra = bounds.Spectra.of(stack)
    # A single layer has no hop to another, so a padded 0 gives the maximum an entry.
    layer_gain = torch.nn.functional.pad(spectra.hops[..., 0], (0, 1)).amax(1)
    if paper_chain(problem.config).feed.diffracts(channels):
        layer_gain = layer_gain.maximum(spectra.feed[:, 0])
    if not (stack.is_one_product and problem.receivers.scalar):
        return layer_gain, unproven, unproven

    on_this_layout = bounds.layout_bound(stack, spectra, problem.weights)
    unlimited = with_any_travel(problem.config)
    if not layout_set(unlimited, problem.device).moves:
        return layer_gain, on_this_layout, on_this_layout
    if channels.distances is not None:
        return layer_gain, on_this_layout, unproven
    return layer_gain, on_this_layout, bounds.any_layout_bound(unlimited, channels, problem.weights)


def _without_listeners(stack: StackMatrices, rows: int) -> StackMatrices:
    direct = None if stack.direct is None else stack.direct[:, :rows]
    return stack.replace(users=stack.users[:, :rows], direct=direct)


def _backfilled(history: Tensor) -> Tensor:
    """Replace NaN, from before a drop meets its constraints, by the drop's first value."""
    first = history.isnan().long().argmin(1, keepdim=True)
    return history.where(~history.isnan(), history.gather(1, first))


def _estimation_error(problem: Problem, known: Problem, points: Tensor) -> Tensor:
    """Return the NMSE [B] of the users' channel from the last layer's ``points``.

    Without a surface, it is that of the direct link.
    """

    def users_channel(each: Problem) -> Tensor:
        stack = each.stack(points)
        matrix = stack.users if problem.channels.has_surface else stack.direct
        assert matrix is not None
        return broadcast(matrix, len(problem))[..., : problem.receivers.rows, :].flatten(1)

    true = users_channel(problem)
    error = users_channel(known) - true
    return power(error).sum(1) / tiny(power(true).sum(1))


@dataclass(frozen=True, eq=False)
class _Reception:
    """What the users get from a design, and what the base station expected them to."""

    points: Tensor  # as the hardware sets them
    stack: AnyStack  # the true matrices there
    channel: Tensor  # the true H
    signals: Signals
    expected: Signals
    cause_of_shortfall: Tensor  # [B], the status of a drop that leaves a user short

    @staticmethod
    def of(problem: Problem, known: Problem, state: State, believed: Tensor | None) -> "_Reception":
        config = problem.config
        objective = problem.objective
        points, phases = hardware_errors.as_built(config, problem.index, state.points, state.phases)
        stack = problem.stack(points)
        channel = stack.channel(phases)
        signals = objective.signals(channel, state.precoder, state.points)
        outage = torch.full_like(problem.index, Status.OUTAGE)

        is_built_exactly = points is state.points and phases is state.phases
        if believed is None and is_built_exactly and not is_estimated(config):
            return _Reception(points, stack, channel, signals, signals, outage)
        if believed is None:
            believed = known.stack(state.points).channel(state.phases)
        expected = objective.signals(believed, state.precoder, state.points)
        # A shortfall is an outage, for lack of power, unless the power seemed enough or the error
        # outweighs the noise. It is then a missed target.
        _, seemed_short = objective.reported(expected)
        error_power = power((channel - believed) @ state.precoder).sum(-1).flatten(1).amax(1)
        cause = outage.masked_fill(~seemed_short | (error_power > 1), Status.MISSED_TARGET)
        return _Reception(points, stack, channel, signals, expected, cause)


def scored(
    problem: Problem, known: Problem, outcome: Outcome, finite: Tensor, believed: Tensor | None
) -> Result:
    """Score a design for the ``known`` channels on the true ones, as the hardware builds it.

    ``finite`` [B] marks the drops with finite channels. ``believed`` is the measured H that the
    precoder is for, or None if ``known`` predicts that H.
    """
    config = problem.config
    state = outcome.state
    drops = len(problem)
    data_share = config.data_share
    reception = _Reception.of(problem, known, state, believed)
    value, falls_short, history = _objective(problem, reception, outcome)
    sum_rate = data_share * (reception.signals.rates * problem.weights).sum(1)
    expected_rate = data_share * (reception.expected.rates * problem.weights).sum(1)
    status = _status(outcome, reception, falls_short, sum_rate + state.score + value, finite)
    has_rates = (status <= Status.ITERATION_LIMIT) | (status == reception.cause_of_shortfall)

    def unless_failed(values: Tensor) -> Tensor:
        return pick(has_rates, values, torch.full_like(values, torch.nan))

    layer_gain, layout_bound, upper_bound = _bounds(problem, reception.stack, reception.points)
    optional = {}
    if config.channel.pilot_patterns:
        error = _estimation_error(problem, known, state.points)
        optional["estimation_error"] = unless_failed(error)
    if config.surface.max_travel_m is not None:
        rest = geometry.to_positions(config, problem.feasible_set.rest)
        optional["rest_positions"] = broadcast(rest, drops)
    if outcome.block_gains is not None:
        optional["block_gains"] = unless_failed(data_share * outcome.block_gains)

    phases = state.phases.remainder(TURN)
    positions = geometry.to_positions(config, state.points)
    return Result(
        sum_rate=unless_failed(sum_rate),
        user_rates=unless_failed(data_share * reception.signals.rates),
        positions=broadcast(positions, drops),  # a view, if shared
        phases=torch.where(phases < TURN - 1e-12, phases, 0),
        precoder=state.precoder * math.sqrt(config.system.power_w),
        history=unless_failed(history),
        status=status,
        iterations=outcome.iterations,
        estimated_sum_rate=unless_failed(expected_rate),
        objective=value.masked_fill(status > Status.ITERATION_LIMIT, torch.nan),
        layer_gain=broadcast(layer_gain, drops).contiguous(),
        layout_bound=unless_failed(data_share * layout_bound),
        upper_bound=unless_failed(data_share * upper_bound),
        rejected_steps=outcome.rejected_steps,  # type: ignore[arg-type]
        phase_errors=hardware_errors.phase_errors(config, problem.index),
        position_errors=hardware_errors.position_errors(config, problem.index),
        **optional,
    )


def _objective(
    problem: Problem, reception: _Reception, outcome: Outcome
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the objective's value [B], whether a user falls short, and the value's history."""
    objective = problem.objective
    value, falls_short = objective.reported(reception.signals)
    history = _backfilled(objective.unit.shown(outcome.history))
    if objective.scales_with_rates:  # A registered objective gets the net rates instead.
        value = problem.config.data_share * value
        history = problem.config.data_share * history
    # A drop that met its rates, but never the margin on them, has no history.
    missed_only_margin = history.isnan() & ~falls_short[:, None]
    return value, falls_short, torch.where(missed_only_margin, value[:, None], history)


def _status(
    outcome: Outcome, reception: _Reception, falls_short: Tensor, figures: Tensor, finite: Tensor
) -> Tensor:
    """Return each drop's ``Status``. ``figures`` [B] is a sum that must be finite."""
    has_design = outcome.status <= Status.ITERATION_LIMIT
    status = torch.where(falls_short & has_design, reception.cause_of_shortfall, outcome.status)
    is_numerical = figures.isfinite() | (status == Status.INFEASIBLE)
    is_numerical &= power(reception.channel).flatten(1).sum(1).isfinite()
    status = status.where(is_numerical, Status.FAILED_NUMERICS)
    return status.where(finite, Status.FAILED_CHANNEL)
