"""What is computed once for a whole run, before its first drop. It is computed on the CPU."""

import contextlib
from collections.abc import Iterator

import torch

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.links.selection import reachable
from torchfsim.model.channels import Channels
from torchfsim.model.drops import draw_channels, estimate, with_far_feed
from torchfsim.model.mobility import Mobility
from torchfsim.solvers.ao.loop import refit_obstacle
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.shared import fit_shared, training_drops
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts import Init

_TRAINING_SEEDS = 2**66  # added to run.seed; no setting reaches these
_STRONGEST = 1e30  # the largest SNR whose gradient float32 can hold


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def prepare(config: Config, channels: Channels | None, init: Init) -> Portfolio | None:
    """The run's portfolio, if it has one. ``channels`` are all its drops, or None if drawn."""
    solver = config.solver
    if solver.method == "ao-refit" and (obstacle := refit_obstacle(config)):
        warn(f"ao-refit runs as ao here: {obstacle}")
    guided = init is None and not _feed_differs(config, channels) and layouts.applies(config)
    searches = guided and solver.method == "joint" and solver.iterations != 0
    with threads(1):  # their number would change the rounding, and with it the layout
        if not solver.shared:
            return layouts.search_layouts(config) if searches else None
        shared = fit_shared(_training(config, channels), init, guided)
        if searches and "T" in solver.blocks and config.surface.layers > 1:
            return layouts.search_layouts(config, shared.points)
        return shared


def fitted_on(config: Config, given: int | None) -> str:
    """Which drops a shared design is fitted on, if ``given`` drops came from the user."""
    count = training_drops(config)
    if given is None:
        return f"{count} drawn drops, none of which is scored"
    return f"the first {min(count, given)} of the {given} given drops, which are scored too"


def _training(config: Config, channels: Channels | None) -> Problem:
    count = training_drops(config)
    if channels is None:
        channels = draw_channels(config, count, seed=_TRAINING_SEEDS + config.run.seed)
    channels = with_far_feed(config, channels[:count].to("cpu", torch.float64), config.run.seed)
    problem = Problem.of(config, estimate(config, channels))
    # One bad drop would spoil the gradient of all.
    rows = reachable(problem.stack(Mobility(config, problem.device, torch.float64).start()))
    sound = channels.finite() & (power(rows).sum((1, 2)) < _STRONGEST)
    if not sound.any():
        raise InputError(f"solver.shared: none of the first {count} drops has a usable channel")
    return problem.take(sound.nonzero()[:, 0])


def _feed_differs(config: Config, channels: Channels | None) -> bool:
    """Whether the channels bring a feed that the settings do not describe, or need none."""
    if channels is None:
        return False
    waves = channels.feed_gains is not None and config.channel.link != "far"
    return waves or channels.feed is not None or not channels.has_surface
