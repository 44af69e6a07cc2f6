"""Where training and validation drops come from."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.files.formats.checkpoints import scenario
from torchfsim.files.formats.config_files import differences
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import AXES, Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.randomness import uniform
from torchfsim.solvers.problem import Problem

from .settings import Training

# Added to run.seed. No setting reaches these seeds, so no solve ever meets a training drop.
TRAINING_SEEDS, VALIDATION_SEEDS = 2**63, 2**64
_FEWER = 0.1  # share of the fresh drops in which some users are absent


class FreshDrops:
    """New drops at every step, as a function of the step alone."""

    def __init__(self, config: Config, training: Training, device: torch.device) -> None:
        self.config, self.size, self.device = config, training.batch, device
        self.validation = self._draw(VALIDATION_SEEDS, 0, training.validation_drops)

    def _draw(self, seeds: int, first: int, count: int) -> Problem:
        seed = seeds + self.config.run.seed
        channels = draw_channels(self.config, count, seed=seed, first=first, device=self.device)
        return Problem.of(self.config, channels).to(torch.float32)

    def batch(self, step: int) -> tuple[Problem, Tensor | None]:
        problem = self._draw(TRAINING_SEEDS, step * self.size, self.size)
        users, draw = self.config.system.users, problem.uniform("absent users", 2)
        fewer = 1 + (users - 1) * draw[:, 1:].sqrt()
        count = torch.where(draw[:, :1] < _FEWER, fewer, users).long()
        present = (torch.arange(users, device=self.device) < count).float()
        return replace(problem, channels=problem.channels.scaled(present[..., None])), None


class StoredDrops:
    """A run's solved drops, each with the channel H that its design gives. The last validate."""

    def __init__(self, config: Config, training: Training, device: torch.device) -> None:
        from torchfsim.runs.storage.dataset import RunDataset

        assert training.runs
        dataset = RunDataset(training.runs)
        if mismatch := differences(scenario(dataset.config), scenario(config)):
            raise InputError(
                f"the run {training.runs} is of another scenario: {mismatch}. "
                "Pass its config.toml as CONFIG"
            )
        held_out = min(training.validation_drops, len(dataset) // 5)
        if not held_out:
            raise InputError(
                f"the run {training.runs} has under 5 solved drops, too few to train on"
            )
        arrays = {name: value.to(device) for name, value in dataset.arrays.items()}
        channels = Channels(**{name: arrays[name] for name in AXES if name in arrays})  # type: ignore[arg-type]
        self.problem = Problem.of(config, channels).to(torch.float32)
        self.points = geometry.to_points(config, arrays["positions"]).float()
        self.phases = arrays["phases"].float()
        self.count, self.training, self.seed = len(dataset) - held_out, training, config.run.seed
        self.validation = self.problem.take(slice(self.count, None))

    def batch(self, step: int) -> tuple[Problem, Tensor | None]:
        index = torch.tensor([step], device=self.problem.device)
        rows = (uniform(self.seed, "batch", index, self.training.batch)[0] * self.count).long()
        problem = self.problem.take(rows)
        if not self.training.regression:
            return problem, None
        return problem, problem.stack(self.points[rows]).channel(self.phases[rows])
