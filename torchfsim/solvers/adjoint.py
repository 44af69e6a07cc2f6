"""Hand-written gradients of the rate over phases and points; the tests hold them to autograd.

They keep no graph and work on real arrays where they can. Slopes are as in ``rate_models``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.fusion import fusable, pair
from torchfsim.model import geometry
from torchfsim.model.kernel import Kernel
from torchfsim.model.propagation import TURN, Stack, cascade, feed_matrix, radiated, received, times
from torchfsim.records import spread
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.rate_models import RateModel


@fusable
def _shifts(phases: Tensor) -> Tensor:
    return pair(phases.cos(), phases.sin())


@fusable
def _turns(*pairs: Tensor) -> Tensor:
    """−Im Σ_m slope·field for each layer, [B, L, N], from all slopes and then all fields."""
    layers = zip(pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :], strict=True)
    if torch.compiler.is_compiling():
        terms = [a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0] for a, b in layers]
        return -torch.stack([term.sum(1) for term in terms], 1)
    sums = [(torch.view_as_complex(a) * torch.view_as_complex(b)).sum(1) for a, b in layers]
    return -torch.stack(sums, 1).imag


@dataclass
class Gradients:
    rate: Tensor  # [B]
    phase_gradient: Tensor  # [B, L, N]
    amplitude_gradient: Tensor  # [B, K]


def gradients(stack: Stack, model: RateModel, phases: Tensor, amplitudes: Tensor) -> Gradients:
    """For any stack, with its atoms where they are."""
    if stack.plain:
        return _Adjoint(stack, model, phases, amplitudes)
    channel, after, before = stack.sensitivity(phases)
    rate, slope, amplitude_gradient = model.slopes(channel, amplitudes)
    turns = ((slope.mT[:, None, None] @ after) * before).sum((2, 3))
    return Gradients(rate, -turns.imag, amplitude_gradient)


Moving = Callable[[RateModel, Tensor, Tensor, Tensor], tuple[Gradients, Tensor]]


def moving_gradients(problem: Problem, flat: bool) -> Moving:
    """A function of (model, points, phases, amplitudes) that also gives the points' gradient.

    Each of the G layouts serves B/G consecutive drops. ``flat`` says that all y stay 0.
    """
    if problem.config.surface.plain:
        return _MovingAdjoint(problem, flat)

    def by_autograd(
        model: RateModel, points: Tensor, phases: Tensor, amplitudes: Tensor
    ) -> tuple[Gradients, Tensor]:
        leaves = points.detach().requires_grad_(), phases.detach().requires_grad_()
        with torch.enable_grad():
            channel = cascade(problem.stack(leaves[0]), leaves[1])
        rate, slope, amplitude_gradient = model.slopes(channel.detach(), amplitudes)
        pull, phase_gradient = torch.autograd.grad(channel, leaves, slope.conj_physical())
        if flat:
            pull[..., 1] = 0
        return Gradients(rate, phase_gradient, amplitude_gradient), pull

    return by_autograd


class _Adjoint(Gradients):
    """One pass forward through a plain cascade and one back."""

    def __init__(self, stack: Stack, model: RateModel, phases: Tensor, amplitudes: Tensor) -> None:
        self.shifts = torch.view_as_complex(_shifts(phases))
        self.fields = radiated(stack, self.shifts)
        self.rate, self.channel_slope, self.amplitude_gradient = model.slopes(
            received(stack, self.fields[-1]), amplitudes
        )
        self.slopes = [self.channel_slope.mT @ stack.users]  # of the fields, [B, M, N]
        self.incident_slopes: list[Tensor] = []  # of those that arrive at the second layer and on
        for layer in range(phases.shape[1] - 1, 0, -1):
            self.incident_slopes.insert(0, self.slopes[0] * self.shifts[:, layer, None])
            self.slopes.insert(0, times(self.incident_slopes[0], stack.hops[:, layer - 1]))
        self.phase_gradient = _turns(*map(torch.view_as_real, self.slopes + self.fields))


@fusable
def _response(directions: Tensor, points: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        x, y, z = (directions[..., axis, None] * points[:, None, axis] for axis in range(3))
        angle = x + y + z
    else:
        angle = directions @ points
    return pair(angle.cos(), angle.sin())


class _Waves:
    """A plane-wave field [B, K, N]. One product gives it and its derivative along each axis."""

    def __init__(self, directions: Tensor, gains: Tensor, flat: bool, drops: int) -> None:
        self.directions = spread(directions * TURN, drops)
        along = self.directions.mT[:, :: 1 + flat, None] * (1j * gains[:, None])
        self.gains = torch.cat([spread(gains, drops)[:, None], along], 1)

    def at(self, points: Tensor) -> Tensor:
        self.layouts = len(points)
        response = _response(self.directions, spread(points.mT.contiguous(), len(self.gains)))
        fields = self.gains.flatten(1, 2) @ torch.view_as_complex(response)
        self.fields = fields.unflatten(1, self.gains.shape[1:3])
        return self.fields[:, 0]

    def pull(self, slope: Tensor) -> Tensor:
        """The gradient [G, axis, N] of the points of the last call."""
        return _by_layout((self.fields[:, 1:] * slope[:, None]).sum(2).real, self.layouts)


def _by_layout(values: Tensor, layouts: int) -> Tensor:
    return values if len(values) == layouts else values.unflatten(0, (layouts, -1)).sum(1)


@fusable
def _factors(layouts: Tensor, *pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Real matrices whose two products are the parts of Σ slope·field over a layout's rows."""
    slope, field = (
        torch.stack([rows.reshape(len(layouts), -1, *rows.shape[-2:]) for rows in layers], 1)
        for layers in (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :])
    )
    real, imag = field.unbind(-1)
    return (
        torch.cat(slope.unbind(-1), -2),
        torch.cat([real, -imag], -2),
        torch.cat([imag, real], -2),
    )


