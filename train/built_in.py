"""Training the built-in network, with its shared layout and its own powers.

The network maps a drop's channels to the phases and the users' powers. Its *layout*, the atoms'
positions in wavelengths, is one learned parameter for all drops. It ends with some rounds of
*refocusing*, each of which moves the last layer's phases towards a higher sum rate. With a
``width`` of 0 it has no hidden layers, and learns one design for all drops.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.cli.terminal import say
from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import InputError
from torchfsim.files.formats import checkpoints
from torchfsim.files.formats.checkpoints import Checkpoint
from torchfsim.files.formats.config_files import differences
from torchfsim.gradient_mask import GradientMask
from torchfsim.links import precoding
from torchfsim.links.base import Link
from torchfsim.links.choice import link_for
from torchfsim.model.band import narrowband
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario import geometry
from torchfsim.randomness import uniform
from torchfsim.records import broadcast
from torchfsim.runs.execution.sizing import check_training
from torchfsim.search.stages import POINT_FLOOR
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup.preparation import SetupInputs, find_portfolio
from torchfsim.solvers.starts.network import Network
from torchfsim.solvers.starts.state import Design, by_design
from torchfsim.support import check_trainable

from .drops import Drops
from .learner import Learner
from .loop import run_training
from .losses import Scored, uphill, with_imitation
from .settings import BuiltInTraining
from .validation import for_sum_rate

_LAYOUT_RATE = 2e-3  # wavelengths per step
_SHARED_RATE = 30  # times the learning rate at width 0, where no hidden layer amplifies the steps
_ROUNDS = 8  # of refocusing
_FEWER_USERS = 0.1  # the share of fresh drops in which some users are absent


class BuiltInLearner(Learner):
    """The built-in network. With a checkpoint in ``solver.init``, it fine-tunes that."""

    network: Network
    training: BuiltInTraining

    def __init__(self, config: Config, training: BuiltInTraining, device: torch.device) -> None:
        # Refocusing needs a digital precoder, and would make a shared design follow the drop.
        rounds = _ROUNDS if training.width and config.system.precoding == "digital" else 0
        network = Network(config, training.width, training.depth, rounds)
        network.initialise(config.run.seed)
        super().__init__(network, training, loss=None)
        self._config = for_sum_rate(config)
        self._device = device
        self._layouts = layout_set(config, device, torch.float32)
        self._fine_tuned = fine_tuned_checkpoint(config)
        self._adopt(network)

    def _adopt(self, network: Network) -> None:
        self.network = network.to(self._device)
        # The layout is learned only if the atoms move, and not between discrete places.
        network.layout.requires_grad_(self._layouts.moves and not self._layouts.step)

    def _problem(self, drops: Drops) -> Problem:
        return Problem.of(self._config, drops.known).to(torch.float32)

    def _output(self, problem: Problem, mask: GradientMask | None) -> tuple[Tensor, Tensor]:
        """Return the phases and the roots of the users' powers. Only training has a ``mask``."""
        stack = narrowband(problem.stack(self.network.layout))
        stack = stack.replace(users=broadcast(stack.users, len(problem)))
        if mask is None:
            return self.network(stack)
        # In training, half of the drops stop early, so that each round learns to gain by itself.
        stops = ((2 * self.network.rounds + 1) * problem.uniform("rounds", 1)[:, 0]).floor()
        phases, root_powers = self.network(stack, stops)
        return mask.watch(phases), mask.watch(root_powers)

    def scored(self, drops: Drops, mask: GradientMask | None = None) -> tuple[Design, Scored]:
        """As ``Learner.scored``, but the precoder is built on the powers that the network gives."""
        system = self._config.system
        problem = self._problem(drops)
        phases, root_powers = self._output(problem, mask)

        def fit_precoder(channel: Tensor) -> Tensor:
            link = _link(problem, channel)
            return link.precoder(system.gain * channel, root_powers.double()) * system.power_w**0.5

        design = Design(phases, geometry.to_positions(self._config, self.network.layout))
        return self._after_unrolled_steps(drops, design, fit_precoder, is_training=bool(mask))

    def training_losses(self, drops: Drops, mask: GradientMask) -> Tensor:
        """On known channels and exact hardware, the rate needs no precoder, which saves time."""
        training = self.training
        drops = drops if training.runs else _with_absent_users(drops)
        if not _is_ideal(drops):
            return super().training_losses(drops, mask)
        problem = self._problem(drops)
        phases, root_powers = self._output(problem, mask)
        layout = self.network.layout
        channel = problem.channel(layout, phases)
        link = _link(problem, channel)
        for _ in range(training.unrolled_steps):
            phases = uphill(link.value(channel, root_powers), phases)
            channel = problem.channel(layout, phases)
        loss = -link.value(channel, root_powers)
        if training.regression:
            return with_imitation(loss, drops, channel, training.regression)
        return loss

    def parameter_groups(self) -> list[dict[str, Any]]:
        network = self.network
        rate = self.training.learning_rate * (1 if network.width else _SHARED_RATE)
        others = [value for name, value in network.named_parameters() if name != "layout"]
        return [{"params": others, "lr": rate}, {"params": [network.layout], "lr": _LAYOUT_RATE}]

    @torch.no_grad()
    def after_step(self, optimiser: torch.optim.Optimizer) -> None:
        """Project the layout in Adam's metric. In any other, a projected step need not ascend."""
        layout = self.network.layout
        if layout.requires_grad:
            sizes = optimiser.state[layout]["exp_avg_sq"].sqrt()
            layout.copy_(self._layouts.project(layout, sizes / tiny(sizes.mean()) + POINT_FLOOR))

    @torch.no_grad()
    def begin(self, validation: Drops) -> None:
        if self._fine_tuned:
            self._adopt(self._to_fine_tune(self._fine_tuned))
        else:
            self._begin_on_searched_layout(validation)
        self.network.layout.copy_(self._layouts.project(self.network.layout))

    def _to_fine_tune(self, path: str) -> Network:
        network, _ = checkpoints.read_checkpoint(path)
        mismatch = checkpoints.differing_sizes(network.config, self._config)
        given = self.training.model_dump(include={"width", "depth"}, exclude_unset=True)
        mismatch = mismatch or differences({key: getattr(network, key) for key in given}, given)
        if mismatch:
            raise InputError(f"the checkpoint {path} cannot be fine-tuned here: {mismatch}")
        say(f"fine-tuning    {path}")
        network.config = self.network.config
        return network

    def _begin_on_searched_layout(self, drops: Drops) -> None:
        """Begin on the design that suits most drops, among the *portfolio* of the layout search.

        Gradients alone would find no good layout.
        """
        unshared = self._config.replace({"solver.shared": None})
        portfolio = find_portfolio(SetupInputs(unshared, drops.true), for_a_search=True)
        if portfolio is not None:
            groups = by_design(self._problem(drops), portfolio)
            _, design = max(groups, key=lambda group: len(group[0]))
            self.network.begin_at(design.points, design.phases)

    def settings(self) -> dict[str, Any]:
        return {"solver.init": self._fine_tuned}

    def code_digest(self) -> None:
        return None

    def load(self, path: Path, checkpoint: Checkpoint) -> None:
        if checkpoint.shape is None:
            raise InputError(f"{path.parent} holds the training of your own module; choose another")
        network = checkpoints.built_in_network(path, checkpoint)
        theirs = checkpoints.scenario(network.config)
        if changed := differences(theirs, checkpoints.scenario(self.network.config)):
            raise InputError(
                f"{path.parent} holds another training ({changed}); choose another --out"
            )
        self._adopt(network)


