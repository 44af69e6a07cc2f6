"""Where the drops for training and validation come from.

A *drop* is one draw of the channels, and a *scenario* is one of the training's configs. Drops are
either drawn fresh, or taken from the stored run ``train.runs``. A stored drop's *signature* is a
hash of its channels, by which a later solve can warn that the network was trained on it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.formats.checkpoints import trained_settings
from torchfsim.files.formats.config_files import differences
from torchfsim.model.knowledge.known import is_estimated, known_channels
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario.channels import AXES, Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.model.scenario.own_model import ignores_seed
from torchfsim.randomness import uniform
from torchfsim.records import take
from torchfsim.runs.inputs import check_source
from torchfsim.runs.storage.dataset import RunDataset
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.checks import check_channels
from torchfsim.solvers.starts.seen_drops import signatures
from torchfsim.solvers.starts.state import Design
from torchfsim.solvers.user_designs import with_valid_copies

from .settings import Training

# Added to run.seed. No setting reaches these seeds, so no solve ever meets a fresh drop.
TRAINING_SEEDS = 2**63
VALIDATION_SEEDS = 2**64
_HELD_OUT = 5  # at most one in so many stored drops is kept for validation


@dataclass(frozen=True, eq=False)
class Drops:
    """A batch of drops of one scenario.

    Attributes:
        true: Their channels.
        known: The channels as the base station knows them. Without an estimate, this is ``true``.
        usable: [B]. A drop that is not usable holds a copy of one that is, and must not count.
        solved: The stored designs, if the loss imitates them.
    """

    config: Config
    true: Channels
    known: Channels
    usable: Tensor
    solved: Design | None = None

    @staticmethod
    def of(config: Config, channels: Channels, solved: Design | None = None) -> "Drops":
        drops = Drops(config, channels, channels, channels.finite(), solved)
        drops = drops.only(drops.usable)
        if not is_estimated(config):
            return drops
        known = known_channels(config, drops.true, start_layout(config, channels.device))
        return replace(drops, known=known)

    def __len__(self) -> int:
        return len(self.usable)

    def __getitem__(self, rows: slice) -> Self:
        true = self.true[rows]
        known = true if self.known is self.true else self.known[rows]
        solved = self.solved and take(self.solved, rows)
        return replace(self, true=true, known=known, usable=self.usable[rows], solved=solved)

    def only(self, usable: Tensor) -> Self:
        """Return the same batch, with the drops outside the mask ``usable`` [B] made unusable."""
        usable = usable & self.usable
        true = with_valid_copies(self.true, usable)
        known = true if self.known is self.true else with_valid_copies(self.known, usable)
        solved = self.solved and with_valid_copies(self.solved, usable)
        return replace(self, true=true, known=known, usable=usable, solved=solved)


class FreshDrops:
    """New drops at every step, as a function of the step alone."""

    def __init__(self, configs: list[Config], training: Training, device: torch.device) -> None:
        self._configs = configs
        self._training = training
        self._device = device
        self.signatures = torch.zeros(0, dtype=torch.long)  # no solve meets these drops
        for config in configs:
            if config.run.channels:
                raise InputError(
                    "to train on a channels file, solve it and set train.runs to that run"
                )
            check_source(config)
            if ignores_seed(config):
                warn(
                    f"channel.model = {config.channel.model} gives the same drops for any seed, so "
                    "training, validation and later solves share them, which flatters the network; "
                    "solve a part of them into a run, and set train.runs to that"
                )

    def batch(self, step: int) -> Drops:
        """The scenarios take turns."""
        config = self._configs[step % len(self._configs)]
        size = self._training.batch
        return self._drawn(config, TRAINING_SEEDS, first=step * size, count=size)

    def validation(self) -> list[Drops]:
        count = self._training.validation_drops
        return [
            self._drawn(config, VALIDATION_SEEDS, first=0, count=count) for config in self._configs
        ]

    def _drawn(self, config: Config, seeds: int, first: int, count: int) -> Drops:
        seed = seeds + config.run.seed
        channels = draw_channels(config, count, seed=seed, first=first, device=self._device)
        return Drops.of(config, channels)


class StoredDrops:
    """A run's solved drops. The last ones are held out for validation."""

    def __init__(self, configs: list[Config], training: Training, device: torch.device) -> None:
        assert training.runs
        self._configs = configs
        self._training = training
        dataset = RunDataset(training.runs)
        theirs = trained_settings(dataset.config)
        mismatches = [differences(theirs, trained_settings(config)) for config in configs]
        if all(mismatches):
            raise InputError(
                f"the run {training.runs} is of another scenario: {mismatches[0]}. "
                "Pass its config.toml as CONFIG"
            )
        # The first so many drops are for training.
        self._count = len(dataset) - min(training.validation_drops, len(dataset) // _HELD_OUT)
        if self._count == len(dataset):
            raise InputError(
                f"the run {training.runs} has under {_HELD_OUT} solved drops, too few to train on"
            )
        arrays = dataset.arrays
        stored: dict[str, Any] = {name: arrays[name] for name in AXES if name in arrays}
        store = Store.open(training.runs)
        band = store.channels(next(store.spans())).frequencies_hz
        channels = Channels(**stored, frequencies_hz=band)
        for config in configs:
            check_channels(config, channels)
        self.signatures = signatures(channels)
        self._channels = channels.to(device)
        self._solved = None
        if training.regression:
            self._solved = Design(arrays["phases"], arrays["positions"]).to(device)

    def batch(self, step: int) -> Drops:
        """The scenarios take turns. A drop gets new noise and errors each time it is chosen."""
        config = self._configs[step % len(self._configs)]
        size = self._training.batch
        index = torch.full((1,), step, device=self._channels.device)
        rows = (uniform(config.run.seed, "batch", index, size)[0] * self._count).long()
        # Noise and errors depend on a drop's index, so each batch gets indices of its own.
        channels = take(self._channels, rows).replace(first=step * size)
        return Drops.of(config, channels, self._solved and take(self._solved, rows))

    def validation(self) -> list[Drops]:
        rows = slice(self._count, None)
        solved = self._solved and take(self._solved, rows)
        return [Drops.of(config, self._channels[rows], solved) for config in self._configs]
