"""One batch from channels to result: start, method, and the final scoring in float64."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim import registry
from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.links.precoding import fitted
from torchfsim.model import bounds, geometry
from torchfsim.model.channels import Channels
from torchfsim.model.drops import estimate, with_far_feed
from torchfsim.model.mobility import Mobility
from torchfsim.model.propagation import TURN, cascade
from torchfsim.model.rates import user_rates
from torchfsim.objectives.sum_rate import SumRate
from torchfsim.records import broadcast, join, pick, take
from torchfsim.solvers.plugin_method import run_plugin_method
from torchfsim.solvers.portfolio import Portfolio, Preparation
from torchfsim.solvers.problem import Observer, Outcome, Problem, State, Status, Step, ending_at
from torchfsim.solvers.result import Result
from torchfsim.solvers.robust import is_robust
from torchfsim.solvers.starts import Init, by_design, starting_state


def check_channels(config: Config, channels: Channels) -> None:
    """Refuse channels that do not fit the settings."""
    channels.check_shapes(config)
    given = ["feed"] * (channels.feed is not None)
    if channels.user_channel is not None and config.channel.scattering != "frozen":
        given.append("user_channel")
    if config.channel.link == "wired" and channels.tensors().keys() & {"feed", "feed_gains"}:
        raise InputError("channel.link = wired has no feed, but the channels bring one")
    if not channels.has_surface and config.solver.shared:
        raise InputError("solver.shared needs a surface, and the channels have only a direct link")
    if not channels.has_surface and "B" not in config.solver.order:
        raise InputError("the channels have only a direct link, so solver.order needs B")
    if given and Mobility(config, torch.device("cpu"), torch.float64).moves:
        raise InputError(
            f"{' and '.join(given)}: a given matrix does not depend on the atoms' positions, so "
            f"surface.mobility = {config.surface.mobility} cannot move the atoms "
            "that it describes. "
            "Set surface.mobility = fixed, or give plane waves (directions and gains)"
        )


def problems(
    config: Config, channels: Channels, portfolio: Portfolio | None, work: int | None = None
) -> tuple[Problem, Problem, Channels]:
    """The true problem, the one that the base station knows, and the latter's channels."""
    channels = with_far_feed(config, channels.to(dtype=torch.float64), config.run.seed)
    if not channels.has_surface:  # The atoms reach no user, so there is only the precoder to find.
        config = config.replace({"solver.order": "B"})
    # A bad drop becomes a silent one and keeps its row, so the others see the same arithmetic.
    channels = channels.replace(**{k: v.nan_to_num(0, 0, 0) for k, v in channels.tensors().items()})
    truth, seen = Problem.of(config, channels, portfolio, work), estimate(config, channels)
    known = Problem.of(config, seen, portfolio, work) if config.channel.estimation_nmse else truth
    return truth, known, seen


def unrounded(problem: Problem) -> Problem:
    """What the method gets: under ``quantise = round``, the problem without the phase levels."""
    config = problem.config
    if config.surface.phase_bits and config.solver.quantise == "round":
        return replace(problem, config=config.replace({"surface.phase_bits": 0}))
    return problem


@torch.no_grad()
def solve_batch(
    config: Config,
    channels: Channels,
    init: Init = None,
    prepared: Preparation | None = None,
    observer: Observer | None = None,
) -> Result:
    """Solve all of ``channels`` at once, on their device."""
    prepared, finite = prepared or Preparation(), channels.finite()
    truth, known, seen = problems(config, channels, prepared.portfolio, prepared.work)
    if plugin := registry.plugin("method", config.solver.method):
        outcome = run_plugin_method(plugin, known, seen, starting_state(known, init), finite)
        return _scored(truth, known, outcome, finite)
    if not prepared.one_design_each:
        return _solved(truth, known, finite, init, observer)

    # Solved apart, the drops of a design share all its matrices, which halves the time.
    groups, parts = by_design(known), []
    for rows, design in groups:
        part = replace(truth.take(rows), portfolio=design)
        its = part if known is truth else replace(known.take(rows), portfolio=design)
        parts.append(_solved(part, its, finite[rows], init, observer if len(groups) == 1 else None))
    if len(groups) == 1:
        return parts[0]
    result = take(join(parts), torch.cat([rows for rows, _ in groups]).argsort())
    if observer:  # It hears of the whole batch at the end, since each group is only a part.
        points, steps = geometry.to_points(config, result.positions), result.history.shape[1] - 1
        for step, score in enumerate(truth.objective.shown(result.history).unbind(1)):
            observer(Step(step, steps, score, points, result.phases))
    return result