def fine_tuned_checkpoint(config: Config) -> str | None:
    """Return the checkpoint that ``solver.init`` names, if it names one."""
    return config.solver.init if config.solver.init.lower().endswith(".safetensors") else None


def _link(problem: Problem, channel: Tensor) -> Link:
    """Return the family of precoders whose parameters are the roots of the users' powers."""
    return link_for(problem.objective, precoding.diagonal(channel), problem.per_antenna)


def _is_ideal(drops: Drops) -> bool:
    """Return whether the channels are known exactly, with no pilots and no hardware errors."""
    config = drops.config
    has_errors = config.surface.phase_error_deg or config.surface.position_error_m
    return drops.known is drops.true and not has_errors and not config.pilot_symbols


def _with_absent_users(drops: Drops) -> Drops:
    """Take the last users' channels away in some drops, to teach the network to serve fewer."""
    users = drops.config.system.users
    draws = uniform(drops.config.run.seed, "absent users", drops.true.indices(), 2)
    fewer = 1 + (users - 1) * draws[:, 1:].sqrt()
    count = torch.where(draws[:, :1] < _FEWER_USERS, fewer, users).long()
    present = (torch.arange(users, device=count.device) < count)[..., None].double()
    true = drops.true.scaled(present)
    known = true if drops.known is drops.true else drops.known.scaled(present)
    return replace(drops, true=true, known=known)


def train(
    config: Config,
    training: BuiltInTraining,
    out: Path,
    command: str = "",
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Train the built-in network, or go on training it, in ``out``. Returns the record."""
    check_trainable(config)
    device = resolve_device(config.run.device)
    # The number of weights, roughly: the entry and exit layers, and the residual blocks
    ends = (4 * config.system.users + 2 * config.surface.layers) * config.surface.atoms
    weights = training.width * ends + 2 * training.depth * training.width**2
    check_training(config, training.batch + training.validation_drops, weights, device)
    learner = BuiltInLearner(config, training, device)
    if fine_tuned_checkpoint(config):
        config = config.replace({"solver.init": "random"})  # the loop has no use for another
    details = {"command": command, checkpoints.FEWER_USERS: not training.runs}
    return run_training(learner, [config], out, progress, details)
