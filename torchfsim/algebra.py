"""Small tensor formulas that the model and the solvers share."""

from collections.abc import Callable

import torch
from torch import Tensor


def power(value: Tensor) -> Tensor:
    """|value|², without the square root that ``abs`` takes."""
    return value.real.square() + value.imag.square()


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle). Several times faster on the CPU than ``exp`` or ``polar``."""
    return torch.complex(angle.cos(), angle.sin())


def tiny(value: Tensor) -> Tensor:
    """``value`` kept away from zero, for use as a divisor."""
    return value.clamp_min(torch.finfo(value.dtype).tiny ** 0.5)


def normalised(value: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Complex ``value`` with unit norm along ``dim``. Zeros stay zero."""
    return value * tiny(power(value).sum(dim, keepdim=True)).rsqrt()


def soft_least(values: Tensor, order: float, dim: int = -1) -> Tensor:
    """(Σ values^−order)^(−1/order): smooth, at most the least value, and free of any unit."""
    return (-(-order * tiny(values).log()).logsumexp(dim) / order).exp()


def outer(vector: Tensor) -> Tensor:
    """v vᴴ, [..., n, n]."""
    return vector[..., None] * vector[..., None, :].conj()


# Matrices in one call. cuSOLVER's batched eigensolver rejects about 32 000 (mujocolab/mjlab#732).
# PyTorch tests its batched LU routines up to 2¹⁸.
EIGEN_BATCH, LU_BATCH = 8192, 2**18
# Above this size, CUDA loops over the matrices (pytorch/pytorch#175585), or in later versions needs
# megabytes of workspace for each.
EIGEN_SIZE, _LARGE_EIGEN_BATCH = 32, 512


def in_batches(routine: Callable[[Tensor], Tensor], matrices: Tensor, most: int) -> Tensor:
    """``routine`` of [..., n, n], called on at most ``most`` matrices at a time."""
    batch = matrices.shape[:-2]
    if batch.numel() <= most:
        return routine(matrices)
    parts = [routine(part) for part in matrices.flatten(0, -3).split(most)]
    return torch.cat(parts).unflatten(0, batch)


def _in_eigen_batches(routine: Callable[[Tensor], Tensor], hermitian: Tensor) -> Tensor:
    most = EIGEN_BATCH if hermitian.shape[-1] <= EIGEN_SIZE else _LARGE_EIGEN_BATCH
    return in_batches(routine, hermitian, most)


def eigenvalues(hermitian: Tensor) -> Tensor:
    return _in_eigen_batches(torch.linalg.eigvalsh, hermitian)


def eigenvectors(hermitian: Tensor) -> Tensor:
    """As columns, by rising eigenvalue. A matrix that is not finite counts as zero."""
    sound = hermitian.where(hermitian.isfinite().all((-2, -1), keepdim=True), 0)
    return _in_eigen_batches(lambda part: torch.linalg.eigh(part).eigenvectors, sound)


def inverse(matrix: Tensor) -> Tensor:
    """Without a device sync. A singular matrix comes out non-finite."""
    return in_batches(lambda part: torch.linalg.inv_ex(part).inverse, matrix, LU_BATCH)


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows [B, R, N] @ matrix [G, N, C]. Drops that share a matrix make one large product."""
    if len(matrix) == 1:
        return rows @ matrix[0]
    if len(rows) <= len(matrix):
        return rows @ matrix
    return (rows.reshape(len(matrix), -1, rows.shape[-1]) @ matrix).view(*rows.shape[:-1], -1)