def _solved(
    truth: Problem, known: Problem, finite: Tensor, init: Init, observer: Observer | None
) -> Result:
    method, problem = registry.load(registry.METHODS[truth.config.solver.method]), unrounded(known)
    outcome = method(problem, starting_state(problem, init), observer)
    return _scored(truth, known, outcome if problem is known else _rounded(known, outcome), finite)


def _rounded(problem: Problem, outcome: Outcome) -> Outcome:
    """The continuous answer with its phases rounded and its precoder fitted again."""
    points, phases = outcome.state.points, problem.snap(outcome.state.phases)
    channel, precoder = cascade(problem.stack(points), phases), outcome.state.precoder
    if problem.objective.linear and not is_robust(problem.config):
        precoder = fitted(channel, precoder, problem.weights, problem.per_antenna)
        rate = problem.score(channel, precoder)
    else:
        only = {"solver.order": "B", "solver.shared": None, "solver.iterations": None}
        still = replace(problem, config=problem.config.replace(only), portfolio=None)
        start = State(points, phases, precoder, problem.score(channel, precoder))
        found = registry.load(registry.METHODS["joint"])(still, start, None)
        precoder, rate = found.state.precoder, found.state.score
    history = ending_at(outcome.history, rate)
    return replace(outcome, state=State(points, phases, precoder, rate), history=history)


def _scored(problem: Problem, known: Problem, outcome: Outcome, finite: Tensor) -> Result:
    config, state, drops = problem.config, outcome.state, len(problem)
    stack = problem.stack(state.points)
    channel, objective = cascade(stack, state.phases), problem.objective
    rates = user_rates(channel, state.precoder, 1.0)
    estimated = sum_rate = (rates * problem.weights).sum(1)
    value, short = objective.reported(channel, state.precoder)
    cause = torch.full_like(outcome.status, Status.OUTAGE)
    if known is not problem:
        believed = cascade(known.stack(state.points), state.phases)
        estimated = SumRate(problem.weights).score(believed, state.precoder)
        # The budget is not the cause if it seemed enough, or if the error outweighs the noise.
        seemed_met = ~objective.reported(believed, state.precoder)[1]
        drowned = power((channel - believed) @ state.precoder).sum(2).amax(1) > 1
        cause = cause.masked_fill(seemed_met | drowned, Status.MISSED_TARGET)
    status = cause.where(short & (outcome.status <= Status.ITERATION_LIMIT), outcome.status)
    sound = (sum_rate + state.score + value).isfinite() | (status == Status.INFEASIBLE)
    status = status.where(sound, Status.FAILED_NUMERICS)
    status = torch.where(finite, status, Status.FAILED_CHANNEL)

    spectra = bounds.Spectra.of(stack)
    given = problem.channels.feed is not None or problem.channels.feed_gains is not None
    diffracted = not given and config.channel.link == "near"
    gains = torch.nn.functional.pad(spectra.hops[..., 0], (0, 1)).amax(1)
    layout_bound = upper_bound = bounds.layout_bound(stack, spectra, problem.weights)
    if not stack.plain:  # their proof needs a plain cascade
        layout_bound = upper_bound = torch.full_like(sum_rate, torch.nan)
    elif Mobility(config, problem.device, torch.float64).moves:
        upper_bound = bounds.any_layout_bound(config, problem.channels, problem.weights)

    def if_ok(value: Tensor) -> Tensor:
        valid = (status <= Status.ITERATION_LIMIT) | (status == cause)
        return pick(valid, value, torch.full_like(value, torch.nan))

    phases = state.phases.remainder(TURN)
    return Result(
        sum_rate=if_ok(sum_rate),
        user_rates=if_ok(rates),
        positions=broadcast(
            geometry.to_positions(config, state.points), drops
        ),  # a view, if shared
        phases=torch.where(phases < TURN - 1e-12, phases, 0),
        precoder=state.precoder * math.sqrt(config.system.power_w),
        history=if_ok(objective.shown(outcome.history)),
        status=status,
        iterations=outcome.iterations,
        estimated_sum_rate=if_ok(estimated),
        objective=value.masked_fill(status > Status.ITERATION_LIMIT, torch.nan),
        layer_gain=broadcast(gains.maximum(spectra.feed[:, 0] * diffracted), drops).contiguous(),
        layout_bound=if_ok(layout_bound),
        upper_bound=if_ok(upper_bound),
        rejected_steps=outcome.rejected_steps,  # type: ignore[arg-type]
    )
