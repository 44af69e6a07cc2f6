"""Rayleigh-Sommerfeld diffraction between two planes of points, with its adjoint.

    w = a·(1/(2πd) − j)·exp(j·2πd),   a = area·Δy/d²,   dw/dd = 2π·a·exp(j·2πd) − 3w/d

Each set of points counts y from its own plane, and the planes are ``gap`` apart.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, times
from torchfsim.kernels import calls
from torchfsim.kernels.loop import can_fuse
from torchfsim.kernels.switch import fusable, fusing
from torchfsim.model.adjoint import can_use_adjoint, with_adjoint
from torchfsim.model.elements import Variables
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import is_traced


@dataclass(frozen=True)
class Hop:
    """Diffraction from the atoms of ``layer`` − 1 to those of ``layer``."""

    layer: int
    gap: float
    area: float
    planar: bool = False

    def matrix(self, to: Tensor, source: Tensor) -> Tensor:
        return diffraction(to, source, self.gap, self.area)

    def __call__(self, field: Tensor, variables: Variables, channels: Channels) -> Tensor:
        to, source = variables["points"][:, self.layer], variables["points"][:, self.layer - 1]
        return diffracted(field, to, source, self.gap, self.area, self.planar)


def diffraction(to: Tensor, source: Tensor, gap: float, area: float) -> Tensor:
    """Return the coefficients w [..., T, S] from ``source`` [..., S, 3] to ``to`` [..., T, 3]."""
    if can_fuse(to, source) and source.shape[:-2] in (to.shape[:-2], ()):
        rows, sources = to.flatten(0, -2), source[None].flatten(0, -3)
        if found := calls.diffraction(rows, sources, gap, area):
            return found[0].unflatten(0, to.shape[:-1])
    if not (is_traced(to) or is_traced(source)):  # in place, with half the memory traffic
        with fusing(False):  # too rare to repay compiling
            real, imag, *_ = _terms(to.mT.contiguous(), source.mT.contiguous(), gap, area, False)
        return torch.complex(real, imag)
    dx, dy, dz = (to[..., :, None, axis] - source[..., None, :, axis] for axis in range(3))
    dy = dy + gap
    square = dx * dx + dy * dy + dz * dz
    angle = TURN * square.sqrt()
    size, cos, sin = area * dy / square, angle.cos(), angle.sin()
    return torch.complex(size * (cos / angle + sin), size * (sin / angle - cos))


def diffracted(
    field: Tensor, to: Tensor, source: Tensor, gap: float, area: float, planar: bool
) -> Tensor:
    """Return the field [B, M, T] at ``to`` [G, T, 3] if ``source`` [G, S, 3] sends ``field``."""

    def plain(field: Tensor, to: Tensor, source: Tensor) -> Tensor:
        return times(field, diffraction(to, source, gap, area).mT)

    if not can_use_adjoint(to, source):
        return plain(field, to, source)
    ends = to.detach().mT.contiguous(), source.detach().mT.contiguous()
    sent = field.detach().reshape(len(to), -1, field.shape[-1])  # all drops of each layout
    if found := calls.hop(*ends, sent, gap, area):
        arriving, terms = found[0], None
    else:
        real, imag, *terms = _terms(*ends, gap, area, planar)
        matrix = torch.complex(real, imag)
        arriving = sent @ matrix.mT

    def backward(derivative: Tensor) -> tuple[Tensor, ...] | None:
        rows = derivative.reshape(len(sent), -1, derivative.shape[-1])
        if terms is None:
            found = calls.hop_backward(*ends, rows, sent, gap, area, planar)
            return (found[0].view(shape), found[1].mT, found[2].mT) if found else None
        left = torch.cat([rows.real, rows.imag], 1).mT
        real = left @ torch.cat([sent.real, -sent.imag], 1)  # of the matrix's derivative
        imag = left @ torch.cat([sent.imag, sent.real], 1)
        cos, sin, near = terms
        gradients = _point_gradients(*ends, real, imag, cos, sin, near, gap, planar)
        return (rows @ matrix).view(shape), *map(as_points, gradients)

    shape = field.shape
    return with_adjoint(arriving.view(*shape[:2], -1), backward, plain, field, to, source)


def as_points(by_axis: Tensor) -> Tensor:
    """Return [G, N, 3] for [G, axis, N], whose axes may be x and z alone."""
    gradient = by_axis.new_zeros(len(by_axis), by_axis.shape[-1], 3)
    gradient[..., :: 4 - by_axis.shape[1]] = by_axis.mT
    return gradient


def _offsets(to: Tensor, source: Tensor, axis: int) -> Tensor:
    return to[..., axis, :, None] - source[..., axis, None, :]


@fusable
def _terms(to: Tensor, source: Tensor, gap: float, area: float, planar: bool) -> tuple[Tensor, ...]:
    """Return Re w, Im w, a·cos 2πd, a·sin 2πd and 1/d, for points [..., 3, N]."""
    dx, dz = _offsets(to, source, 0), _offsets(to, source, 2)
    dy = gap if planar else _offsets(to, source, 1).add_(gap)
    # Buffers are reused, because a step's time is mostly its memory traffic.
    square = dx.square_().addcmul_(dz, dz).add_(dy * dy)
    near = dz.copy_(square).rsqrt_()
    angle = square.mul_(near).mul_(TURN)
    size = near.square().mul_(dy * area)
    cos, sin = angle.cos().mul_(size), angle.sin_().mul_(size)
    real = sin.addcmul(cos, near, value=1 / TURN)
    return real, size.copy_(sin).mul_(near).mul_(1 / TURN).sub_(cos), cos, sin, near


@fusable
def _point_gradients(
    to: Tensor,
    source: Tensor,
    real: Tensor,
    imag: Tensor,
    cos: Tensor,
    sin: Tensor,
    near: Tensor,
    gap: float,
    planar: bool,
) -> tuple[Tensor, Tensor]:
    """Return the gradients [G, axis, N] of both sets, from the parts of w's derivative."""
    radial = (real * cos).addcmul_(imag, sin, value=-1)
    product = (real * sin).addcmul_(imag, cos).addcmul_(radial, near, value=1 / TURN)
    radial.addcmul_(product, near, value=-3 / TURN).mul_(near)
    ahead, behind = [], []
    for axis in (0, 2) if planar else (0, 1, 2):
        offsets = _offsets(to, source, axis)
        if axis == 1:
            along = (radial * offsets.add_(gap)).addcdiv_(product, offsets, value=1 / TURN)
        else:
            along = offsets.mul_(radial)
        ahead.append(along.sum(-1))
        behind.append(along.sum(-2))
    return torch.stack(ahead, -2) * TURN, torch.stack(behind, -2) * -TURN
