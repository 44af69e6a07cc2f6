"""Judging a network on the validation drops, beside the methods that need no training.

Those *rivals* are ``search``, the start from the layout search with no further iteration, and
``joint``, the full solver from a random start. A *scenario* is a config with its validation drops.
"""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfsim.config import Config, dotted
from torchfsim.errors import FsimWarning
from torchfsim.runs.solving import solve
from torchfsim.support import PLAIN_SUM_RATE

from .drops import Drops
from .learner import Learner

# The rivals of a trained start, by the name of their TensorBoard run
RIVALS: dict[str, dict[str, Any]] = {
    "search": {"solver.init": "search", "solver.iterations": 0},
    "joint": {"solver.init": "random", "solver.iterations": None},
}


def for_sum_rate(config: Config) -> Config:
    """Return the config in which ``joint`` maximises the sum rate, trusting the known channels."""
    solver = {"solver.csi": "trusted", "solver.rate_margin": 0, "solver.method": "joint"}
    return config.replace(PLAIN_SUM_RATE | solver)


def labels(configs: list[Config]) -> list[str]:
    """Return a name for each scenario, from the settings in which they differ."""
    settings = [dotted(config.model_dump()) for config in configs]
    differing = [key for key in settings[0] if len({each.get(key) for each in settings}) > 1]
    names = []
    for number, each in enumerate(settings, 1):
        parts = [f"{key.partition('.')[2]}={each.get(key)}" for key in differing]
        names.append(f"{number}: {', '.join(parts)}")
    return names


@dataclass(frozen=True, eq=False)
class Validation:
    """A network's results in each scenario, on the CPU. They are NaN for a drop that failed."""

    losses: list[Tensor]
    rates: list[Tensor]
    seconds_per_drop: float  # of the network, the precoder and the scoring

    @staticmethod
    def of(learner: Learner, scenarios: list[Drops]) -> "Validation":
        losses = []
        rates = []
        seconds = 0.0
        with _frozen(learner.network):
            for drops in scenarios:
                size = learner.training.batch
                batches = [drops[first : first + size] for first in range(0, len(drops), size)]
                results = [_part(learner, batch) for batch in batches]
                batch_losses, batch_rates, batch_seconds = zip(*results, strict=True)
                losses.append(torch.cat(batch_losses))
                rates.append(torch.cat(batch_rates))
                seconds += sum(batch_seconds)
        return Validation(losses, rates, seconds / sum(map(len, scenarios)))

    @property
    def loss(self) -> float:
        return mean_of_means(self.losses)

    @property
    def rate(self) -> float:
        return mean_of_means(self.rates)

    @property
    def left_out(self) -> int:
        return int(torch.cat(self.losses).isnan().sum())


def mean_of_means(values: list[Tensor]) -> float:
    """Return the mean over the scenarios, each over its drops that are not NaN."""
    return math.fsum(float(each.nanmean()) for each in values) / len(values)


def _part(learner: Learner, drops: Drops) -> tuple[Tensor, Tensor, float]:
    """Return the losses and the rates, and the seconds until the design was scored."""
    began = time.perf_counter()
    start, scored = learner.scored(drops)
    rates = scored.sum_rate.detach().cpu()
    seconds = time.perf_counter() - began
    losses = learner.losses(drops, start, scored).detach().cpu()
    failed = ~(losses.isfinite() & rates.isfinite() & drops.usable.cpu())
    return losses.masked_fill(failed, torch.nan), rates.masked_fill(failed, torch.nan), seconds


@contextlib.contextmanager
def _frozen(network: torch.nn.Module) -> Iterator[None]:
    """Within, the weights get no gradient. Autograd stays on, since a network may use it."""
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    network.eval()
    network.requires_grad_(False)
    try:
        yield
    finally:
        for weight in trained:
            weight.requires_grad_()


def rival_results(
    name: str, scenarios: list[Drops], ours: Validation
) -> tuple[list[Tensor], float]:
    """Return a rival's rates on the drops that the network scored, and its seconds for a drop.

    The time leaves out the layout search, which all drops share.
    """
    rates = []
    seconds = 0.0
    for drops, our_rates in zip(scenarios, ours.rates, strict=True):
        changes = RIVALS[name] | {"solver.shared": None, "run.channels": None}
        config = for_sum_rate(drops.config).replace(changes)
        config = config.replace({"run.device": str(drops.true.device)})
        with warnings.catch_warnings(action="ignore", category=FsimWarning):
            if name == "search":
                solve(config, drops.true[:2])  # untimed: the layout search, and compiling
            began = time.perf_counter()
            found = solve(config, drops.true).sum_rate.cpu()
        seconds += time.perf_counter() - began
        rates.append(found.masked_fill(our_rates.isnan(), torch.nan))
    return rates, seconds / sum(map(len, scenarios))
