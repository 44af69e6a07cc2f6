"""Hand-written gradients of the rate over phases and points; the tests hold them to autograd.

They keep no graph and work on real arrays where they can. Slopes are as in ``rate_models``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import phasor
from torchfsim.model import geometry
from torchfsim.model.propagation import TURN, Stack, radiated, received, times
from torchfsim.records import spread
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.rate_models import RateModel


class Adjoint:
    """One pass forward through the stack and one back."""

    def __init__(self, stack: Stack, model: RateModel, phases: Tensor, amplitudes: Tensor) -> None:
        shifts = phasor(phases)
        self.fields = radiated(stack, shifts)
        self.rate, self.channel_slope, self.amplitude_gradient = model.slopes(
            received(stack, self.fields[-1]), amplitudes
        )
        slope = self.channel_slope.mT @ stack.users
        self.incident_slopes: list[Tensor] = []  # of the field arriving at each layer, [B, M, N]
        turns = []
        for layer in reversed(range(phases.shape[1])):
            turns.append((slope * self.fields[layer]).sum(1).imag)
            self.incident_slopes.insert(0, slope * shifts[:, layer, None])
            if layer:
                slope = times(self.incident_slopes[0], stack.hops[:, layer - 1])
        self.phase_gradient = -torch.stack(turns[::-1], 1)


class _Kernel:
    """The diffraction kernel between two sets of points, with what its gradient needs.

    With w = a·(1/(2πd) − j)·e and a = area·Δy/d², the radial derivative is 2π·a·e − 3w/d.
    """

    def __init__(self, to: Tensor, source: Tensor, gap: float, area: float, flat: bool) -> None:
        def difference(axis: int) -> Tensor:
            return (
                to[..., axis].contiguous()[..., None] - source[..., axis].contiguous()[..., None, :]
            )

        self.dx, self.dz = difference(0), difference(2)
        self.dy = gap if flat else difference(1).add_(gap)
        square = (self.dx * self.dx).addcmul_(self.dz, self.dz).add_(self.dy * self.dy)
        self.near = square.rsqrt()
        size = (self.near * self.near).mul_(self.dy * area)
        angle = square.mul_(self.near).mul_(TURN)
        self.cos, self.sin = angle.cos().mul_(size), angle.sin_().mul_(size)
        self.real = self.sin.addcmul(self.cos, self.near, value=1 / TURN)
        self.imag = self.cos.neg().addcmul_(self.sin, self.near, value=1 / TURN)
        self.matrix = torch.complex(self.real, self.imag)

    def pull(self, real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of both sets of points, from the two parts of the matrix's slope."""
        direct = (real * self.real).addcmul_(imag, self.imag, value=-1)
        force = (real * self.cos).addcmul_(imag, self.sin, value=-1)
        force.addcmul_(direct, self.near, value=-3 / TURN).mul_(self.near)
        parts: list[Tensor | None] = [self.dx.mul_(force), None, self.dz.mul_(force)]
        if isinstance(self.dy, Tensor):
            parts[1] = (force * self.dy).addcdiv_(direct, self.dy, value=1 / TURN)

        def total(axis: int) -> Tensor:
            sums = [None if part is None else part.sum(axis) for part in parts]
            assert sums[0] is not None
            return torch.stack([torch.zeros_like(sums[0]) if s is None else s for s in sums], -1)

        return total(-1) * TURN, total(-2) * -TURN


def _pooled(rows: Tensor, layouts: int) -> Tensor:
    """[B, R, C] as [G, B/G·R, C], so that a product over rows also sums over a layout's drops."""
    return rows.reshape(layouts, -1, rows.shape[-1])


def _waves(
    directions: Tensor, gains: Tensor, points: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """A plane-wave field [B, K, N], and the map from its slope to the points' gradient."""
    response = phasor(times(directions, (TURN * points).mT))

    def pull(slope: Tensor) -> Tensor:
        push = (gains.mT @ slope).mul_(response).imag
        along = spread(directions, len(push)) * -TURN
        return _pooled(push, len(points)).mT @ _pooled(along, len(points))

    return gains @ response, pull


def full_gradient(
    problem: Problem,
    model: RateModel,
    points: Tensor,
    phases: Tensor,
    amplitudes: Tensor,
    flat: bool,
) -> tuple[Adjoint, Tensor]:
    """The pass at ``points``, and their gradient. ``flat`` says that all y are 0."""
    config, channels = problem.config, problem.channels
    area, (feed_gap, hop_gap) = config.surface.atom_area_wavelengths2, geometry.gaps(config)
    if channels.feed_directions is not None and channels.feed_gains is not None:
        feed, pull_feed = _waves(channels.feed_directions, channels.feed_gains, points[:, 0])
        feed = feed.mT
    else:
        first = _Kernel(points[:, 0], geometry.antenna_points(config, points), feed_gap, area, flat)
        feed = spread(first.matrix, len(phases))

        def pull_feed(slope: Tensor) -> Tensor:
            slope = slope.unflatten(0, (len(points), -1)).sum(1)
            return first.pull(slope.real.mT, slope.imag.mT)[0]

    hops = _Kernel(points[:, 1:], points[:, :-1], hop_gap, area, flat)
    users, pull_users = channels.user_channel, None
    if channels.directions is not None and channels.gains is not None:
        waves, pull_users = _waves(channels.directions, channels.gains, points[:, -1])
        users = waves.conj_physical() if users is None else waves.conj() + users
    assert users is not None
    adjoint = Adjoint(Stack(feed, hops.matrix, users, channels.direct), model, phases, amplitudes)

    gradient = torch.zeros_like(points)
    gradient[:, 0] += pull_feed(adjoint.incident_slopes[0])
    if pull_users:
        gradient[:, -1] += pull_users((adjoint.channel_slope @ adjoint.fields[-1]).conj_physical())
    if points.shape[1] > 1:
        slope, field = (
            torch.stack([_pooled(rows, len(points)) for rows in layers], 1)
            for layers in (adjoint.incident_slopes[1:], adjoint.fields[:-1])
        )
        left = torch.cat([slope.real, slope.imag], -2).mT
        to, source = hops.pull(
            left @ torch.cat([field.real, -field.imag], -2),
            left @ torch.cat([field.imag, field.real], -2),
        )
        gradient[:, 1:] += to
        gradient[:, :-1] += source
    return adjoint, gradient
