"""The diffraction kernel without a graph, and its gradient by hand. Lengths are in wavelengths.

    w = a·(1/(2πd) − j)·e,   a = area·Δy/d²,   e = exp(j·2πd)

Its radial derivative is 2π·a·e − 3w/d. ``flat`` says that all points have y = 0.
"""

import math

import torch
from torch import Tensor

from torchfsim.fusion import fusable, pair

TURN = 2 * math.pi


def _offsets(to: Tensor, source: Tensor, axis: int) -> Tensor:
    return to[..., axis, :, None] - source[..., axis, None, :]


@fusable
def _parts(
    to: Tensor, source: Tensor, gap: float, area: float, flat: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    dx, dz = _offsets(to, source, 0), _offsets(to, source, 2)
    dy = gap if flat else _offsets(to, source, 1).add_(gap)
    # Buffers are reused, because a step's time is mostly its memory traffic.
    square = dx.square_().addcmul_(dz, dz).add_(dy * dy)
    near = dz.copy_(square).rsqrt_()
    angle = square.mul_(near).mul_(TURN)
    size = near.square().mul_(dy * area)
    cos, sin = angle.cos().mul_(size), angle.sin_().mul_(size)
    real = sin.addcmul(cos, near, value=1 / TURN)
    return pair(real, size.copy_(sin).mul_(near).mul_(1 / TURN).sub_(cos)), cos, sin, near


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


class Kernel:
    """The ``matrix`` [..., to, source] between two sets of points on planes ``gap`` apart."""

    def __init__(self, to: Tensor, source: Tensor, gap: float, area: float, flat: bool) -> None:
        to, source = to.mT.contiguous(), source.mT.contiguous()  # so that loops are vectorised
        pairs, *self._saved = _parts(to, source, gap, area, flat)
        self.matrix, self._points, self._form = (
            torch.view_as_complex(pairs),
            (to, source),
            (gap, flat),
        )

    def pull(self, real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
        """Both sets' gradients [..., axis, point], from the two parts of the matrix's slope.

        If ``flat``, the axes are x and z alone.
        """
        cos, sin, near = self._saved
        return _pull(*self._points, real, imag, cos, sin, near, *self._form)
