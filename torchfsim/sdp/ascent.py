"""Projected gradient ascent for ``Sdp`` on a low-rank factor R, with V = R Rᴴ.

A step needs no factorisation, and a few dozen settle most problems whose cost is not stiff. They
run in single precision, because what follows checks and corrects their result in double.
"""

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power, tiny
from torchfsim.sdp.form import Sdp, diagonal

STEPS = 32
_MOMENTUM = 0.6


def _spectral_norm(matrix: Tensor, rows: Tensor) -> Tensor:
    """Estimate ‖matrix‖₂ from below, [B], by two steps of power iteration on ``rows``."""
    return power(normalised(rows @ matrix, -1) @ matrix).sum(-1).amax((1, 2)).sqrt()


def ascend(sdp: Sdp, root: Tensor) -> Tensor:
    """Repeat R ← (∇f + ‖C‖)·R, scaled to meet the constraint, where ∇f = Σ_k λ_k A_k − C."""
    count, _, _, logs, rank = sdp.factors.shape
    # R is held as Rᴴ, which the products take faster.
    rows = previous = root.mH.to(torch.complex64).resolve_conj().contiguous()
    factors, linear = sdp.factors.flatten(-2).to(rows.dtype), -sdp.cost.to(rows.dtype)
    adjoint = factors.mH.resolve_conj().contiguous()
    diagonal(linear).add_(_spectral_norm(linear, rows)[:, None, None])
    offsets, weights = (x.float()[:, None, :, None] for x in (sdp.offsets, sdp.weights))
    norm_axes = 2 if sdp.constraint == "diagonal" else (1, 2, 3)  # R has unit norm over these
    for _ in range(STEPS):
        ahead = torch.add(rows, rows - previous, alpha=_MOMENTUM)
        projections = ahead @ factors
        parts = torch.view_as_real(projections).view(count, -1, logs, 2 * rank)
        log_arguments = parts.square().sum(1, keepdim=True).sum(3, keepdim=True).add_(offsets)
        parts *= weights / log_arguments  # λ, which scales the projections
        previous, rows = rows, (ahead @ linear).add_(projections @ adjoint)
        rows *= tiny((rows * rows.conj()).sum(norm_axes, keepdim=True).real).rsqrt_()
    return rows.mH.to(root.dtype).resolve_conj()
