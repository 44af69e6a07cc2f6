"""The projected gradient steps of the position block."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.records import pick
from torchfsim.search.sets.layout import LayoutSet

_GROWTH, _SHRINKAGE = 3.0, 0.4  # the most that a step may be scaled by, after a success or not


def gradient_steps(
    rate: Callable[[Tensor], Tensor], points: Tensor, step: Tensor, mobility: LayoutSet, count: int
) -> tuple[Tensor, Tensor]:
    """Ascend ``rate`` [B] from ``points`` [B, L, N, 3], and return the points and the next step.

    ``step`` [B, L] is each layer's largest move, in wavelengths. It follows the curvature that the
    layer's last move met (Barzilai and Borwein, 1988). A move that lowers the rate is taken back.
    ``rate`` gets its points in single precision, but they are projected and kept in double.
    """

    def with_gradient(points: Tensor) -> tuple[Tensor, Tensor]:
        leaf = points.float().requires_grad_()
        with torch.enable_grad():
            value = rate(leaf)
            return value.detach(), torch.autograd.grad(value.sum(), leaf)[0] * mobility.movable

    def by_layer(values: Tensor) -> Tensor:
        return values.sum((2, 3), keepdim=True)

    def largest(gradient: Tensor) -> Tensor:
        return tiny(gradient.abs().amax((2, 3), keepdim=True))

    least, most = max(1e-7, 0.6 * mobility.step), max(1.0, mobility.step)
    value, gradient = with_gradient(points)
    step, slope = step[..., None, None], largest(gradient)
    for _ in range(count):
        trial = mobility.project(points.addcmul(step / slope, gradient))
        new_value, new_gradient = with_gradient(trial)
        better, move = new_value > value, trial - points
        curvature = by_layer(move * (gradient - new_gradient)) / by_layer(move.square())
        points, gradient = pick(better, trial, points), pick(better, new_gradient, gradient)
        value, slope = new_value.fmax(value), largest(gradient)
        limit = pick(better, step * _GROWTH, step * _SHRINKAGE)
        step = limit.fmin(slope / tiny(curvature)).clamp(least, most)
    return points, step[..., 0, 0]
