"""One batch from channels to result: start, method, and the final scoring in float64."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import BY_SUBCARRIER, Channels
from torchfsim.model.scenario.drops import estimate, with_far_feed
from torchfsim.plugins import registry
from torchfsim.records import join, take
from torchfsim.solvers.own_method import run_plugin_method
from torchfsim.solvers.portfolio import Preparation
from torchfsim.solvers.problem import Observer, Outcome, Problem, State, Step
from torchfsim.solvers.result import Result
from torchfsim.solvers.scoring import scored
from torchfsim.solvers.simpler import as_optimised, idealised, realised, rescored
from torchfsim.solvers.starts.own import resolved
from torchfsim.solvers.starts.searched import searched_start
from torchfsim.solvers.starts.state import Init, by_design, starting_state
from torchfsim.support import check_listeners, warn_of_unset_bandwidth


def _check_features(config: Config, channels: Channels) -> None:
    """Check that given channels hold what the settings would otherwise draw."""
    waves, channel = channels.directions is not None, config.channel
    if channel.wavefront == "spherical" and waves and channels.distances is None:
        raise InputError("channel.wavefront = spherical needs the distances of the given paths")
    if config.listeners and not channels.listeners:
        raise InputError(
            "listeners are only drawn with drawn users; give listener_gains, listener_channel or "
            "listener_direct with your own channels"
        )
    set_to_plane = channel.wavefront == "plane" and "wavefront" in channel.model_fields_set
    if channels.distances is not None and set_to_plane:
        warn("the given paths have distances, so they are spherical whatever channel.wavefront is")
    if not channels.frequencies_hz:
        warn_of_unset_bandwidth(config)
    banded = any(x.dim() == 4 for name, x in channels.tensors().items() if name in BY_SUBCARRIER)
    if config.system.subcarriers > 1 and channels.delays is None and not banded:
        warn("the channels have no delays and no axis of subcarriers, so their fading is flat")


def check_channels(config: Config, channels: Channels) -> None:
    """Refuse channels that do not fit the settings."""
    channels.check_shapes(config)
    _check_features(config, channels)
    check_listeners(config, channels.listeners)
    frozen = config.channel.scattering == "frozen"
    matrices = ["feed"] if frozen else ["feed", "user_channel", "listener_channel"]
    given = [name for name in matrices if name in channels.tensors()]
    if config.channel.link == "wired" and channels.tensors().keys() & {"feed", "feed_gains"}:
        raise InputError("channel.link = wired has no feed, but the channels bring one")
    if not channels.has_surface and config.solver.shared:
        raise InputError("solver.shared needs a surface, and the channels have only a direct link")
    if not channels.has_surface and "B" not in config.solver.order:
        raise InputError("the channels have only a direct link, so solver.order needs B")
    if given and layout_set(config).moves:
        raise InputError(
            f"{' and '.join(given)}: a given matrix does not depend on the atoms' positions, so "
            f"surface.mobility = {config.surface.mobility} cannot move the atoms that it "
            "describes. Set surface.mobility = fixed, or give plane waves (directions and gains)"
        )


def problems(
    config: Config, channels: Channels, prepared: Preparation
) -> tuple[Problem, Problem, Channels]:
    """Return the true problem, the one that the base station knows, and the latter's channels."""
    channels = with_far_feed(config, channels.to(dtype=torch.float64), config.run.seed)
    if not channels.has_surface:  # The atoms reach no user, so there is only the precoder to find.
        config = config.replace({"solver.order": "B"})
    # A bad drop is zeroed and keeps its row, so the others see the same arithmetic.
    channels = channels.non_finite_zeroed()
    truth, seen = Problem.of(config, channels, prepared), estimate(config, channels)
    known = Problem.of(config, seen, prepared) if config.channel.estimation_nmse else truth
    return truth, known, seen


@torch.no_grad()
def solve_batch(
    config: Config,
    channels: Channels,
    init: Init = None,
    prepared: Preparation | None = None,
    observer: Observer | None = None,
    outcome: Outcome | None = None,
) -> Result:
    """Solve all of ``channels`` at once, on their device. A known ``outcome`` is only scored."""
    prepared, finite = prepared or Preparation(), channels.finite()
    truth, known, seen = problems(config, channels, prepared)
    init = resolved(init, config, seen, finite)
    if plugin := registry.plugin("method", config.solver.method):
        start = _start(known, init)
        outcome = run_plugin_method(plugin, known, seen, start, finite, observer)
        return scored(truth, known, outcome, finite)
    if outcome and not prepared.one_design_each:
        return _replayed(truth, _solved(truth, known, finite, init, None, outcome), observer)
    if not prepared.one_design_each:
        return _solved(truth, known, finite, init, observer)

    # Solved apart, the drops of a design share all its matrices, which halves the time.
    groups, parts = by_design(known), []
    for rows, design in groups:
        part = replace(truth.take(rows), portfolio=design)
        known_part = part if known is truth else replace(known.take(rows), portfolio=design)
        part_observer = observer if len(groups) == 1 else None
        parts.append(_solved(part, known_part, finite[rows], init, part_observer))
    if len(groups) == 1:
        return parts[0]
    result = take(join(parts), torch.cat([rows for rows, _ in groups]).argsort())
    return _replayed(truth, result, observer)


def _replayed(truth: Problem, result: Result, observer: Observer | None) -> Result:
    """Return ``result`` after showing its history to an observer that could not follow it."""
    if observer:
        points = geometry.to_points(truth.config, result.positions)
        steps = result.history.shape[1] - 1
        for step, score in enumerate(truth.objective.unit.shown(result.history).unbind(1)):
            observer(Step(step, steps, score, points, result.phases))
    return result


def _start(problem: Problem, init: Init) -> State:
    start = starting_state(problem, init)
    return searched_start(problem, start) if problem.config.solver.init == "search" else start


def _solved(
    truth: Problem,
    known: Problem,
    finite: Tensor,
    init: Init,
    observer: Observer | None,
    outcome: Outcome | None = None,
) -> Result:
    method = registry.load(registry.METHODS[truth.config.solver.method])
    optimised = as_optimised(known)
    problem = idealised(optimised)
    outcome = outcome or method(problem, _start(problem, init), observer)
    if problem is not optimised:
        outcome = realised(optimised, outcome)
    if optimised is not known:
        outcome = rescored(known, outcome)
    return scored(truth, known, outcome, finite)
