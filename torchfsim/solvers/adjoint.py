"""The gradients of a rate model's value over phases, amplitudes and points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.model.propagation import Stack
from torchfsim.solvers.problem import Problem


@dataclass
class Gradients:
    score: Tensor  # [B]
    phase_gradient: Tensor  # [B, L, N]
    amplitude_gradient: Tensor  # [B, K]


def gradients(stack: Stack, link: Link, phases: Tensor, amplitudes: Tensor) -> Gradients:
    """With the atoms where they are."""
    channel, pull = stack.vjp(phases)
    rate, slope, amplitude_gradient = link.slopes(channel, amplitudes)
    return Gradients(rate, pull(slope), amplitude_gradient)


def moving_gradients(
    problem: Problem,
    flat: bool,
    link: Link,
    points: Tensor,
    phases: Tensor,
    amplitudes: Tensor,
) -> tuple[Gradients, Tensor]:
    """With the points' gradient too, from autograd. ``flat`` says that all y stay 0."""
    leaves = points.detach().requires_grad_(), phases.detach().requires_grad_()
    with torch.enable_grad():
        channel = problem.channel(*leaves, flat)
    rate, slope, amplitude_gradient = link.slopes(channel.detach(), amplitudes)
    pull, phase_gradient = torch.autograd.grad(channel, leaves, slope.conj_physical())
    if flat:
        pull[..., 1] = 0
    return Gradients(rate, phase_gradient, amplitude_gradient), pull
