"""The one form that both SDPs take, and the certificate of a solution's accuracy.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

A batch has B problems. V has J Hermitian blocks of size n, and ⟨X, Y⟩ = Re tr(XᴴY) sums over them.
Each of the K logs has a *gain* ⟨A_k, V⟩, where A_k = F_k F_kᴴ and F_k has r columns.

The dual variables are y for the constraints (``duals``, or ``prices`` in the public API), and λ for
the logs (``multipliers``). If the slack S = C + Diag(y) − Σ_k λ_k A_k is semidefinite, they give an
upper bound on the optimum. The *gap* is that bound minus V's objective.

For a layer's phases, V stands for v vᴴ with v = e^jθ, so its diagonal is 1. For the precoder, each
block stands for one beam, and the trace is the power. Each log belongs to a user.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsim.algebra import pack
from torchfsim.records import Batch
from torchfsim.sdp.definite import is_definite

# Rounding can lower a matrix's eigenvalues by this share of its norm.
_ROUNDING = 1e-14
_UNDERFLOW = 1e-300  # lets a matrix of zeros pass as semidefinite


class Shape(NamedTuple):
    """The constraint and sizes that all problems of one cvxpylayers layer share."""

    constraint: str
    blocks: int  # J
    size: int  # n
    logs: int  # K
    rank: int  # r


@dataclass(frozen=True, eq=False)
class Sdp(Batch):
    """Maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩ over J Hermitian blocks V ⪰ 0.

    ``constraint`` is "diagonal" for diag V = 1, or "trace" for a total trace of at most 1.
    A_k = F_k F_kᴴ in each block. The offsets b are positive. A weight w is positive, or zero to
    switch its log off.
    """

    factors: Tensor  # F, [B, J, n, K, r]
    offsets: Tensor  # b, [B, K]
    weights: Tensor  # w, [B, K]
    cost: Tensor  # C, [B, J, n, n]
    constraint: str

    def gains(self, matrix: Tensor) -> Tensor:
        """Return ⟨A_k, matrix⟩, [B, K]."""
        image = (matrix @ self.factors.flatten(-2)).view_as(self.factors)
        return inner_per_log(image, self.factors)

    def combination(self, multipliers: Tensor) -> Tensor:
        """Return Σ_k multipliers_k A_k, [B, J, n, n]."""
        scaled = self.factors * multipliers[:, None, None, :, None]
        return scaled.flatten(-2) @ self.factors.flatten(-2).mH

    def objective(self, matrix: Tensor) -> Tensor:
        """Return the objective at V = ``matrix``, [B]."""
        logs = self.weights * (self.gains(matrix) + self.offsets).log()
        return logs.sum(1) - inner(self.cost, matrix)

    def gather(self, entries: Tensor) -> Tensor:
        """Apply the constraint map to diagonal entries [B, J, n, ...]: keep each, or sum them."""
        stacked = entries.flatten(1, 2)
        return stacked if self.constraint == "diagonal" else stacked.sum(1, keepdim=True)

    def scatter(self, prices: Tensor) -> Tensor:
        """Apply the adjoint of ``gather``, from [B, constraints] to [B, J, n]."""
        blocks, size = self.cost.shape[1:3]
        return prices.expand(-1, blocks * size).reshape(-1, blocks, size)

    def slack(self, prices: Tensor, multipliers: Tensor) -> Tensor:
        """Return the dual slack S = C + Diag(y) − Σ_k λ_k A_k, with y = ``prices``."""
        scaled = self.factors * multipliers[:, None, None, :, None]
        left = scaled.flatten(-2).flatten(0, 1)
        right = self.factors.flatten(-2).flatten(0, 1)
        slack = self.cost.flatten(0, 1).baddbmm(left, right.mH, alpha=-1).view(self.cost.shape)
        diagonal(slack).add_(self.scatter(prices))
        return slack

    def dual_objective(self, prices: Tensor, multipliers: Tensor) -> Tensor:
        """Return Σ y + Σ_k (λ_k b_k − w_k + w_k log(w_k/λ_k)), [B]: an upper bound if S ⪰ 0."""
        weights = self.weights
        logs = weights.xlogy(weights / multipliers) - weights + multipliers * self.offsets
        return prices.sum(1) + logs.sum(1)


@dataclass(frozen=True, eq=False)
class Point(Batch):
    """A primal and a dual point."""

    matrix: Tensor  # V, [B, J, n, n]
    duals: Tensor  # y, [B, constraints]
    multipliers: Tensor  # λ, [B, K]


@dataclass(frozen=True, eq=False)
class SdpSolution:
    """What ``solve_sdp`` returns for a batch of problems."""

    matrix: Tensor  # V, [B, J, n, n]; feasible and differentiable
    objective: Tensor  # [B]
    gap: Tensor  # [B]; the optimum is at most this far above, and infinite if the solve failed
    prices: Tensor | None = None  # [B, constraints], the dual variables y


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def hermitian_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH).mul_(0.5)


def flat(data: Tensor, offsets: Tensor, weights: Tensor, cost: Tensor) -> Tensor:
    """Return a ``CvxpyLayer``'s one parameter [B, ·]: the real ``data`` of A or F, b, w and C."""
    return torch.cat([data.flatten(1), offsets, weights, pack(cost).flatten(1)], 1)


