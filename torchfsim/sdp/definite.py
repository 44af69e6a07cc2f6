"""Testing and inverting Hermitian matrices by their Cholesky factors, with no device sync."""

import torch
from torch import Tensor

from torchfsim.kernels.calls import MANY_ATOMS
from torchfsim.kernels.loop import Loop

_FEW_MATRICES = 6  # fewer leave too many of the loop's lanes empty
_INVERT = Loop("sdp.invert", "complex[B,N,N] -> real[B,1] complex[B,N,N]")


def _fused(matrix: Tensor, wanted: int) -> list[Tensor] | None:
    blocks = matrix.flatten(0, 1)
    suits = len(blocks) >= _FEW_MATRICES and blocks.shape[1] <= MANY_ATOMS
    return _INVERT(blocks, wanted=wanted) if suits else None


def is_definite(matrix: Tensor) -> Tensor:
    """Return whether all blocks of ``matrix`` [B, J, n, n] are positive definite, [B]."""
    found = _fused(matrix, 1)
    failures = found[0].view(matrix.shape[:2]) if found else torch.linalg.cholesky_ex(matrix).info
    return failures[:, 0] == 0 if matrix.shape[1] == 1 else ~failures.any(1)


def inverse_of(matrix: Tensor) -> Tensor:
    """Return the inverses of the blocks [B, J, n, n], not finite where one is not definite."""
    if found := _fused(matrix, 2):
        return found[1].view(matrix.shape)
    # ``torch.cholesky_inverse`` would wait for the device on CUDA.
    cholesky, failures = torch.linalg.cholesky_ex(matrix.flatten(0, 1))
    cholesky[:, 0, 0].masked_fill_(failures != 0, torch.nan)
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    half = torch.linalg.solve_triangular(cholesky, eye.expand_as(cholesky), upper=False)
    return half.mH.bmm(half).view(matrix.shape)