class _MovingAdjoint:
    """The pass with the gradient of the points as well. ``flat`` says that all their y are 0."""

    def __init__(self, problem: Problem, flat: bool) -> None:
        channels, drops = problem.channels, len(problem)
        self.config, self.channels, self.flat = problem.config, channels, flat
        self.antennas = geometry.antenna_points(problem.config, problem.weights)[None]
        self.feed = self.users = None
        if channels.feed_directions is not None and channels.feed_gains is not None:
            self.feed = _Waves(channels.feed_directions, channels.feed_gains, flat, drops)
        if channels.directions is not None and channels.gains is not None:
            # The users' matrix is their field's conjugate, which is a field of reversed waves.
            self.users = _Waves(-channels.directions, channels.gains.conj_physical(), flat, drops)

    def __call__(
        self, model: RateModel, points: Tensor, phases: Tensor, amplitudes: Tensor
    ) -> tuple[Gradients, Tensor]:
        channels, (feed_gap, hop_gap) = self.channels, geometry.gaps(self.config)
        form = self.config.surface.atom_area_wavelengths2, self.flat
        wired = self.config.channel.link == "wired"
        if wired:
            feed = feed_matrix(self.config, channels, points[:, 0])
        elif self.feed:
            feed = self.feed.at(points[:, 0]).mT
        else:
            first = Kernel(points[:, 0], self.antennas, feed_gap, *form)
            feed = spread(first.matrix, len(phases))
        hops, users = Kernel(points[:, 1:], points[:, :-1], hop_gap, *form), channels.user_channel
        if self.users:
            waves = self.users.at(points[:, -1])
            users = waves.contiguous() if users is None else waves + users
        assert users is not None
        stack = Stack(feed, hops.matrix, users, channels.direct)
        adjoint, gradient = _Adjoint(stack, model, phases, amplitudes), torch.zeros_like(points)
        by_axis = gradient.mT[:, :, :: 1 + self.flat]

        slope = adjoint.slopes[0] * adjoint.shifts[:, 0, None]
        if self.feed:
            by_axis[:, 0] += self.feed.pull(slope)
        elif not wired:
            slope = _by_layout(slope, len(points)).mT
            by_axis[:, 0] += first.pull(slope.real, slope.imag)[0]
        if self.users:
            by_axis[:, -1] += self.users.pull(adjoint.channel_slope @ adjoint.fields[-1])
        if points.shape[1] > 1:
            pairs = map(torch.view_as_real, adjoint.incident_slopes + adjoint.fields[:-1])
            left, for_real, for_imag = _factors(points, *pairs)
            to, source = hops.pull(left.mT @ for_real, left.mT @ for_imag)
            by_axis[:, 1:] += to
            by_axis[:, :-1] += source
        return adjoint, gradient
