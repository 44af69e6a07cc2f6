"""The LMMSE estimate of x from y = A x + noise, for many users who share the matrix A.

x holds a user's channel coefficients, such as its paths' gains, and A says how the pilots see them.
There are B drops, K users, F subcarriers, S observations and P unknowns. The entries of x are
independent, and a user's R antennas and F subcarriers share their variances, the *prior*.

With the covariance C = A diag(prior) Aᴴ + noise·I, the estimate is prior · Aᴴ C⁻¹ y. The caller
forms it from ``matched``. It also learns the prior, by comparing the power of ``matched`` with
``expected_power``. Both take ``lower``, the Cholesky factor of C that ``cholesky`` returns.
"""

import torch
from torch import Tensor

from torchfsim.algebra import identity, pack, power, unpack

# This share of C's trace is added to the noise, so that rounding leaves C definite.
_NOISE_FLOOR = 1e-13
_LARGEST_TABLE = 2**25  # reals, which is 256 MB


class Lmmse:
    """For any matrix A [B or 1, F, S, P]. Each user takes several arrays of the size of A."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def bytes_per_user(self) -> int:
        """Return the size of the largest array that a user needs."""
        return self.matrix[0].numel() * self.matrix.element_size()

    def cholesky(self, prior: Tensor, noise: Tensor) -> Tensor:
        """Return C's Cholesky factor [B, K, F, S, S], for a prior [B, K, P] and noise [B, K]."""
        covariance = self._signal_covariance(prior)
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        floor = _NOISE_FLOOR * diagonal.real.sum(-1, keepdim=True)
        diagonal += noise[:, :, None, None] + floor
        return torch.linalg.cholesky_ex(covariance).L

    def matched(self, lower: Tensor, observed: Tensor) -> Tensor:
        """Return Aᴴ C⁻¹ y as [B, K, F, R, P], for the ``observed`` y [B, K, F, S, R]."""
        whitened = _whitened(lower, observed)
        solved = torch.linalg.solve_triangular(lower.mH, whitened, upper=True)
        return correlations(self.matrix, solved)

    def expected_power(self, lower: Tensor) -> Tensor:
        """Return the power [B, K, P] that ``matched`` has on average: the diagonal of Aᴴ C⁻¹ A."""
        whitened = _whitened(lower, self.matrix[:, None])
        return power(whitened).sum(3).mean(2)

    def _signal_covariance(self, prior: Tensor) -> Tensor:
        weighted = self.matrix[:, None] * prior[:, :, None, None]
        return torch.einsum("bkfsp,bftp->bkfst", weighted, self.matrix.conj())


class SharedLmmse(Lmmse):
    """For one matrix A [1, F, S, P] in all drops, with a table of its columns' products a_p a_pᴴ.

    A diag(prior) Aᴴ is linear in that table, and so is each a_pᴴ C⁻¹ a_p. So both are one real
    matrix product for the whole batch, and a user needs only arrays of the size of C.
    """

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix)
        columns = matrix[0].permute(2, 0, 1)  # [P, F, S]
        # pack(X) = Re X + Im X holds a Hermitian matrix in reals, and preserves inner products.
        # pack(a aᴴ) is formed as a real product, which saves a complex table of twice the size.
        left = torch.stack([columns.real + columns.imag, columns.imag - columns.real], -1)
        right = torch.stack([columns.real, columns.imag], -2)
        self.table = left @ right  # [P, F, S, S]

    def bytes_per_user(self) -> int:
        return self.table[0].numel() * self.matrix.element_size()

    def expected_power(self, lower: Tensor) -> Tensor:
        # ``torch.cholesky_inverse`` would wait for the device on CUDA.
        eye = identity(lower.shape[-1], lower).to(lower.dtype)
        half = _whitened(lower, eye)
        inverse = pack(half.mH @ half)
        subcarriers = lower.shape[2]
        return inverse.flatten(2) @ self.table.flatten(1).T / subcarriers

    def _signal_covariance(self, prior: Tensor) -> Tensor:
        packed = prior @ self.table.flatten(1)
        return unpack(packed.unflatten(2, self.table.shape[1:]))


def lmmse_for(matrix: Tensor) -> Lmmse:
    """Return the faster of the two classes for ``matrix`` [B or 1, F, S, P].

    ``SharedLmmse`` needs one matrix for all drops, and a table that is not too large.
    """
    table_size = matrix[0].numel() * matrix.shape[2]
    shared = len(matrix) == 1 and table_size <= _LARGEST_TABLE
    return SharedLmmse(matrix) if shared else Lmmse(matrix)


def correlations(matrix: Tensor, observed: Tensor) -> Tensor:
    """Return Aᴴ y [B, K, F, R, P], for A [B or 1, F, S, P] and y [B, K, F, S, R]."""
    return torch.einsum("bkfsr,bfsp->bkfrp", observed, matrix.conj())


def _whitened(lower: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, columns, upper=False)