def real_product(left: Tensor, right: Tensor) -> Tensor:
    """Return Re(left · conj(right)), element by element."""
    return torch.addcmul(left.real * right.real, left.imag, right.imag)


def parts(value: Tensor) -> Tensor:
    """Return the real and imaginary parts of ``value``, along a new last axis."""
    return torch.view_as_real(value.resolve_conj())


def adjoint_times(left: Tensor, right: Tensor) -> Tensor:
    """Return leftᴴ right for blocks [B, J, ·, ·], without the copy that ``@`` makes of leftᴴ."""
    product = left.flatten(0, 1).mH.bmm(right.flatten(0, 1))
    return product.unflatten(0, left.shape[:2])


def gram(root: Tensor) -> Tensor:
    """Return R Rᴴ for blocks [B, J, n, p], without a copy of Rᴴ."""
    blocks = root.flatten(0, 1)
    return blocks.bmm(blocks.mH).unflatten(0, root.shape[:2])


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return Re⟨left, right⟩ over all axes but the first, [B]."""
    return (parts(left) * parts(right)).flatten(1).sum(1)


def inner_per_log(left: Tensor, right: Tensor) -> Tensor:
    """Return Re⟨left, right⟩ of two [B, J, n, K, r] tensors for each k, [B, K]."""
    return (parts(left) * parts(right)).sum((1, 2)).flatten(2).sum(2)


def rescaled(sdp: Sdp, matrix: Tensor) -> Tensor:
    """Scale a positive semidefinite ``matrix`` so that it meets the constraint."""
    entries = diagonal(matrix).real
    if sdp.constraint == "trace":
        return matrix / entries.sum((1, 2)).clamp_min(1)[:, None, None, None]
    scale = entries.rsqrt()
    return matrix * (scale[..., None] * scale[..., None, :])


def _is_semidefinite(matrix: Tensor) -> Tensor:
    """Test ``matrix`` up to the rounding of its own entries, [B]. Its diagonal is overwritten."""
    norm = torch.linalg.vector_norm(parts(matrix).flatten(1), dim=1)
    rounding = _ROUNDING * norm + _UNDERFLOW
    diagonal(matrix).add_(rounding[:, None, None])
    return is_definite(matrix)


def certified_gap(sdp: Sdp, point: Point, objective: Tensor) -> Tensor:
    """Return the duality gap [B], or infinity where V or the slack S is not semidefinite."""
    gap = sdp.dual_objective(point.duals, point.multipliers) - objective
    valid = _is_semidefinite(point.matrix.clone())
    valid &= _is_semidefinite(sdp.slack(point.duals, point.multipliers))
    if sdp.constraint == "trace":  # an inequality's dual variable may not be negative
        valid &= point.duals[:, 0] >= 0
    return gap.abs().nan_to_num(torch.inf, torch.inf).masked_fill(~valid, torch.inf)
