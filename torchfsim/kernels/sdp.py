"""The SDP solver's costly parts. ``sdp.ascent`` and ``sdp.definite`` have the plain versions.

    maximise Σ_k w_k log(tr(F_kᴴ V F_k) + b_k) − tr(C V)   over V = R Rᴴ, with diag V = 1

R is [n, 3]. F, b and w are ``factors``, ``offsets`` and ``weights``, and ``linear`` is ‖C‖·I − C.
Each SIMD lane holds one problem, or one matrix, so the code reads as if for one.
``work`` is scratch memory, and ``plus_product(c, a, b)`` is c + a·b.
"""

from typing import Any

from torchfsim.kernels.lanes import conj, jit, plus_product, sqrt, where
from torchfsim.kernels.memory import advance, blank, load, scratch, store


@jit
def _power(value: Any) -> Any:
    return value.real * value.real + value.imag * value.imag


@jit
def _add_products(out: Any, rows: Any, matrix: Any) -> None:
    """Add ``rows`` [3, n] @ ``matrix`` [n, m] to ``out``."""
    for j in range(matrix.shape[1]):
        a = out[0, j]
        b = out[1, j]
        c = out[2, j]
        for i in range(len(matrix)):
            entry = matrix[i, j]
            a = plus_product(a, rows[0, i], entry)
            b = plus_product(b, rows[1, i], entry)
            c = plus_product(c, rows[2, i], entry)
        out[0, j] = a
        out[1, j] = b
        out[2, j] = c


@jit
def ascend(
    work: Any,
    start: Any,
    linear: Any,
    factors: Any,
    offsets: Any,
    weights: Any,
    momentum: float,
    steps: float,
    answer: Any,
) -> None:
    """Take the gradient steps on the three rows of Rᴴ, under diag V = 1.

    With R′ = R + momentum·(R − the R before), each sets R to (``linear`` + Σ_k λ_k F_k F_kᴴ)·R′
    with rows of unit norm, where λ_k = w_k / (‖F_kᴴR′‖² + b_k).
    """
    size = factors.shape[1]
    columns = factors.shape[2]
    logs = weights.shape[1]
    rank = columns // logs
    while advance(work):
        rows = load(work, start)
        previous = load(work, start)
        ahead = blank(work, start)
        linear_block = load(work, linear)
        f = load(work, factors)
        b = load(work, offsets)
        w = load(work, weights)
        projections = scratch(work, start, (3, columns))
        adjoint = scratch(work, start, (size, columns))
        for i in range(size):
            for j in range(columns):
                adjoint[i, j] = conj(f[i, j])
            for j in range(i):  # transposed, so that a product reads it in order
                linear_block[i, j], linear_block[j, i] = linear_block[j, i], linear_block[i, j]
        for _ in range(int(steps)):
            for p in range(3):
                for i in range(size):
                    ahead[p, i] = rows[p, i] + (rows[p, i] - previous[p, i]) * momentum
                    previous[p, i] = rows[p, i]
                    rows[p, i] = 0
                for j in range(columns):
                    projections[p, j] = 0
            _add_products(projections, ahead, f)
            for k in range(logs):
                total = b[k]
                for p in range(3):
                    for j in range(k * rank, (k + 1) * rank):
                        total += _power(projections[p, j])
                multiplier = w[k] / total
                for p in range(3):
                    for j in range(k * rank, (k + 1) * rank):
                        projections[p, j] *= multiplier
            _add_products(rows, ahead, linear_block.T)
            _add_products(rows, projections, adjoint.T)
            for i in range(size):
                scale = 1 / sqrt(_power(rows[0, i]) + _power(rows[1, i]) + _power(rows[2, i]))
                for p in range(3):
                    rows[p, i] *= scale
        store(work, rows, answer)


@jit
def invert(work: Any, matrix: Any, failures: Any, inverse: Any) -> None:
    """Count the pivots of S = L Lᴴ that are not positive, and fill ``inverse`` if it is wanted.

    The lower triangle holds S and then L, and the upper one (L⁻¹)ᴴ. ``d`` is the diagonal of L⁻¹.
    """
    size = matrix.shape[1]
    while advance(work):
        s = load(work, matrix)
        failed = blank(work, failures)
        d = scratch(work, failures, (size,))
        failed[0] = 0
        for i in range(size):
            for j in range(i + 1):
                entry = s[i, j]
                for k in range(j):
                    entry = plus_product(entry, s[i, k], -conj(s[j, k]))
                if j < i:
                    s[i, j] = entry * d[j]
                else:
                    failed[0] = where(entry.real > 0, failed[0], failed[0] + 1)
                    d[i] = 1 / sqrt(entry.real)
        store(work, failed, failures)
        if not len(inverse):
            continue
        for j in range(size):
            s[j, j] = d[j]
            for i in range(j + 1, size):
                entry = s[j, j] * conj(s[i, j])
                for k in range(j + 1, i):
                    entry = plus_product(entry, s[j, k], conj(s[i, k]))
                s[j, i] = entry * -d[i]
        for i in range(size):
            for j in range(i + 1):
                entry = s[i, i] * conj(s[j, i])
                for k in range(i + 1, size):
                    entry = plus_product(entry, s[i, k], conj(s[j, k]))
                s[i, j] = entry
        for i in range(size):
            for j in range(i):
                s[j, i] = conj(s[i, j])
        store(work, s, inverse)
