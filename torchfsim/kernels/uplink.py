"""The K×K algebra of the dual uplink, in float64. The plain version is in ``links.uplink``."""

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
        share = 1 / matrix[k, k].real
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= share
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
    """Compute the diagonal of (I + A Aᴴ)⁻¹, and with ``marginals`` also the gradients."""
    users, antennas = channel.shape[1], channel.shape[2]
    while advance(work):
        given, free, weights = load(work, channel), load(work, root_powers), load(work, marginals)
        errors, derivatives = blank(work, diagonal), blank(work, derivative)
        out, scaled, gradients = blank(work, gradient), blank(work, diagonal), blank(work, diagonal)
        both = scratch(work, np.complex128, (2, users, antennas))
        inverse, rows, other = scratch(work, np.complex128, (users, users)), both[0], both[1]
        total = free[0] * free[0]
        for k in range(1, users):
            total += free[k] * free[k]
        scale = 1 / sqrt(most(total, tiny))
        for k in range(users):
            scaled[k] = free[k] * scale
            for m in range(antennas):
                rows[k, m] = given[k, m] * scaled[k]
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
        for k in range(users):
            combine(other[k], inverse[k], rows)
            factor = weights[k] / errors[k] * (2 * _PER_NAT)
            for m in range(antennas):
                other[k, m] *= factor
        along = scaled[0] - scaled[0]
        for k in range(users):
            combine(rows[k], inverse[k], other)
            gradients[k] = 0
            for m in range(antennas):
                gradients[k] += (conj(rows[k, m]) * given[k, m]).real
                derivatives[k, m] = conj(rows[k, m]) * scaled[k]
            along += gradients[k] * scaled[k]
        for k in range(users):
            out[k] = (gradients[k] - scaled[k] * along) * scale
        store(work, derivatives, derivative)
        store(work, out, gradient)
