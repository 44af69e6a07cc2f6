"""One batch from channels to result: start, method, and the final scoring in float64."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.model.knowledge.known import is_estimated, known_channels
from torchfsim.model.mobility.layouts import layout_set, start_layout, with_any_travel
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import BY_SUBCARRIER, Channels
from torchfsim.model.scenario.drops import with_far_feed
from torchfsim.plugins import registry
from torchfsim.records import join, take
from torchfsim.solvers.measured import with_measured_precoder
from torchfsim.solvers.own_method import run_plugin_method
from torchfsim.solvers.portfolio import Preparation
from torchfsim.solvers.problem import Observer, Outcome, Problem, State, Step
from torchfsim.solvers.result import Result, joined
from torchfsim.solvers.scoring import scored
from torchfsim.solvers.simpler import as_optimised, idealised, realised, rescored
from torchfsim.solvers.starts.own import resolved
from torchfsim.solvers.starts.searched import searched_start
from torchfsim.solvers.starts.state import (
    Design,
    Init,
    RegisteredStart,
    by_design,
    given_points,
    starting_state,
)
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
    if channels.gains is not None and channels.gains.dim() > 3:
        raise InputError("gains must be [B, K, P]; their change over the band comes from delays")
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
    if given and config.surface.position_error_m:
        warn(f"surface.position_error_m does not change the given {' and '.join(given)}")
    if given and layout_set(config).moves:
        raise InputError(
            f"{' and '.join(given)}: a given matrix does not depend on the atoms' positions, so "
            f"surface.mobility = {config.surface.mobility} cannot move the atoms that it "
            "describes. Set surface.mobility = fixed, or give plane waves (directions and gains)"
        )


def _aimed(config: Config, margin: float) -> Config:
    """Return the settings for each drop's solver, whose rates are those before the pilots' cost."""
    changes: dict[str, Any] = {}
    if config.system.min_rate and (margin or config.data_share < 1):
        least = min((config.system.min_rate + margin) / config.data_share, 1000)
        changes |= {"system.min_rate": least, "solver.rate_margin": 0}
    if config.solver.shared and config.surface.max_travel_m:  # Atoms leave the shared layout.
        changes["solver.shared"] = None
    return config.replace(changes) if changes else config


def rest_of(
    config: Config, init: Init, prepared: Preparation, device: torch.device
) -> Tensor | None:
    """Return the shared layout, or else that of ``init``. With None, it is ``solver.start``."""
    if config.solver.shared and prepared.portfolio:
        return prepared.portfolio.points.to(device)
    points = given_points(config, init, device)
    return None if points is None else layout_set(with_any_travel(config), device).project(points)


def problems(
    config: Config, channels: Channels, prepared: Preparation, init: Init = None
) -> tuple[Problem, Problem, Channels, Init]:
    """Return the true problem, the one that the base station knows, its channels, and its start."""
    given = channels
    channels = with_far_feed(config, given.to(dtype=torch.float64), config.run.seed)
    # A bad drop is zeroed and keeps its row, so the others see the same arithmetic.
    channels = seen = channels.non_finite_zeroed()
    rest = rest_of(config, init, prepared, channels.device)
    if is_estimated(config):
        points = start_layout(config, channels.device) if rest is None else rest
        seen = known_channels(config, channels, points)
    if isinstance(init, RegisteredStart):
        init = resolved(init, config, seen, given.finite())
        rest = rest_of(config, init, prepared, channels.device)
    if not channels.has_surface:  # The atoms reach no user, so there is only the precoder to find.
        config = config.replace({"solver.order": "B"})
    truth = known = replace(Problem.of(_aimed(config, 0), channels, prepared), rest=rest)
    if seen is not channels or config.solver.rate_margin:
        aimed = _aimed(config, config.solver.rate_margin)
        known = replace(Problem.of(aimed, seen, prepared), rest=rest)
    return truth, known, seen, init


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
    truth, known, seen, init = problems(config, channels, prepared, init)
    if config.surface.max_travel_m is not None and len(truth.rest_points) > 1:
        assert isinstance(init, Design)  # Each drop has a feasible set of its own.
        alone = (slice(drop, drop + 1) for drop in range(len(channels)))
        parts = [
            _solved(
                truth.take(rows),
                known.take(rows),
                finite[rows],
                take(init, rows),
                None,
                seen=seen[rows],
            )
            for rows in alone
        ]
        return _replayed(truth, joined(parts), observer)
    if outcome and not prepared.one_design_each:
        return _replayed(truth, _solved(truth, known, finite, init, None, outcome), observer)
    if not prepared.one_design_each:
        return _solved(truth, known, finite, init, observer, seen=seen)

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
    seen: Channels | None = None,
) -> Result:
    """Run the method on the ``known`` problem. A user's method gets the channels ``seen``."""
    if plugin := registry.plugin("method", truth.config.solver.method):
        assert seen is not None
        outcome = run_plugin_method(plugin, known, seen, _start(known, init), finite, observer)
    else:
        method = registry.load(registry.METHODS[truth.config.solver.method])
        optimised = as_optimised(known)
        problem = idealised(optimised)
        outcome = outcome or method(problem, _start(problem, init), observer)
        if problem is not optimised:
            outcome = realised(optimised, outcome)
        if optimised is not known:
            outcome = rescored(known, outcome)
    believed = None
    if truth.config.system.precoder_csi == "measured":
        outcome, believed = with_measured_precoder(truth, known, outcome)
    return scored(truth, known, outcome, finite, believed)
