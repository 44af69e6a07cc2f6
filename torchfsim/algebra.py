"""Small tensor formulas that the model and the solvers share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

TURN = 2 * math.pi


def power(value: Tensor) -> Tensor:
    """Return |value|², without the square root that ``abs`` takes."""
    return value.real.square().addcmul(value.imag, value.imag)


def phasor(angle: Tensor) -> Tensor:
    """Return exp(j·angle), several times faster on the CPU than ``exp`` or ``polar``."""
    return torch.complex(angle.cos(), angle.sin())


def wrapped(angle: Tensor) -> Tensor:
    """Return ``angle`` modulo 2π, in [−π, π]."""
    return angle - TURN * (angle / TURN).round()


def in_one_turn(angle: Tensor) -> Tensor:
    """Return ``angle`` modulo 2π, in [0, 2π). The remainder alone can round up to 2π."""
    angle = angle.remainder(TURN)
    return torch.where(angle < TURN, angle, angle - TURN)


def tiny(value: Tensor) -> Tensor:
    """Return ``value`` clamped away from zero, for use as a divisor."""
    return value.clamp_min(torch.finfo(value.dtype).tiny ** 0.5)


def root(value: Tensor) -> Tensor:
    """Return the square root of ``value`` ≥ 0, with a gradient of 0 where ``value`` is 0."""
    if not value.requires_grad:
        return value.sqrt()
    is_zero = value == 0
    return value.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def finite_or_zero(value: Tensor) -> Tensor:
    """Return ``value`` with 0 for NaN and infinity."""
    if value.requires_grad and value.is_complex():  # for which nan_to_num has no gradient
        return value.where(value.isfinite(), 0)
    return value.nan_to_num(0, 0, 0)


def between(value: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Return ``value.clamp(least, most)``, with a gradient even where the limits are equal."""
    if not value.requires_grad:
        return value.clamp(least, most)
    return value.maximum(least).minimum(most)


def normalised(value: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Return complex ``value`` with unit norm along ``dim``. Zeros stay zero."""
    return value * tiny(power(value).sum(dim, keepdim=True)).rsqrt()


def soft_least(values: Tensor, order: float, dim: int = -1) -> Tensor:
    """Return (Σ values^−order)^(−1/order), a smooth lower bound on the minimum, in any unit."""
    log_of_sum = (-order * tiny(values).log()).logsumexp(dim)
    return (-log_of_sum / order).exp()


def identity(size: int, like: Tensor, columns: int | None = None) -> Tensor:
    """Return a real identity matrix, with the device and the precision of ``like``."""
    return torch.eye(size, columns or size, dtype=like.dtype.to_real(), device=like.device)


def outer(vector: Tensor) -> Tensor:
    """Return v vᴴ, [..., n, n]."""
    return vector[..., None] * vector[..., None, :].conj()


def pack(matrix: Tensor) -> Tensor:
    """Return the real matrix Re X + Im X of a Hermitian X. Then Σ pack(X)·pack(Y) = tr(XY)."""
    return matrix.real + matrix.imag


def unpack(packed: Tensor) -> Tensor:
    """Return the Hermitian matrix of which ``packed`` is the ``pack``."""
    half = packed / 2
    return torch.complex(half + half.mT, half - half.mT)


LU_BATCH = 2**18  # matrices in one call; PyTorch tests its batched LU routines up to this
# Above this size, CUDA loops over the matrices (pytorch/pytorch#175585), or in later versions needs
# megabytes of workspace for each.
EIGEN_SIZE = 32
# For matrices up to that size and above it: the most in one call, and the bytes of workspace for
# each. cuSOLVER rejects about 32 000 (mujocolab/mjlab#732). It took 4.4 GB for 16 000 real 3×3
# ones (mujocolab/mjlab#754), and complex doubles are taken to need four times as much.
_SMALL_EIGEN = (8192, 2**20)
_LARGE_EIGEN = (512, 2**23)
_EIGEN_SHARE = 8  # the workspace may take one part in so many of a GPU's memory


def eigen_batch(size: int, device: torch.device) -> int:
    """Return how many Hermitian matrices of that ``size`` one eigenvalue call may get."""
    most, workspace = _SMALL_EIGEN if size <= EIGEN_SIZE else _LARGE_EIGEN
    if device.type != "cuda":
        return most
    _, memory = torch.cuda.mem_get_info(device)
    fitting = memory // _EIGEN_SHARE // workspace
    return max(1, min(most, fitting))


def in_batches(routine: Callable[[Tensor], Tensor], matrices: Tensor, most: int) -> Tensor:
    """Return ``routine`` of [..., n, n], called on at most ``most`` matrices at a time."""
    batch = matrices.shape[:-2]
    if batch.numel() <= most:
        return routine(matrices)
    parts = [routine(part) for part in matrices.flatten(0, -3).split(most)]
    return torch.cat(parts).unflatten(0, batch)


def in_eigen_batches(routine: Callable[[Tensor], Tensor], hermitian: Tensor) -> Tensor:
    return in_batches(routine, hermitian, eigen_batch(hermitian.shape[-1], hermitian.device))


def eigenvalues(hermitian: Tensor) -> Tensor:
    return in_eigen_batches(torch.linalg.eigvalsh, hermitian)


def eigenvectors(hermitian: Tensor) -> Tensor:
    """Return eigenvectors as columns, by rising eigenvalue. A non-finite matrix counts as zero."""
    is_finite = hermitian.isfinite().all((-2, -1), keepdim=True)
    finite = hermitian.where(is_finite, 0)
    return in_eigen_batches(lambda part: torch.linalg.eigh(part).eigenvectors, finite)


def inverse(matrix: Tensor) -> Tensor:
    """Return the inverse without a device sync. That of a singular matrix is non-finite."""
    return in_batches(lambda part: torch.linalg.inv_ex(part).inverse, matrix, LU_BATCH)


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """Return matrix⁻¹ right for a positive definite ``matrix``, without a device sync."""
    lower = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True)


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return rows [B, R, N] @ matrix [G, N, C], as one product for drops that share a matrix.

    Each of the G matrices serves B / G consecutive drops. A B of 1 serves all matrices.
    """
    if len(matrix) == 1:
        return rows @ matrix[0]
    if len(rows) <= len(matrix):
        return rows @ matrix
    grouped = rows.reshape(len(matrix), -1, rows.shape[-1])  # [G, R·B/G, N]
    return (grouped @ matrix).view(*rows.shape[:-1], -1)
