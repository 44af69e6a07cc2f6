"""A network with its loss, as the training loop sees it.

The network maps the known channels of B drops to a *start*: the design that a solver begins at.
*Unrolled steps* are gradient steps on its phases that the loss is differentiated through. With
``train.regression``, a share of the loss is the distance from the designs of a solved run.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.formats.checkpoints import Checkpoint
from torchfsim.gradient_mask import GradientMask
from torchfsim.model.ignored_errors import errors_applied
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins.fingerprint import fingerprint
from torchfsim.records import broadcast
from torchfsim.solvers.starts.own import weights_precision
from torchfsim.solvers.starts.state import Design
from torchfsim.solvers.user_designs import returned_design

from .drops import Drops
from .losses import PrecoderRule, Scored, feasible, uphill, with_imitation
from .settings import Training

Loss = Callable[[Config, Channels, Design], Tensor]


class Learner:
    """A user's module, under the default loss or their own. The built-in network is a subclass."""

    def __init__(self, network: torch.nn.Module, training: Training, loss: Loss | None) -> None:
        self.network = network
        self.training = training
        self.loss = loss

    def scored(self, drops: Drops, mask: GradientMask | None = None) -> tuple[Design, Scored]:
        """Return the feasible start that the network gives, with a precoder, and its sum rate.

        A training step has a ``mask``, which keeps a failed drop's NaN out of the gradient.
        """
        design = self._design(drops)
        if mask:
            for_each_drop = {k: v for k, v in design.tensors().items() if len(v) == len(drops)}
            design = design.replace(**{k: mask.watch(v) for k, v in for_each_drop.items()})
        start, scored = self._after_unrolled_steps(
            drops, design, fit_precoder=None, is_training=bool(mask)
        )
        if design.precoder is None:
            return start, scored
        if self.loss is None:
            warn("the default loss fits its own precoder, so the network's is not trained")
        return start.replace(precoder=broadcast(design.precoder, len(drops))), scored

    def _design(self, drops: Drops) -> Design:
        """Return what the network makes of the known channels, in its own precision."""
        precision = weights_precision(self.network)
        known = drops.known.to(dtype=precision)
        with errors_applied(drops.config):
            returned = self.network(drops.config, known)
        design = returned_design("the network", drops.config, returned, known)
        if design.phases is None:
            raise InputError("the network must return phases")
        return design.to(dtype=precision)

    def _after_unrolled_steps(
        self, drops: Drops, design: Design, fit_precoder: PrecoderRule | None, is_training: bool
    ) -> tuple[Design, Scored]:
        """Make ``design`` feasible and score it. Training takes the unrolled steps in between."""
        start = feasible(drops.config, design, len(drops))
        scored = Scored.of(drops, start, fit_precoder)
        for _ in range(self.training.unrolled_steps if is_training else 0):
            start = start.replace(phases=uphill(scored.sum_rate, start.phases))
            scored = Scored.of(drops, start, fit_precoder)
        return start.replace(precoder=scored.precoder), scored

    def training_losses(self, drops: Drops, mask: GradientMask) -> Tensor:
        """Return each drop's loss [B] in a training step."""
        return self.losses(drops, *self.scored(drops, mask))

    def losses(self, drops: Drops, start: Design, scored: Scored) -> Tensor:
        """Return each drop's loss [B], for what ``scored`` gave."""
        loss = -scored.sum_rate if self.loss is None else self._own_loss(drops, start)
        if not self.training.regression:
            return loss
        channel = drops.config.system.gain * scored.channel
        return with_imitation(loss, drops, channel, self.training.regression)

    def _own_loss(self, drops: Drops, design: Design) -> Tensor:
        assert self.loss is not None
        precision = design.phases.dtype
        loss = self.loss(drops.config, drops.true.to(dtype=precision), design.to(dtype=precision))
        if not isinstance(loss, Tensor) or loss.shape != (len(drops),) or loss.is_complex():
            found = f"{loss.dtype} {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss)
            raise InputError(
                f"the loss must return one real value for each drop, [{len(drops)}], not {found}"
            )
        return loss.double()

    # What the loop needs beside the losses

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return Adam's groups of parameters, each with its peak step size."""
        return [{"params": list(self.network.parameters()), "lr": self.training.learning_rate}]

    def after_step(self, optimiser: torch.optim.Optimizer) -> None:
        """Restore any constraints on the weights."""

    def begin(self, validation: Drops) -> None:
        """Prepare the weights of a new training."""

    def settings(self) -> dict[str, Any]:
        """Return what else must be the same when its training resumes."""
        return {}

    def code_digest(self) -> str | None:
        """Return a hash of the network's and the loss's code, to notice a change on resuming."""
        return fingerprint(type(self.network))[:16] + fingerprint(self.loss)[:16]

    def load(self, path: Path, checkpoint: Checkpoint) -> None:
        """Take the weights of the ``checkpoint`` at ``path``."""
        ours = {name: value.shape for name, value in self.network.state_dict().items()}
        theirs = {name: value.shape for name, value in checkpoint.weights.items()}
        if differing := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
            raise InputError(
                f"{path.parent} holds the training of another network, which differs in "
                f"{differing[0]}; choose another folder"
            )
        self.network.load_state_dict(checkpoint.weights)
