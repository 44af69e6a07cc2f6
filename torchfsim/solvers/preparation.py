"""What is computed once for a whole run, before its first drop."""

import contextlib
from collections.abc import Iterator

import torch

from torchfsim.config import Config
from torchfsim.model.channels import Channels
from torchfsim.solvers.joint import pilot
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.starts import Init


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Small tensors gain nothing from threads, whose number would change the rounding."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def prepare(config: Config, channels: Channels | None, init: Init) -> Portfolio | None:
    """The run's portfolio, if it has one. ``channels`` are all its drops, or None if drawn."""
    solver = config.solver
    if solver.method != "joint" or init is not None or solver.iterations == 0:
        return None
    if _feed_differs(config, channels) or not pilot.applies(config):
        return None
    with one_thread():
        return pilot.search_layouts(config)


def _feed_differs(config: Config, channels: Channels | None) -> bool:
    """Whether the channels bring a feed that the settings do not describe."""
    if channels is None:
        return False
    waves = channels.feed_gains is not None and config.channel.link != "far"
    return waves or channels.feed is not None
