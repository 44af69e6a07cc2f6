"""Testing and inverting Hermitian matrices by their Cholesky factors, with no device sync.

Each of B problems has J blocks of size n. The *fused loop* is compiled code for the CPU, which
takes several matrices at once. ``Loop`` gets its name, and the shapes of its inputs and outputs.
"""

import torch
from torch import Tensor

from torchfsim.kernels.calls import MANY_ATOMS
from torchfsim.kernels.loop import Loop

_FEW_MATRICES = 6  # fewer leave too many of the fused loop's SIMD lanes empty
_INVERT = Loop("sdp.invert", "complex[B,N,N] -> real[B,1] complex[B,N,N]")


def _fused(matrix: Tensor, wanted: int) -> list[Tensor] | None:
    """Return the fused CPU loop's first ``wanted`` results, or None where it does not apply.

    The first is nonzero for each block that is not definite, and the second holds the inverses.
    """
    blocks = matrix.flatten(0, 1)
    if len(blocks) < _FEW_MATRICES or blocks.shape[1] > MANY_ATOMS:
        return None
    return _INVERT(blocks, wanted=wanted)


def is_definite(matrix: Tensor) -> Tensor:
    """Return whether all blocks of ``matrix`` [B, J, n, n] are positive definite, [B]."""
    fused = _fused(matrix, wanted=1)
    failures = fused[0].view(matrix.shape[:2]) if fused else torch.linalg.cholesky_ex(matrix).info
    if matrix.shape[1] == 1:  # one operation fewer
        return failures[:, 0] == 0
    return ~failures.any(1)


def inverse_of(matrix: Tensor) -> Tensor:
    """Return the inverses of the blocks [B, J, n, n], not finite where one is not definite."""
    fused = _fused(matrix, wanted=2)
    if fused:
        return fused[1].view(matrix.shape)
    # ``torch.cholesky_inverse`` would wait for the device on CUDA.
    cholesky, failures = torch.linalg.cholesky_ex(matrix.flatten(0, 1))
    cholesky[:, 0, 0].masked_fill_(failures != 0, torch.nan)
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse_cholesky = torch.linalg.solve_triangular(cholesky, eye.expand_as(cholesky), upper=False)
    return inverse_cholesky.mH.bmm(inverse_cholesky).view(matrix.shape)
