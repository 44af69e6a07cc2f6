"""The ``batched`` back end: the low-rank method first, and the interior-point method after it."""

import torch
from torch import Tensor

from torchfsim.records import put, take
from torchfsim.sdp import interior_point, low_rank
from torchfsim.sdp.form import Point, Sdp

# Closer to the boundary than this gap, rounding spoils the system that gives the gradient.
_DIFFERENTIABLE = 1e-7


def solve(sdp: Sdp, tolerance: float, start: Tensor | None, duals: Tensor | None) -> Point:
    """Solve a batch. Without a ``start``, only the interior-point method runs."""
    if start is None:
        return _by_interior_point(sdp, tolerance, duals)
    point, rows = low_rank.solve(sdp, tolerance, start.to(sdp.cost), duals)
    if not len(rows):
        return point
    guess = point.duals[rows].nan_to_num(0, 0, 0)
    return put(point, rows, _by_interior_point(take(sdp, rows), tolerance, guess))


def _by_interior_point(sdp: Sdp, tolerance: float, duals: Tensor | None) -> Point:
    point = interior_point.solve(interior_point.padded(sdp), tolerance, duals)
    return Point(point.matrix[:, : sdp.cost.shape[1]], point.duals, point.multipliers)


def differentiate(
    sdp: Sdp, tolerance: float, duals: Tensor, upstream: Tensor
) -> tuple[Tensor, ...]:
    """Return the gradients of F, b, w and C, given the gradient of V and the solution's ``duals``.

    They need a point on the central path, which a V of low rank is not. From these duals the
    interior-point method soon finds one.
    """
    blocks, padded = sdp.cost.shape[1], interior_point.padded(sdp)
    guess = duals.nan_to_num(0, 0, 0)
    point = interior_point.solve(padded, max(tolerance, _DIFFERENTIABLE), guess)
    whole = torch.zeros_like(point.matrix)
    whole[:, :blocks] = upstream
    factors, offsets, weights, cost = interior_point.differentiate(padded, point, whole)
    return factors[:, :blocks], offsets, weights, cost[:, :blocks]
