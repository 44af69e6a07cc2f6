"""Projected gradient ascent for ``Sdp`` on a low-rank factor R, with V = R Rᴴ.

A step needs no factorisation, and a few dozen settle most problems whose cost is not stiff. They
run in single precision, because what follows checks and corrects their result in double.
"""

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power
from torchfsim.kernels.loop import Loop
from torchfsim.sdp.form import Sdp, diagonal, parts

STEPS = 32
_MOMENTUM = 0.6
_FEW_PROBLEMS = 4  # fewer leave too many of the loop's lanes empty
_STEPS = Loop(
    "sdp.ascend",
    "complex[B,3,N] complex[B,N,N] complex[B,N,C] real[B,K] real[B,K] float float "
    "-> complex[B,3,N]",
)


def _spectral_norm(matrix: Tensor, rows: Tensor) -> Tensor:
    """Estimate ‖matrix‖₂ from below, [B], by two steps of power iteration on ``rows``."""
    return power(normalised(rows @ matrix, -1) @ matrix).sum(-1).amax((1, 2)).sqrt()


def ascend(sdp: Sdp, root: Tensor) -> Tensor:
    """Repeat R ← (∇f + ‖C‖)·R, scaled to meet the constraint, where ∇f = Σ_k λ_k A_k − C."""
    # R is held as Rᴴ, which the products take faster.
    rows = root.mH.to(torch.complex64).resolve_conj().contiguous()
    linear, factors = sdp.cost.to(rows.dtype).neg_(), sdp.factors.flatten(-2).to(rows.dtype)
    diagonal(linear).add_(_spectral_norm(linear, rows)[:, None, None])
    data = rows, linear, factors.contiguous(), sdp.offsets.float(), sdp.weights.float()
    found = None
    if sdp.constraint == "diagonal" and len(rows) >= _FEW_PROBLEMS:
        found = _STEPS(*(x[:, 0] for x in data[:3]), *data[3:], _MOMENTUM, STEPS)
    rows = found[0][:, None] if found else _steps(*data, sdp.constraint)
    return rows.mH.to(root.dtype).resolve_conj().contiguous()


def _steps(
    rows: Tensor, linear: Tensor, factors: Tensor, offsets: Tensor, weights: Tensor, constraint: str
) -> Tensor:
    """Return Rᴴ [B, J, p, n] after the steps, where ``linear`` is ‖C‖·I − C."""
    shape, (count, logs) = rows.shape, weights.shape
    adjoint = (factors.unflatten(3, (logs, -1)) * weights[:, None, None, :, None]).flatten(3).mH
    adjoint = adjoint.resolve_conj().contiguous()
    rows, linear, factors, adjoint = (x.flatten(0, 1) for x in (rows, linear, factors, adjoint))
    both, size = torch.cat([linear, factors], 2), shape[3]
    previous, groups = rows, size if constraint == "diagonal" else 1  # each has unit norm in R
    for _ in range(STEPS):
        products = previous.lerp(rows, 1 + _MOMENTUM) @ both
        projections = products[..., size:]
        by_log = parts(projections).view(count, shape[1] * shape[2], logs, -1)
        norms = torch.linalg.vector_norm(by_log, dim=(1, 3), keepdim=True)
        by_log /= offsets[:, None, :, None].addcmul(norms, norms)  # with w in the adjoint, λ
        previous, rows = rows, products[..., :size].baddbmm(projections, adjoint)
        by_group = parts(rows.mT.reshape(count, groups, -1).contiguous()).flatten(2)
        rows.view(count, -1, size).div_(torch.linalg.vector_norm(by_group, dim=2)[:, None])
    return rows.view(shape)
