"""The two operators through which the atoms' points enter the channel, with gradients by hand.

Lengths are in wavelengths. G layouts serve B drops, each B/G consecutive ones. For a complex array
A, its *slope* Z satisfies df = Re Σ Z·dA. ``flat`` says that all points have y = 0 and keep it, so
that their gradient along y is left at 0.
"""

import functools
import math

import torch
from torch import Tensor

from torchfsim.algebra import phasor, times
from torchfsim.kernels.loop import can_fuse
from torchfsim.kernels.switch import fusable
from torchfsim.model import fused
from torchfsim.records import broadcast, by_layout

TURN = 2 * math.pi


def _offsets(to: Tensor, source: Tensor, axis: int) -> Tensor:
    return to[..., axis, :, None] - source[..., axis, None, :]


@fusable
def _parts(to: Tensor, source: Tensor, gap: float, area: float, flat: bool) -> tuple[Tensor, ...]:
    dx, dz = _offsets(to, source, 0), _offsets(to, source, 2)
    dy = gap if flat else _offsets(to, source, 1).add_(gap)
    # Buffers are reused, because a step's time is mostly its memory traffic.
    square = dx.square_().addcmul_(dz, dz).add_(dy * dy)
    near = dz.copy_(square).rsqrt_()
    angle = square.mul_(near).mul_(TURN)
    size = near.square().mul_(dy * area)
    cos, sin = angle.cos().mul_(size), angle.sin_().mul_(size)
    real = sin.addcmul(cos, near, value=1 / TURN)
    return real, size.copy_(sin).mul_(near).mul_(1 / TURN).sub_(cos), cos, sin, near


@fusable
def _pull(
    to: Tensor,
    source: Tensor,
    real: Tensor,
    imag: Tensor,
    cos: Tensor,
    sin: Tensor,
    near: Tensor,
    gap: float,
    flat: bool,
) -> tuple[Tensor, Tensor]:
    force = (real * cos).addcmul_(imag, sin, value=-1)
    direct = (real * sin).addcmul_(imag, cos).addcmul_(force, near, value=1 / TURN)
    force.addcmul_(direct, near, value=-3 / TURN).mul_(near)
    ahead, behind = [], []
    for axis in (0, 2) if flat else (0, 1, 2):
        offsets = _offsets(to, source, axis)
        if axis == 1:
            along = (force * offsets.add_(gap)).addcdiv_(direct, offsets, value=1 / TURN)
        else:
            along = offsets.mul_(force)
        ahead.append(along.sum(-1))
        behind.append(along.sum(-2))
    return torch.stack(ahead, -2) * TURN, torch.stack(behind, -2) * -TURN


def _as_points(by_axis: Tensor) -> Tensor:
    """[G, N, 3] from [G, axis, N], whose axes may be x and z alone."""
    gradient = by_axis.new_zeros(len(by_axis), by_axis.shape[-1], 3)
    gradient[..., :: 4 - by_axis.shape[1]] = by_axis.mT
    return gradient


class Hop:
    """Diffraction from ``source`` to ``to``, both [..., N, 3], on planes ``gap`` apart.

        w = a·(1/(2πd) − j)·e,   a = area·Δy/d²,   e = exp(j·2πd)

    Its radial derivative is 2π·a·e − 3w/d.
    """

    def __init__(self, to: Tensor, source: Tensor, gap: float, area: float, flat: bool) -> None:
        self._points = to.mT.contiguous(), source.mT.contiguous()  # so that loops are vectorised
        self._gap, self._area, self._flat = gap, area, flat

    @functools.cached_property
    def _built(self) -> tuple[Tensor, ...]:
        real, imag, *saved = _parts(*self._points, self._gap, self._area, self._flat)
        return torch.complex(real, imag), *saved

    @property
    def matrix(self) -> Tensor:
        return self._built[0]

    def _columns(self, field: Tensor) -> Tensor:
        """[G, columns, N]: those of all drops that share a layout."""
        return field.reshape(len(self._points[0]), -1, field.shape[-1])

    def forward(self, field: Tensor) -> Tensor:
        """What arrives, [B, M, to], if the sources send ``field`` [B, M, source]."""
        if found := fused.hop(*self._points, self._columns(field), self._gap, self._area, 1):
            return found[0].view(*field.shape[:2], -1)
        return times(field, self.matrix.mT)

    def backward(self, slope: Tensor, field: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From the slope of what arrives: that of ``field``, and both sets' gradients [G, N, 3]."""
        rows, sent, form = self._columns(slope), self._columns(field), (self._gap, self._area)
        if found := fused.hop_backward(*self._points, rows, sent, *form, self._flat):
            return found[0].view_as(field), found[1].mT, found[2].mT
        left = torch.cat([rows.real, rows.imag], 1).mT
        real = left @ torch.cat([sent.real, -sent.imag], 1)  # the two parts of the matrix's slope
        imag = left @ torch.cat([sent.imag, sent.real], 1)
        _, cos, sin, near = self._built
        pulls = _pull(*self._points, real, imag, cos, sin, near, self._gap, self._flat)
        return times(slope, self.matrix), _as_points(pulls[0]), _as_points(pulls[1])


class Waves:
    """The ``field`` [B, K, N] = gains [B, K, P] @ exp(j·2π · directions [B, P, 3] · points)."""

    def __init__(self, directions: Tensor, gains: Tensor, points: Tensor, flat: bool) -> None:
        self._directions, self._gains, self._points, self._flat = directions, gains, points, flat
        found = fused.waves(directions, gains, points, 1)
        self.field = found[0] if found else gains @ self._response

    @functools.cached_property
    def _response(self) -> Tensor:
        directions, points = self._directions, self._points
        if len(points) > 1:
            directions = broadcast(directions, max(len(directions), len(self._gains), len(points)))
        return phasor(times(directions, (TURN * points).mT))

    def backward(self, slope: Tensor) -> Tensor:
        """The points' gradient [G, N, 3], from the field's slope."""
        if can_fuse(slope):
            each = self._points.new_zeros(len(slope), *self._points.shape[1:])
            given = slope, self._directions, self._gains, self._points
            if fused.waves_backward(*given, 1, self._flat, each) is not None:
                return by_layout(each, len(self._points))
        along = self._directions.mT[:, :: 1 + self._flat, None] * self._gains[:, None]
        fields = (along.flatten(1, 2) @ self._response).unflatten(1, along.shape[1:3])
        pull = by_layout((fields * slope[:, None]).sum(2).imag, len(self._points))
        return _as_points(pull * -TURN)
