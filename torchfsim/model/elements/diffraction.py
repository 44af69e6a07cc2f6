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
            real, imag, _ = _terms(to.mT.contiguous(), source.mT.contiguous(), gap, area, False)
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
        arriving, near = found[0], None
    else:
        real, imag, near = _terms(*ends, gap, area, planar)
        matrix = torch.complex(real, imag)
        arriving = sent @ matrix.mT

    def backward(derivative: Tensor) -> tuple[Tensor, ...] | None:
        rows = derivative.reshape(len(sent), -1, derivative.shape[-1])
        if near is None:
            found = calls.hop_backward(*ends, rows, sent, gap, area, planar)
            return (found[0].view(shape), found[1].mT, found[2].mT) if found else None
        product = (rows.mT @ sent).mul_(matrix)
        gradients = _point_gradients(*ends, product.real, product.imag, near, gap, planar)
        return (rows @ matrix).view(shape), gradients[0].mT, gradients[1].mT

    shape = field.shape
    return with_adjoint(arriving.view(*shape[:2], -1), backward, plain, field, to, source)


@fusable
def _terms(to: Tensor, source: Tensor, gap: float, area: float, planar: bool) -> tuple[Tensor, ...]:
    """Return Re w, Im w and 1/(2πd), for points [..., 3, N]."""
    axes = slice(None, None, 2 if planar else 1)
    offsets = to[..., axes, :, None] - source[..., axes, None, :]
    dx, dz = offsets[..., 0, :, :], offsets[..., -1, :, :]
    # Buffers are reused, because a step's time is mostly its memory traffic.
    square = dx.square().addcmul_(dz, dz)
    dy = gap if planar else offsets[..., 1, :, :].add_(gap)
    square = square.addcmul_(dy, dy) if isinstance(dy, Tensor) else square.add_(gap**2)
    angle = square.sqrt().mul_(TURN)
    near, size = angle.reciprocal(), square.reciprocal_().mul_(dy * area)
    cos, sin = angle.cos().mul_(size), angle.sin_().mul_(size)
    return sin.addcmul(cos, near), cos.neg_().addcmul_(sin, near), near


@fusable
def _point_gradients(
    to: Tensor, source: Tensor, real: Tensor, imag: Tensor, near: Tensor, gap: float, planar: bool
) -> tuple[Tensor, Tensor]:
    """Return the gradients [G, 3, N] of both sets, from the parts of w times its derivative.

    With u = ``near`` = 1/(2πd), dw/dd = −2π·w·(3u − (u + j)/(1 + u²)).
    """
    radial = imag.addcmul(real, near, value=-1).div_(near.square().add_(1))
    radial.addcmul_(real, near, value=3).mul_(near)  # the derivative in d, over −(2π)²·d
    ahead = (source @ radial.mT).addcmul_(to, radial.sum(2)[:, None], value=-1).mul_(TURN**2)
    behind = (to @ radial).addcmul_(source, radial.sum(1)[:, None], value=-1).mul_(TURN**2)
    if not planar:
        dy = to[:, 1, :, None] - source[:, 1, None] + gap
        along = (real / dy).sub_(radial, alpha=TURN**2 * gap)
        ahead[:, 1] += along.sum(2)
        behind[:, 1] -= along.sum(1)
    return ahead, behind
