"""Upper bounds on a matrix's leading singular values, as tight as rounding or a search allows."""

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
_SQUARINGS, _DOUBLE_STEPS, _TRIALS = 8, 4, 6
_LEAST_MARGIN, _MOST_MARGIN = -12.0, 4.0  # as powers of ten
_FEW_MATRICES = 128  # fewer would not repay compiling the loop
_LEADING = Loop("spectra.leading", "complex[B,R,C] real[1,S] -> real[B,S]")


def singular_values(matrix: Tensor, count: int) -> Tensor:
    """Return the ``count`` largest singular values, rounded up, or 0 for a non-finite matrix."""
    squares = _fused_squares(matrix, count)
    squares = _squares(matrix, count) if squares is None else squares
    return (squares.clamp_min(0) + 1e-14 * squares[..., :1].abs()).sqrt()


def _fused_squares(matrix: Tensor, count: int) -> Tensor | None:
    batch, size = matrix.shape[:-2], min(matrix.shape[-2:])
    suits = batch.numel() >= _FEW_MATRICES and 0 < count <= size <= MANY_ATOMS
    if not (suits and matrix.dtype == torch.complex128 and can_fuse(matrix)):
        return None
    wide = matrix if matrix.shape[-2] == size else matrix.mT
    found = _LEADING(wide.flatten(0, -3), matrix.real.new_empty(1, count))
    return found[0].unflatten(0, batch) if found else None


def _squares(matrix: Tensor, count: int) -> Tensor:
    size = min(matrix.shape[-2:])
    if matrix.is_cpu and matrix.dtype == torch.complex128 and size > MANY_ATOMS + count:
        # In single precision, with its rounding error added. Double would take most of a run.
        scale = tiny(torch.view_as_real(matrix.resolve_conj()).abs().amax((-3, -2, -1)))[..., None]
        single = (matrix * scale[..., None].reciprocal()).to(torch.complex64)
        squares = _squares(single, count).double()
        rounding = 2 * max(matrix.shape[-2:]) * torch.finfo(torch.float32).eps
        return ((squares + rounding * squares[..., :1]) * scale.square()).nan_to_num(0, 0, 0)
    gram = matrix.mH @ matrix if matrix.shape[-2] > matrix.shape[-1] else matrix @ matrix.mH
    gram = gram.nan_to_num(0, 0, 0)
    # Above this size, CUDA's eigenvalue routines take a millisecond or megabytes for each matrix.
    if gram.device.type != "cpu" and count + _SPARE <= EIGEN_SIZE < gram.shape[-1]:
        most = eigen_batch(count + _SPARE, gram.device)
        return in_batches(partial(certified_eigenvalues, count=count), gram, most)
    return eigenvalues(gram).flip(-1)[..., :count]


def _orthonormal(vectors: Tensor, floor: float = 0.0) -> Tensor:
    """Return a basis of the columns' span, which a ``floor`` makes only nearly orthonormal."""
    overlaps = vectors.mH @ vectors
    if floor:  # so that rounding cannot stop the factorisation
        overlaps.diagonal(dim1=-2, dim2=-1).mul_(1 + floor)
    root = torch.linalg.cholesky_ex(overlaps).L
    return torch.linalg.solve_triangular(root.mH, vectors, upper=True, left=False)


def _unit(matrix: Tensor) -> Tensor:
    return matrix * tiny(power(matrix).sum((-2, -1), keepdim=True)).rsqrt()


def _leading_space(gram: Tensor, width: int) -> Tensor:
    """Return a basis by subspace iteration. High powers split a top cluster, low ones the rest.

    The bounds hold for any basis, so only the last steps need double precision. Each step adds a
    little of the old basis, which keeps the directions that a power all but removes.
    """
    powers = [_unit(gram.to(torch.complex64))]
    for _ in range(_SQUARINGS):
        powers.append(_unit(powers[-1] @ powers[-1]))
    index = torch.zeros(1, dtype=torch.long, device=gram.device)
    basis = _orthonormal(complex_normal(0, "spectra", index, gram.shape[-1], width)[0])
    basis = basis.to(torch.complex64)
    for matrix in reversed(powers):
        for _ in range(2):
            basis = _orthonormal((matrix @ basis).add_(basis, alpha=1e-3), 1e-5)
    basis = basis.to(gram.dtype)
    for _ in range(_DOUBLE_STEPS):
        basis = _orthonormal((gram @ basis).add_(basis, alpha=1e-6))
    return _orthonormal(basis)


def certified_eigenvalues(gram: Tensor, count: int) -> Tensor:
    """Return upper bounds on the ``count`` largest eigenvalues of G ⪰ 0, largest first.

    Ritz pairs give a matrix M with known eigenvalues: theirs, and the last one repeated. If
    c·M − G has a Cholesky factor, then each eigenvalue of G is at most c times that of M.
    """
    trace = tiny(gram.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True))
    gram = gram / trace[..., None]
    basis = _leading_space(gram, count + _SPARE)
    values, vectors = torch.linalg.eigh((basis.mH @ gram @ basis).nan_to_num(0, 0, 0))
    values, vectors = values[..., -count:].clamp_min(0) + 1e-13, basis @ vectors[..., -count:]
    model = (vectors * (values - values[..., :1])[..., None, :]) @ vectors.mH
    model.diagonal(dim1=-2, dim2=-1).add_(values[..., :1])

    # M's eigenvalues are known only if the vectors are orthonormal. This also rules NaN out.
    errors = (vectors.mH @ vectors - identity(count, gram)).abs()
    known = errors.amax((-2, -1))[..., None] < 1e-13
    rank = torch.arange(1, count + 1, device=gram.device).to(trace)
    bounds = (1 / rank + 1e-13).expand_as(values)  # by the trace alone, should no trial hold
    low, high = (torch.full_like(trace, margin) for margin in (_LEAST_MARGIN, _MOST_MARGIN))
    for _ in range(_TRIALS):
        middle = (low + high) / 2
        factor = 1 + 10**middle
        holds = torch.linalg.cholesky_ex(model * factor[..., None] - gram).info[..., None] == 0
        bounds = bounds.minimum(factor * values.flip(-1) + 1e-13).where(holds & known, bounds)
        low, high = low.where(holds, middle), middle.where(holds, high)
    return bounds * trace
