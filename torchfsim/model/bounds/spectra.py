"""Upper bounds on a matrix's leading singular values, from which the rate bounds are proven.

They are the singular values rounded up, or for large matrices on a GPU, those of a *certificate*:
a Cholesky factor that proves an estimate to be an upper bound (``certified_eigenvalues``).
"""

from functools import partial

import torch
from torch import Tensor

from torchfsim.algebra import (
    EIGEN_SIZE,
    eigen_batch,
    eigenvalues,
    identity,
    in_batches,
    power,
    tiny,
)
from torchfsim.kernels.calls import MANY_ATOMS
from torchfsim.kernels.loop import Loop, can_fuse
from torchfsim.randomness import complex_normal

_SPARE = 8  # vectors beyond those asked for; they speed the iteration up
_SQUARINGS = 8  # the 256th power separates eigenvalues that lie within a per cent
_DOUBLE_STEPS = 4  # remove the error that single precision leaves in the basis
# The certificate's factor c is 1 + 10^margin. Six bisections find the margin to within 0.25.
_TRIALS = 6
_LEAST_MARGIN = -12.0
_MOST_MARGIN = 4.0
_ROUNDING = 1e-14  # of a squared singular value, as a share of the largest
_CERTIFIED_ROUNDING = 1e-13  # of each step of the certificate, for a matrix of unit trace
# The shares of the old basis that a step keeps, above the rounding of each precision
_KEPT_IN_SINGLE = 1e-3
_KEPT_IN_DOUBLE = 1e-6
_SINGLE_FLOOR = 1e-5  # keeps the Gram matrix of a basis definite in single precision
_FEW_MATRICES = 128  # fewer would not repay compiling the loop
_LEADING = Loop("spectra.leading", "complex[B,R,C] real[1,S] -> real[B,S]")


def singular_values(matrix: Tensor, count: int) -> Tensor:
    """Return the ``count`` largest singular values, rounded up, or 0 for a non-finite matrix."""
    squares = _fused_squares(matrix, count)
    if squares is None:
        squares = _squares(matrix, count)
    return (squares.clamp_min(0) + _ROUNDING * squares[..., :1].abs()).sqrt()


def _fused_squares(matrix: Tensor, count: int) -> Tensor | None:
    """Return ``_squares`` by a compiled CPU loop, or None where that does not apply."""
    batch = matrix.shape[:-2]
    size = min(matrix.shape[-2:])
    suits = batch.numel() >= _FEW_MATRICES and 0 < count <= size <= MANY_ATOMS
    if not (suits and matrix.dtype == torch.complex128 and can_fuse(matrix)):
        return None
    wide = matrix if matrix.shape[-2] == size else matrix.mT
    # The second argument is there only for its shape, which tells the loop the count.
    fused = _LEADING(wide.flatten(0, -3), matrix.real.new_empty(1, count))
    return fused[0].unflatten(0, batch) if fused else None


def _squares(matrix: Tensor, count: int) -> Tensor:
    """Return the squares of the ``count`` largest singular values, or upper bounds on them."""
    size = min(matrix.shape[-2:])
    if matrix.is_cpu and matrix.dtype == torch.complex128 and size > MANY_ATOMS + count:
        return _squares_in_single_precision(matrix, count)  # double would take most of a run
    is_tall = matrix.shape[-2] > matrix.shape[-1]
    gram = matrix.mH @ matrix if is_tall else matrix @ matrix.mH
    gram = gram.nan_to_num(0, 0, 0)
    # Above this size, CUDA's eigenvalue routines take a millisecond or megabytes for each matrix.
    if gram.device.type != "cpu" and count + _SPARE <= EIGEN_SIZE < size:
        most = eigen_batch(count + _SPARE, gram.device)
        return in_batches(partial(certified_eigenvalues, count=count), gram, most)
    return eigenvalues(gram).flip(-1)[..., :count]


def _squares_in_single_precision(matrix: Tensor, count: int) -> Tensor:
    """Return ``_squares`` computed in single precision, plus a bound on the rounding error."""
    largest_entry = torch.view_as_real(matrix.resolve_conj()).abs().amax((-3, -2, -1))
    scale = tiny(largest_entry)[..., None]
    single = (matrix * scale[..., None].reciprocal()).to(torch.complex64)
    squares = _squares(single, count).double()
    rounding = 2 * max(matrix.shape[-2:]) * torch.finfo(torch.float32).eps
    bounds = (squares + rounding * squares[..., :1]) * scale.square()
    return bounds.nan_to_num(0, 0, 0)


