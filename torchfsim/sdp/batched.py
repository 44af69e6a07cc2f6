"""The ``batched`` back end: the low-rank method first, and the interior-point method after it.

The first is fast, but cannot solve every problem. The second takes those that are left, and gives
the gradients. Both solve

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs. V has J Hermitian blocks of size n, and A_k = F_k F_kᴴ, where F_k
has r columns. The dual variables are y for the constraints (``duals``) and λ for the logs
(``multipliers``). ``start`` [B, J, n] has vectors v with v vᴴ near the solution.
"""

import torch
from torch import Tensor

from torchfsim.records import pick, put, take
from torchfsim.sdp import interior_point, low_rank
from torchfsim.sdp.form import Point, Sdp, hermitian_part

# The gap at which the gradient is taken, relative to the objective's scale. Closer to the boundary,
# rounding spoils the system that gives it. Further away, it is that of a smoothed problem.
_LEAST_GRADIENT_GAP = 1e-8
_MOST_GRADIENT_GAP = 1e-5
# The least gap relative to ‖C‖. At a high SNR, the interference in C dwarfs the objective's scale.
_COST_ROUNDING = 1e-10
# Both methods divide by each log's multiplier, which vanishes with its weight. This weight takes
# the place of zero, and changes the objective by far less than any tolerance.
_LEAST_WEIGHT = 1e-14


def solve(sdp: Sdp, tolerance: float, start: Tensor | None, duals: Tensor | None) -> Point:
    """Solve a batch. Without a ``start``, only the interior-point method runs."""
    sdp = _with_positive_weights(sdp)
    if start is None:
        return _by_interior_point(sdp, tolerance, duals)
    point, unsolved = low_rank.solve(sdp, tolerance, start, duals)
    if not len(unsolved):
        return point

    # Go on from the low-rank method's dual point, as far as that is usable.
    duals = point.duals[unsolved].nan_to_num(0, 0, 0)
    rest = take(sdp, unsolved)
    multipliers = point.multipliers[unsolved]
    multipliers = multipliers.where(multipliers > 0, interior_point.first_multipliers(rest))
    return put(point, unsolved, _by_interior_point(rest, tolerance, duals, multipliers))


def _with_positive_weights(sdp: Sdp) -> Sdp:
    return sdp.replace(weights=sdp.weights.clamp_min(_LEAST_WEIGHT))


def _by_interior_point(
    sdp: Sdp, tolerance: float, duals: Tensor | None, multipliers: Tensor | None = None
) -> Point:
    tolerances = sdp.weights.new_full((len(sdp.cost),), tolerance)
    point = interior_point.solve(interior_point.padded(sdp), tolerances, duals, multipliers)
    blocks = sdp.cost.shape[1]  # without the block that ``padded`` adds for the unused power
    return Point(point.matrix[:, :blocks], point.duals, point.multipliers)


def differentiate(
    sdp: Sdp, tolerance: float, solution: Point, upstream: Tensor
) -> tuple[Tensor, ...]:
    """Return the gradients of F, b, w and C, given the gradient ``upstream`` of the optimal V.

    They need a point on the central path, which a V of low rank is not. From the solution's dual
    point the interior-point method soon finds one. Where it fails, the gradients are zero.
    """
    sdp = _with_positive_weights(sdp)
    gains = sdp.gains(solution.matrix)
    multipliers = sdp.weights / (gains + sdp.offsets)
    # What the objective can change by as V does, whatever the units of w and C.
    scale = (multipliers * gains).sum(1) + solution.duals.abs().sum(1)
    cost_norm = torch.linalg.vector_norm(sdp.cost.flatten(1), dim=1)
    least_gap = _LEAST_GRADIENT_GAP * scale + _COST_ROUNDING * cost_norm
    gaps = (_MOST_GRADIENT_GAP * scale).clamp_max(tolerance).maximum(least_gap)

    padded = interior_point.padded(sdp)
    point = interior_point.solve(padded, gaps, solution.duals, multipliers)
    blocks = sdp.cost.shape[1]
    padded_upstream = torch.zeros_like(point.matrix)
    padded_upstream[:, :blocks] = hermitian_part(upstream)
    factors, offsets, weights, cost = interior_point.differentiate(padded, point, padded_upstream)
    gradients = factors[:, :blocks], offsets, weights, cost[:, :blocks]

    # A NaN that the caller's loss sends back is passed on, so that the caller sees it.
    failed = _is_finite(upstream) & ~(_is_finite(cost) & _is_finite(weights))
    return tuple(pick(~failed, gradient, gradient.new_zeros(())) for gradient in gradients)


def _is_finite(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1).isfinite()
