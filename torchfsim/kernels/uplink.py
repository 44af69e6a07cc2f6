"""The K×K algebra of the dual uplink, in float64. The plain version is in ``links.uplink``.

H is [K, M] for K users and M antennas, at unit noise and total power. E is the uplink's MMSE
matrix, so E_kk = 1 / (1 + SINR_k). A *derivative* in a complex X is the Z with df = Re Σ Z·dX.

``work`` is scratch memory. ``load`` puts a block of drops in the SIMD lanes, so the code reads as
if for one drop. ``combine(out, a, B)`` sets out = a @ B.
"""

import math
from typing import Any

import numpy as np

from torchfsim.kernels.formulas import combine
from torchfsim.kernels.lanes import conj, jit, most, plus_product, sqrt
from torchfsim.kernels.memory import advance, blank, load, scratch, store

_PER_NAT = 1 / math.log(2)


@jit
def _invert(matrix: Any) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan steps without pivoting."""
    size = len(matrix)
    for k in range(size):
        inverse_pivot = 1 / matrix[k, k].real
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= inverse_pivot
        for i in range(size):
            if i != k:
                factor = -matrix[i, k]
                matrix[i, k] = 0
                for j in range(size):
                    matrix[i, j] = plus_product(matrix[i, j], matrix[k, j], factor)


@jit
def solve(
    work: Any,
    channel: Any,
    root_powers: Any,
    marginals: Any,
    tiny: float,
    diagonal: Any,
    derivative: Any,
    gradient: Any,
) -> None:
    """Fill ``diagonal`` with that of E = (I + A Aᴴ)⁻¹, for A = diag(root_powers / their norm)·H.

    The rates are −log2 E_kk. With ``marginals``, an objective's slopes in them, it also fills the
    ``derivative`` of H and the ``gradient`` of the root powers.
    """
    users = channel.shape[1]
    antennas = channel.shape[2]
    while advance(work):
        channel_block = load(work, channel)
        amplitudes = load(work, root_powers)
        weights = load(work, marginals)
        errors = blank(work, diagonal)
        derivatives = blank(work, derivative)
        out = blank(work, gradient)
        scaled = blank(work, diagonal)
        gradients = blank(work, diagonal)
        two_matrices = scratch(work, np.complex128, (2, users, antennas))
        inverse = scratch(work, np.complex128, (users, users))
        rows = two_matrices[0]
        other = two_matrices[1]
        total = amplitudes[0] * amplitudes[0]
        for k in range(1, users):
            total += amplitudes[k] * amplitudes[k]
        scale = 1 / sqrt(most(total, tiny))
        for k in range(users):
            scaled[k] = amplitudes[k] * scale
            for m in range(antennas):
                rows[k, m] = channel_block[k, m] * scaled[k]
                other[k, m] = conj(rows[k, m])
        for k in range(users):
            combine(inverse[k], rows[k], other.T)
            inverse[k, k] += 1
        _invert(inverse)
        for k in range(users):
            errors[k] = inverse[k, k].real
        store(work, errors, diagonal)
        if not len(marginals):
            continue
        # ``rows`` becomes E·diag(2·marginal_k / (E_kk·ln 2))·E·A, the gradient in A.
        for k in range(users):
            combine(other[k], inverse[k], rows)
            factor = weights[k] / errors[k] * (2 * _PER_NAT)
            for m in range(antennas):
                other[k, m] *= factor
        along = scaled[0] - scaled[0]  # zero, as lanes
        for k in range(users):
            combine(rows[k], inverse[k], other)
            gradients[k] = 0
            for m in range(antennas):
                gradients[k] += (conj(rows[k, m]) * channel_block[k, m]).real
                derivatives[k, m] = conj(rows[k, m]) * scaled[k]
            along += gradients[k] * scaled[k]
        for k in range(users):  # The root powers are normalised, so their radial part is removed.
            out[k] = (gradients[k] - scaled[k] * along) * scale
        store(work, derivatives, derivative)
        store(work, out, gradient)
