"""The training loop, with validation, checkpoints and resuming."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from torchfsim.algebra import tiny
from torchfsim.config import Config, dotted
from torchfsim.devices import resolve_device
from torchfsim.errors import InputError
from torchfsim.files.disk import lock_folder
from torchfsim.files.formats.checkpoints import FEWER_USERS, read_checkpoint, save_network, scenario
from torchfsim.files.formats.config_files import differences
from torchfsim.kernels import switch
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.runs.execution.sizing import check_training
from torchfsim.search.stages import POINT_FLOOR
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup.preparation import SetupInputs, find_portfolio
from torchfsim.solvers.starts.network import Network
from torchfsim.solvers.starts.state import by_design
from torchfsim.support import check_trainable

from .data import FreshDrops, StoredDrops
from .losses import forward, gram_error
from .settings import Training

BEST, LAST = "best.safetensors", "last.safetensors"
_LAYOUT_RATE = 2e-3  # wavelengths per step
_SHARED_RATE = 30  # a design shared by all drops has no hidden layer to amplify its steps
_ROUNDS = 8  # of refocusing


def _start_from_layout_search(network: Network, drops: Problem) -> None:
    """Take the layout search's design that suits most ``drops``, since gradients find no layout."""
    unshared = drops.config.replace({"solver.shared": None})
    portfolio = find_portfolio(SetupInputs(unshared, drops.channels), for_a_search=True)
    if portfolio is not None:
        groups = by_design(drops, portfolio)
        design = max(groups, key=lambda group: len(group[0]))[1]
        network.begin_at(design.points, design.phases)


class Trainer:
    """A network with its optimiser. ``record`` is stored in every checkpoint."""

    def __init__(
        self, config: Config, training: Training, device: torch.device, command: str
    ) -> None:
        self.training, self.device = training, device
        self.mobility = layout_set(config, device, torch.float32)
        rate = training.learning_rate * (1 if training.width else _SHARED_RATE)
        self.rates = [rate, _LAYOUT_RATE]
        # Refocusing needs a digital precoder, and would make a shared design follow the drop.
        rounds = _ROUNDS if training.width and config.system.precoding == "digital" else 0
        network = Network(config, training.width, training.depth, rounds)
        network.initialise(config.run.seed)
        self._adopt(network)
        settings = dotted({"train": training}) | {"run.seed": config.run.seed}
        self.record: dict[str, Any] = {
            "command": command,
            "settings": settings,
            "step": 0,
            "seconds": 0.0,
            "validation_rate": None,
            "best_rate": None,
            FEWER_USERS: not training.runs,
        }

    def _adopt(self, network: Network) -> None:
        self.network = network.to(self.device)
        self.network.layout.requires_grad_(self.mobility.moves and not self.mobility.step)
        rest = [value for name, value in self.network.named_parameters() if name != "layout"]
        groups = [{"params": rest}, {"params": [self.network.layout]}]
        self.optimiser = torch.optim.Adam(groups, fused=True)

    def step(self, drops: FreshDrops | StoredDrops) -> torch.Tensor:
        """Take one optimiser step, and return the batch's mean rate."""
        training, done = self.training, self.record["step"] / self.training.steps
        for group, peak in zip(self.optimiser.param_groups, self.rates, strict=True):
            group["lr"] = peak * min(1, 0.05 + 50 * done, 1.25 * (1 - done))
        problem, target = drops.batch(self.record["step"])
        # Half of the drops stop early, so that each round learns to be a gain by itself.
        stops = ((2 * self.network.rounds + 1) * problem.uniform("rounds", 1)[:, 0]).floor()
        rate, channel = forward(self.network, problem, training.unrolled_steps, stops)
        loss = -rate.mean() * (1 - training.regression)
        if target is not None:
            loss = loss + training.regression * 10 * gram_error(channel, target).mean()
        self.optimiser.zero_grad()
        loss.backward()
        for parameter in self.network.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self.optimiser.step()
        self._project_layout()
        self.record["step"] += 1
        return rate.detach().mean()

    @torch.no_grad()
    def _project_layout(self) -> None:
        """Project the layout in Adam's metric. In another, a projected step need not ascend."""
        layout, metric = self.network.layout, None
        if layout.requires_grad:
            sizes = self.optimiser.state[layout]["exp_avg_sq"].sqrt()
            metric = sizes / tiny(sizes.mean()) + POINT_FLOOR
        layout.copy_(self.mobility.project(layout, metric))

    def save(self, path: Path) -> None:
        moments = {
            f"{number}.{name}": value
            for number, state in self.optimiser.state_dict()["state"].items()
            for name, value in state.items()
        }
        save_network(path, self.network, self.record, moments)

    def resume(self, path: Path) -> None:
        network, record, moments = read_checkpoint(path)
        stored = scenario(network.config) | record["settings"]
        if changed := differences(stored, scenario(self.network.config) | self.record["settings"]):
            raise InputError(
                f"{path.parent} holds another training ({changed}); choose another --out"
            )
        self._adopt(network)
        saved = self.optimiser.state_dict()
        for key, value in moments.items():
            number, name = key.split(".")
            saved["state"].setdefault(int(number), {})[name] = value
        self.optimiser.load_state_dict(saved)
        self.record = record


def train(
    config: Config,
    training: Training,
    out: Path,
    command: str = "",
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Train, or go on training, in ``out``. Returns the record of the last checkpoint."""
    check_trainable(config)
    device = resolve_device(config.run.device)
    ends = (4 * config.system.users + 2 * config.surface.layers) * config.surface.atoms
    weights = training.width * ends + 2 * training.depth * training.width**2
    check_training(config, training.batch + training.validation_drops, weights, device)
    with contextlib.ExitStack() as stack:
        stack.enter_context(switch.as_set(config.run.compile))
        drops = (StoredDrops if training.runs else FreshDrops)(config, training, device)
        trainer = Trainer(config, training, device, command)
        stack.callback(lock_folder(out, LAST, "training folder").release)
        if (out / LAST).exists():
            trainer.resume(out / LAST)
        else:
            _start_from_layout_search(trainer.network, drops.validation)
            trainer.save(out / LAST)
        record, rates, clock = trainer.record, [], time.perf_counter()
        writer = SummaryWriter(str(out / "tensorboard"), purge_step=record["step"] + 1)
        stack.enter_context(writer)
        while record["step"] < training.steps:
            rates.append(trainer.step(drops))
            step = record["step"]
            if step % 50 == 0:
                writer.add_scalar("train/sum_rate", torch.stack(rates).mean(), step)
                learning_rate = trainer.optimiser.param_groups[0]["lr"]
                writer.add_scalar("train/learning_rate", learning_rate, step)
                rates.clear()
            if step % training.validate_every == 0 or step == training.steps:
                with torch.no_grad():
                    score = forward(trainer.network, drops.validation)[0].mean().item()
                writer.add_scalar("validation/sum_rate", score, step)
                writer.flush()
                record["seconds"] += time.perf_counter() - clock
                record["validation_rate"], clock = score, time.perf_counter()
                if record["best_rate"] is None or score > record["best_rate"]:
                    record["best_rate"] = score
                    save_network(out / BEST, trainer.network, record)
                trainer.save(out / LAST)
            if progress:
                progress(step, training.steps)
    return record
