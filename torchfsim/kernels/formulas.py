"""What several loops share: phasors, and a small vector-matrix product."""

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
    series = (2 - (n == 0)) * (-1.0) ** (n // 2) * jv(n, math.pi)
    return np.polynomial.chebyshev.cheb2poly(series) * 2.0**n


def phasor(turns: Any) -> Any:
    """Return exp(j·2π·turns), within a few roundings."""


@overload(phasor, jit_options=OPTIONS, strict=False)
def _phasor(turns: Any) -> Any:
    powers = _polynomial(12 if turns.bits == 32 else 22).tolist()
    evens, odds = tuple(powers[::-2]), tuple(powers[-2::-2])

    def formula(turns: Any) -> Any:
        rest = turns - nearest(turns)
        square = rest * rest
        cos, sin = square * evens[0] + evens[1], square * odds[0] + odds[1]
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
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        weight = weights[0]
        p, q = weight * table[0, a], weight * table[0, b]
        r, s = weight * table[0, c], weight * table[0, d]
        for n in range(1, len(weights)):
            weight = weights[n]
            p, q = plus_product(p, table[n, a], weight), plus_product(q, table[n, b], weight)
            r, s = plus_product(r, table[n, c], weight), plus_product(s, table[n, d], weight)
        out[a], out[b], out[c], out[d] = p, q, r, s
