"""Rayleigh-Sommerfeld diffraction between two planes of points, with its adjoint.

    w = a·(1/(2πd) − j)·exp(j·2πd),   a = area·Δy/d²,   dw/dd = 2π·a·exp(j·2πd) − 3w/d

Here d is the distance between two points, and Δy its part across the planes. Lengths are in
wavelengths. Each set of points counts y from its own plane, and the planes are ``gap`` apart.
S sources send to T targets, in G layouts of the points, each of which serves B/G drops. A *field*
has a row for each of the M antennas. With ``planar``, all points keep y = 0.

The adjoint maps *derivatives*: for a real f of a complex array A, the Z with df = Re Σ Z·dA.
``calls`` are *fused* loops, compiled for the CPU, which return None where plain PyTorch must run.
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
        to = variables["points"][:, self.layer]
        source = variables["points"][:, self.layer - 1]
        return diffracted(field, to, source, self.gap, self.area, self.planar)


def diffraction(to: Tensor, source: Tensor, gap: float, area: float) -> Tensor:
    """Return the coefficients w [..., T, S] from ``source`` [..., S, 3] to ``to`` [..., T, 3]."""
    if can_fuse(to, source) and source.shape[:-2] in (to.shape[:-2], ()):
        fused = calls.diffraction(to.flatten(0, -2), source[None].flatten(0, -3), gap, area)
        if fused:
            return fused[0].unflatten(0, to.shape[:-1])
    if is_traced(to) or is_traced(source):
        return _differentiable_diffraction(to, source, gap, area)
    # In place, with half the memory traffic. This is too rare to repay compiling.
    with fusing(wanted=False):  # The last argument of ``_terms`` is ``planar``.
        real, imag, _ = _terms(to.mT.contiguous(), source.mT.contiguous(), gap, area, False)
    return torch.complex(real, imag)


def _differentiable_diffraction(to: Tensor, source: Tensor, gap: float, area: float) -> Tensor:
    dx = to[..., :, None, 0] - source[..., None, :, 0]
    dy = to[..., :, None, 1] - source[..., None, :, 1]
    dz = to[..., :, None, 2] - source[..., None, :, 2]
    dy = dy + gap
    square = dx * dx + dy * dy + dz * dz
    angle = TURN * square.sqrt()
    size = area * dy / square
    cos = angle.cos()
    sin = angle.sin()
    return torch.complex(size * (cos / angle + sin), size * (sin / angle - cos))


def diffracted(
    field: Tensor, to: Tensor, source: Tensor, gap: float, area: float, planar: bool
) -> Tensor:
    """Return the field [B, M, T] at ``to`` [G, T, 3] if ``source`` [G, S, 3] sends ``field``."""

    def plain(field: Tensor, to: Tensor, source: Tensor) -> Tensor:
        return times(field, diffraction(to, source, gap, area).mT)

    if not can_use_adjoint(to, source):
        return plain(field, to, source)
    ends = to.detach().mT.contiguous(), source.detach().mT.contiguous()  # each [G, 3, ·]
    shape = field.shape
    sent = field.detach().reshape(len(to), -1, shape[-1])  # [G, M·B/G, S]: each layout's drops
    fused = calls.hop(*ends, sent, gap, area)
    if fused:
        arriving = fused[0]
    else:
        real, imag, near = _terms(*ends, gap, area, planar)
        matrix = torch.complex(real, imag)
        arriving = sent @ matrix.mT

    def fused_backward(derivative: Tensor) -> tuple[Tensor, ...] | None:
        rows = derivative.reshape(len(sent), -1, derivative.shape[-1])
        derivatives = calls.hop_backward(*ends, rows, sent, gap, area, planar)
        if not derivatives:
            return None
        of_field, of_to, of_source = derivatives
        return of_field.view(shape), of_to.mT, of_source.mT

    def matrix_backward(derivative: Tensor) -> tuple[Tensor, ...] | None:
        rows = derivative.reshape(len(sent), -1, derivative.shape[-1])
        product = (rows.mT @ sent).mul_(matrix)  # the derivative in w, times w: [G, T, S]
        of_to, of_source = _point_gradients(*ends, product.real, product.imag, near, gap, planar)
        return (rows @ matrix).view(shape), of_to.mT, of_source.mT

    backward = fused_backward if fused else matrix_backward
    return with_adjoint(arriving.view(*shape[:2], -1), backward, plain, field, to, source)


@fusable
def _terms(to: Tensor, source: Tensor, gap: float, area: float, planar: bool) -> tuple[Tensor, ...]:
    """Return Re w, Im w and 1/(2πd), for points [..., 3, N]."""
    axes = slice(None, None, 2) if planar else slice(None)  # x and z, or all three
    offsets = to[..., axes, :, None] - source[..., axes, None, :]
    dx = offsets[..., 0, :, :]
    dz = offsets[..., -1, :, :]
    # Buffers are reused, because a step's time is mostly its memory traffic.
    square = dx.square().addcmul_(dz, dz)
    dy: Tensor | float = gap
    if planar:
        square.add_(gap**2)
    else:
        dy = offsets[..., 1, :, :].add_(gap)
        square.addcmul_(dy, dy)
    angle = square.sqrt().mul_(TURN)
    near = angle.reciprocal()
    size = square.reciprocal_().mul_(dy * area)
    cos = angle.cos().mul_(size)
    sin = angle.sin_().mul_(size)
    real = sin.addcmul(cos, near)
    imag = cos.neg_().addcmul_(sin, near)
    return real, imag, near


@fusable
def _point_gradients(
    to: Tensor, source: Tensor, real: Tensor, imag: Tensor, near: Tensor, gap: float, planar: bool
) -> tuple[Tensor, Tensor]:
    """Return the gradients [G, 3, ·] of both sets of points.

    ``real`` and ``imag`` [G, T, S] are the parts of w times the derivative in w.
    With u = ``near`` = 1/(2πd), dw/dd = −2π·w·(3u − (u + j)/(1 + u²)).
    """
    radial = imag.addcmul(real, near, value=-1).div_(near.square().add_(1))
    radial.addcmul_(real, near, value=3).mul_(near)  # the derivative in d, over −(2π)²·d
    # Each point's gradient sums ``radial`` times its offsets from the other set's points.
    of_to = source @ radial.mT
    of_to.addcmul_(to, radial.sum(2)[:, None], value=-1).mul_(TURN**2)
    of_source = to @ radial
    of_source.addcmul_(source, radial.sum(1)[:, None], value=-1).mul_(TURN**2)
    if not planar:  # The offsets along y lack the gap, and w is also in proportion to Δy.
        dy = to[:, 1, :, None] - source[:, 1, None] + gap
        along_y = (real / dy).sub_(radial, alpha=TURN**2 * gap)
        of_to[:, 1] += along_y.sum(2)
        of_source[:, 1] -= along_y.sum(1)
    return of_to, of_source