def _orthonormal(vectors: Tensor, floor: float = 0.0) -> Tensor:
    """Return a basis of the columns' span, which a ``floor`` makes only nearly orthonormal."""
    overlaps = vectors.mH @ vectors
    if floor:  # so that rounding cannot stop the factorisation
        overlaps.diagonal(dim1=-2, dim2=-1).mul_(1 + floor)
    root = torch.linalg.cholesky_ex(overlaps).L
    return torch.linalg.solve_triangular(root.mH, vectors, upper=True, left=False)


def _with_unit_norm(matrix: Tensor) -> Tensor:
    return matrix * tiny(power(matrix).sum((-2, -1), keepdim=True)).rsqrt()


def _leading_space(gram: Tensor, width: int) -> Tensor:
    """Return an estimate of the span of ``width`` leading eigenvectors, by subspace iteration.

    High powers of ``gram`` separate close eigenvalues at the top, and low powers find the rest.
    The bounds hold for any basis, so only the last steps need double precision. Each step adds a
    little of the old basis, which keeps the directions that a power all but removes.
    """
    powers = [_with_unit_norm(gram.to(torch.complex64))]
    for _ in range(_SQUARINGS):
        powers.append(_with_unit_norm(powers[-1] @ powers[-1]))
    index = torch.zeros(1, dtype=torch.long, device=gram.device)
    basis = _orthonormal(complex_normal(0, "spectra", index, gram.shape[-1], width)[0])
    basis = basis.to(torch.complex64)
    for matrix in reversed(powers):
        for _ in range(2):
            basis = _orthonormal((matrix @ basis).add_(basis, alpha=_KEPT_IN_SINGLE), _SINGLE_FLOOR)
    basis = basis.to(gram.dtype)
    for _ in range(_DOUBLE_STEPS):
        basis = _orthonormal((gram @ basis).add_(basis, alpha=_KEPT_IN_DOUBLE))
    return _orthonormal(basis)


def certified_eigenvalues(gram: Tensor, count: int) -> Tensor:
    """Return upper bounds on the ``count`` largest eigenvalues of G ⪰ 0, largest first.

    Estimates λ_i, v_i of the leading eigenpairs (Ritz pairs), of which λ is the least, give

        M = λ·I + Σ_i (λ_i − λ)·v_i v_iᴴ

    with the eigenvalues λ_i and λ. If c·M − G has a Cholesky factor, then each eigenvalue of G is
    at most c times that of M. Bisection finds a small such c.
    """
    trace = tiny(gram.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True))
    gram = gram / trace[..., None]
    basis = _leading_space(gram, count + _SPARE)
    values, vectors = torch.linalg.eigh((basis.mH @ gram @ basis).nan_to_num(0, 0, 0))
    values = values[..., -count:].clamp_min(0) + _CERTIFIED_ROUNDING
    vectors = basis @ vectors[..., -count:]
    above_last = values - values[..., :1]
    model = (vectors * above_last[..., None, :]) @ vectors.mH  # M
    model.diagonal(dim1=-2, dim2=-1).add_(values[..., :1])

    # M's eigenvalues are known only if the vectors are orthonormal. This also rules NaN out.
    errors = (vectors.mH @ vectors - identity(count, gram)).abs()
    known = errors.amax((-2, -1))[..., None] < _CERTIFIED_ROUNDING
    rank = torch.arange(1, count + 1, device=gram.device).to(trace)
    # Should no trial hold, the i-th eigenvalue is at most the trace over i.
    bounds = (1 / rank + _CERTIFIED_ROUNDING).expand_as(values)
    low = torch.full_like(trace, _LEAST_MARGIN)
    high = torch.full_like(trace, _MOST_MARGIN)
    for _ in range(_TRIALS):
        middle = (low + high) / 2
        factor = 1 + 10**middle
        failures = torch.linalg.cholesky_ex(model * factor[..., None] - gram).info
        holds = failures[..., None] == 0
        tighter = bounds.minimum(factor * values.flip(-1) + _CERTIFIED_ROUNDING)
        bounds = tighter.where(holds & known, bounds)
        low = low.where(holds, middle)
        high = middle.where(holds, high)
    return bounds * trace
