"""What several compiled loops share: phasors, and a small vector-matrix product.

A number here is a SIMD vector, with one value in each *lane*, on which Python's operators work.
"""

import math
from typing import Any

import numpy as np
from numba.extending import overload
from scipy.special import jv

from torchfsim.kernels.lanes import OPTIONS, jit, nearest, plus_product

TURN = 2 * math.pi


def _polynomial(degree: int) -> np.ndarray:
    """Return the coefficients in t of cos 2πt + sin 2πt on |t| ≤ ½, by its Chebyshev series."""
    n = np.arange(degree + 1)
    series = np.where(n == 0, 1, 2) * (-1.0) ** (n // 2) * jv(n, math.pi)
    return np.polynomial.chebyshev.cheb2poly(series) * 2.0**n


def phasor(turns: Any) -> Any:
    """Return exp(j·2π·turns), within a few roundings. Numba takes the body from ``_phasor``."""


@overload(phasor, jit_options=OPTIONS, strict=False)
def _phasor(turns: Any) -> Any:
    """Compile ``phasor``: the even powers give the cosine, and the odd ones the sine."""
    degree = 12 if turns.bits == 32 else 22  # so that the series' error is about the rounding
    powers = _polynomial(degree).tolist()
    evens = tuple(powers[::-2])
    odds = tuple(powers[-2::-2])

    def formula(turns: Any) -> Any:
        rest = turns - nearest(turns)
        square = rest * rest
        cos = square * evens[0] + evens[1]
        sin = square * odds[0] + odds[1]
        for n in range(2, len(evens)):
            cos = cos * square + evens[n]
        for n in range(2, len(odds)):
            sin = sin * square + odds[n]
        return complex(cos, sin * rest)

    return formula


@jit
def combine(out: Any, weights: Any, table: Any) -> None:
    """Set out = weights @ table, four sums at a time in registers. Spare sums repeat the last."""
    last = len(out) - 1
    for a in range(0, len(out), 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        weight = weights[0]
        p = weight * table[0, a]
        q = weight * table[0, b]
        r = weight * table[0, c]
        s = weight * table[0, d]
        for n in range(1, len(weights)):
            weight = weights[n]
            p = plus_product(p, table[n, a], weight)
            q = plus_product(q, table[n, b], weight)
            r = plus_product(r, table[n, c], weight)
            s = plus_product(s, table[n, d], weight)
        out[a] = p
        out[b] = q
        out[c] = r
        out[d] = s
