"""The largest squared singular values, in float64. ``model.bounds.spectra`` has the plain version.

Householder reflections make the Gram matrix tridiagonal, and bisection finds its eigenvalues. Both
take the same steps for any matrix, so each SIMD lane holds one, and the code reads as if for one.
``work`` is scratch memory, and ``plus_product(c, a, b)`` is c + a·b.
"""

from typing import Any

from torchfsim.kernels.formulas import combine
from torchfsim.kernels.lanes import absolute, conj, jit, most, plus_product, sqrt, where
from torchfsim.kernels.memory import advance, blank, load, scratch, store
from torchfsim.kernels.pieces import finite

_TINY = 1e-280  # of the trace
_HALVINGS = 58  # of the trace, until the largest eigenvalue's last digit


@jit
def _reflect(gram: Any, v: Any, w: Any, k: int) -> Any:
    """Fold row ``k`` of a lower triangle into its entry k − 1, and return that entry's power.

    The reflection I − v vᴴ·2/‖v‖² is applied to both sides of the rows and columns before ``k``,
    as the update G ← G − v wᴴ − w vᴴ. ``v`` and ``w`` are scratch vectors.
    """
    total = gram[k, k].real * 0
    for j in range(k):
        v[j] = conj(gram[k, j])
        w[j] = 0
        total += (v[j] * gram[k, j]).real
    last = v[k - 1]
    length = sqrt(total)
    size = sqrt((last * conj(last)).real)
    v[k - 1] = where(size * size > _TINY, last + last * (length / size), last + length)
    inverse_scale = where(total > _TINY, 1 / (total + size * length), 0)
    for i in range(k):
        v_i = v[i]
        entry = v[i] * gram[i, i].real
        for j in range(i):
            entry = plus_product(entry, gram[i, j], v[j])
            w[j] = plus_product(w[j], conj(gram[i, j]), v_i)
        w[i] = entry
    along = total * 0
    for j in range(k):
        along += (conj(v[j]) * w[j]).real
    for i in range(k):
        w[i] = (w[i] - v[i] * (along * inverse_scale * 0.5)) * inverse_scale
        a = -v[i]
        b = -w[i]
        for j in range(i + 1):
            gram[i, j] = plus_product(plus_product(gram[i, j], a, conj(w[j])), b, conj(v[j]))
    return total


@jit
def _bisect(high: Any, buffers: Any, diagonal: Any, powers: Any) -> None:
    """Fill ``high`` with upper bounds on the largest eigenvalues, which lie in [0, 1].

    The tridiagonal T has that ``diagonal``, and ``powers`` are the squared sizes of the entries
    beside it. As many eigenvalues lie above s as T − s·I has positive pivots.
    """
    pivots = buffers[0]
    above = buffers[1]
    width = 1.0
    for rank in range(len(high)):
        high[rank] = 1
    for _ in range(_HALVINGS):
        width /= 2
        for rank in range(len(high)):
            pivots[rank] = 1
            above[rank] = 0
        for n in range(len(diagonal)):
            for rank in range(len(high)):
                pivot = diagonal[n] - (high[rank] - width) - powers[n] / pivots[rank]
                pivots[rank] = where(absolute(pivot) < _TINY, -_TINY, pivot)
                above[rank] = where(pivots[rank] > 0, above[rank] + 1, above[rank])
        for rank in range(len(high)):
            high[rank] = where(above[rank] > rank, high[rank], high[rank] - width)


@jit
def leading(work: Any, matrix: Any, wanted: Any, squares: Any) -> None:
    """Fill ``squares`` with the largest σ² of a wide ``matrix``, as many as it has entries.

    ``wanted`` is not read. Its shape only tells the caller's signature how long ``squares`` is.
    """
    size = matrix.shape[1]
    columns = matrix.shape[2]
    while advance(work):
        rows = load(work, matrix)
        out = blank(work, squares)
        gram = scratch(work, matrix, (size, size))
        vectors = scratch(work, matrix, (2, columns))
        # The tridiagonal's diagonal, the powers beside it, and two rows for ``_bisect``
        reals = scratch(work, squares, (4, size))
        trace = rows[0, 0].real * 0
        for i in range(size):
            for j in range(columns):
                vectors[0, j] = conj(rows[i, j])
            combine(gram[i, : i + 1], vectors[0], rows.T)
            trace += gram[i, i].real
        scale = 1 / most(trace, _TINY)
        for i in range(size):
            for j in range(i + 1):
                gram[i, j] *= scale
        for k in range(size - 1, 0, -1):
            reals[0, k] = gram[k, k].real
            reals[1, k] = _reflect(gram, vectors[0], vectors[1], k)
        reals[0, 0] = gram[0, 0].real
        reals[1, 0] = 0
        _bisect(out, reals[2:], reals[0], reals[1])
        for rank in range(len(out)):
            out[rank] = finite(out[rank] * trace)
        store(work, out, squares)
