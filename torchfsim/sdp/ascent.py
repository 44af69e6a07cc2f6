"""Projected gradient ascent for ``Sdp`` on a low-rank factor R [B, J, n, p], with V = R Rᴴ.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs, and f is this objective. V has J blocks of size n, R has p columns,
and A_k = F_k F_kᴴ, where F_k has r columns. The ascent gives ``low_rank.py`` its start.

A step needs no factorisation, and a few dozen settle most problems whose cost is not stiff. They
run in single precision, because what follows checks and corrects their result in double.
"""

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power
from torchfsim.kernels.loop import Loop
from torchfsim.sdp.form import Sdp, diagonal, parts

STEPS = 32
_MOMENTUM = 0.6  # each step starts this share of the last step further on
_FEW_PROBLEMS = 4  # fewer leave too many of the fused loop's SIMD lanes empty
# ``_steps`` as compiled code for the CPU, for one block and p = 3. In this signature, C is K·r.
_FUSED_STEPS = Loop(
    "sdp.ascend",
    "complex[B,3,N] complex[B,N,N] complex[B,N,C] real[B,K] real[B,K] float float "
    "-> complex[B,3,N]",
)


def _spectral_norm(matrix: Tensor, rows: Tensor) -> Tensor:
    """Estimate ‖matrix‖₂ from below, [B], by two steps of power iteration on ``rows``."""
    image = normalised(rows @ matrix, -1) @ matrix
    return power(image).sum(-1).amax((1, 2)).sqrt()


def ascend(sdp: Sdp, root: Tensor) -> Tensor:
    """Repeat R ← (∇f + ‖C‖·I)·R′, scaled to meet the constraint, from R = ``root``.

    R′ is R plus a share of its last change. The gradient in V is ∇f = Σ_k λ_k A_k − C, with
    λ_k = w_k / (⟨A_k, R′R′ᴴ⟩ + b_k). Adding ‖C‖·I makes it semidefinite, as a power method needs.
    """
    # R is held as Rᴴ, which the products take faster.
    rows = root.mH.to(torch.complex64).resolve_conj().contiguous()
    linear = sdp.cost.to(rows.dtype).neg_()
    diagonal(linear).add_(_spectral_norm(linear, rows)[:, None, None])
    factors = sdp.factors.flatten(-2).to(rows.dtype).contiguous()
    offsets = sdp.offsets.float()
    weights = sdp.weights.float()

    fused = None
    if sdp.constraint == "diagonal" and len(rows) >= _FEW_PROBLEMS:
        only_block = rows[:, 0], linear[:, 0], factors[:, 0]
        fused = _FUSED_STEPS(*only_block, offsets, weights, _MOMENTUM, STEPS)
    if fused:
        rows = fused[0][:, None]
    else:
        rows = _steps(rows, linear, factors, offsets, weights, sdp.constraint)
    return rows.mH.to(root.dtype).resolve_conj().contiguous()


def _steps(
    rows: Tensor, linear: Tensor, factors: Tensor, offsets: Tensor, weights: Tensor, constraint: str
) -> Tensor:
    """Return Rᴴ [B, J, p, n] after the steps, where ``linear`` is ‖C‖·I − C."""
    problems, blocks, rank, size = rows.shape
    logs = weights.shape[1]
    weighted = factors.unflatten(3, (logs, -1)) * weights[:, None, None, :, None]
    adjoint = weighted.flatten(3).mH.resolve_conj().contiguous()  # the w_k F_kᴴ, [B, J, K·r, n]
    adjoint = adjoint.flatten(0, 1)
    linear_and_factors = torch.cat([linear, factors], 3).flatten(0, 1)  # one product serves both
    # The constraint gives unit norm to each row of R, or to R as a whole.
    groups = size if constraint == "diagonal" else 1

    rows = rows.flatten(0, 1)
    previous = rows
    for _ in range(STEPS):
        # R′ᴴ times [linear, F], [B·J, p, n + K·r]
        products = previous.lerp(rows, 1 + _MOMENTUM) @ linear_and_factors
        previous = rows

        # Divide each RᴴF_k by its log's argument. With the w_k in ``adjoint``, that applies λ_k.
        projections = products[..., size:]
        by_log = parts(projections).view(problems, blocks * rank, logs, -1)
        norms = torch.linalg.vector_norm(by_log, dim=(1, 3), keepdim=True)
        by_log /= offsets[:, None, :, None].addcmul(norms, norms)
        rows = products[..., :size].baddbmm(projections, adjoint)

        # Scale R to meet the constraint.
        by_group = parts(rows.mT.reshape(problems, groups, -1).contiguous()).flatten(2)
        group_norms = torch.linalg.vector_norm(by_group, dim=2)
        rows.view(problems, -1, size).div_(group_norms[:, None])
    return rows.view(problems, blocks, rank, size)
