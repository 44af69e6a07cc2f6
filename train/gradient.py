"""The gradient of a batch's mean loss, without the drops whose loss or gradient is not finite."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.errors import InputError
from torchfsim.gradient_mask import GradientMask

from .drops import Drops
from .learner import Learner


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over the drops that count."""

    gradients: list[Tensor]  # of each parameter
    loss: Tensor
    drops: Tensor  # how many count
    is_finite: Tensor  # whether all the gradients are finite

    def __add__(self, other: "Sums") -> "Sums":
        gradients = [a + b for a, b in zip(self.gradients, other.gradients, strict=True)]
        is_finite = self.is_finite & other.is_finite
        return Sums(gradients, self.loss + other.loss, self.drops + other.drops, is_finite)

    def or_nothing(self) -> "Sums":
        """Return zeros in place of the sums if a gradient is not finite, without a device sync."""
        gradients = [gradient.where(self.is_finite, 0) for gradient in self.gradients]
        loss = self.loss.where(self.is_finite, 0)
        return Sums(gradients, loss, self.drops.where(self.is_finite, 0), self.is_finite)


def batch_sums(learner: Learner, parameters: list[Tensor], drops: Drops, careful: bool) -> Sums:
    """Return the sums of the usable ``drops``.

    A ``GradientMask`` on the network's output stops a NaN that arises after it, at no cost. A NaN
    within the network reaches all weights. Finding its drop makes the host wait for the device, so
    only a ``careful`` step does that. Any other step with such a NaN counts no drop at all.
    """
    sums, finite = _sums(learner, parameters, drops)
    if not careful:
        return sums.or_nothing()
    if sums.is_finite:
        return sums
    if not finite.any() or len(drops) == 1:
        return sums.or_nothing()
    if (finite != drops.usable).any():  # Try again without the drops whose loss is not finite.
        return batch_sums(learner, parameters, drops.only(finite), careful)
    # Only the gradient shows the NaN, so bisection finds its drops.
    middle = len(drops) // 2
    first = batch_sums(learner, parameters, drops[:middle], careful)
    return first + batch_sums(learner, parameters, drops[middle:], careful)


def _sums(learner: Learner, parameters: list[Tensor], drops: Drops) -> tuple[Sums, Tensor]:
    """Return the sums, and the mask [B] of the usable drops with a finite loss."""
    mask = GradientMask(drops.usable)
    losses = learner.training_losses(drops, mask)
    if not losses.requires_grad:
        raise InputError(
            "the loss does not depend on the network's weights; a detach, torch.no_grad or "
            "torchfsim.solve between them cuts the gradient"
        )
    mask.kept = drops.usable & losses.isfinite()
    total = losses.where(mask.kept, 0).sum()
    gradients = list(torch.autograd.grad(total, parameters, materialize_grads=True))
    is_finite = torch.nn.utils.get_total_norm(gradients).isfinite()
    return Sums(gradients, total.detach(), mask.kept.sum(), is_finite), mask.kept
