"""Operations on one drop's long vectors, which go into the SIMD lanes a *piece* at a time.

A piece is ``WIDTH`` consecutive entries, as many as a SIMD register has *lanes*. Each ``lower``
emits the LLVM code of its function for Numba.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchfsim.kernels.lanes import WIDTH, Lanes, absolute, intrinsic, jit, plus_product, where
from torchfsim.kernels.memory import first_lanes, interleaved, lanes_of, masked_load, masked_store

_ORDER = ir.VectorType(cgutils.int32_t, WIDTH)


def _addresses(context: Any, builder: Any, kind: Any, vector: Any, start: Any) -> list[Any]:
    """Return the address and the mask of each register of real numbers in a slice."""
    array = context.make_array(kind)(context, builder, vector)
    lanes = lanes_of(kind.dtype)
    left = builder.sub(builder.extract_value(array.shape, 0), start)  # entries up to the end
    parts = 2 if lanes.is_complex else 1
    reals = builder.bitcast(builder.gep(array.data, [start]), lanes.vector.element.as_pointer())
    left = builder.mul(left, left.type(parts))
    offsets = map(left.type, range(0, parts * WIDTH, WIDTH))
    return [(builder.gep(reals, [n]), first_lanes(builder, builder.sub(left, n))) for n in offsets]


@intrinsic
def piece(_: Any, vector: Any, start: Any) -> Any:
    """Load ``vector[start : start + WIDTH]`` of a contiguous vector, padded with zeros."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        registers = [
            masked_load(builder, *x) for x in _addresses(context, builder, vector, *values)
        ]
        if len(registers) == 1:
            return registers[0]
        orders = (_ORDER(list(range(part, 2 * WIDTH, 2))) for part in (0, 1))
        parts = [builder.shuffle_vector(*registers, order) for order in orders]
        return cgutils.make_anonymous_struct(builder, parts)

    return lanes_of(vector.dtype)(vector, types.intp), lower


@intrinsic
def put(_: Any, vector: Any, start: Any, value: Any) -> Any:
    """Store ``value`` in ``vector[start : start + WIDTH]``, as far as the vector reaches."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _addresses(context, builder, vector, *values[:2])
        parts = values[2:]
        if len(places) == 2:
            parts = interleaved(builder, *cgutils.unpack_tuple(builder, values[2], 2))
        for part, place in zip(parts, places, strict=True):
            masked_store(builder, part, *place)

    return types.none(vector, types.intp, lanes_of(vector.dtype)), lower


def _reduction(merge: Callable[..., Any]) -> Any:
    """Build a function that merges all lanes into one number, in log2(WIDTH) steps."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = values[0]
        half = WIDTH // 2
        while half:
            partners = _ORDER([n ^ half for n in range(WIDTH)])
            value = merge(builder, value, builder.shuffle_vector(value, value, partners))
            half //= 2
        return builder.extract_element(value, cgutils.int32_t(0))

    def typer(_: Any, value: Lanes) -> Any:
        return getattr(types, f"float{value.bits}")(value), lower

    return intrinsic(typer)


summed = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@jit
def finite(value: Any) -> Any:
    """Replace NaN and infinity by 0."""
    return where(absolute(value) < math.inf, value, 0)


@jit
def row_dots(out: Any, matrix: Any, vector: Any) -> None:
    """Compute out = matrix @ vector, four rows at a time. Spare rows repeat the last."""
    last = len(matrix) - 1
    for a in range(0, len(matrix), 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        p = q = r = s = piece(vector[:0], 0)  # zeros
        for n in range(0, len(vector), WIDTH):
            x = piece(vector, n)
            p = plus_product(p, piece(matrix[a], n), x)
            q = plus_product(q, piece(matrix[b], n), x)
            r = plus_product(r, piece(matrix[c], n), x)
            s = plus_product(s, piece(matrix[d], n), x)
        out[a] = summed(p)
        out[b] = summed(q)
        out[c] = summed(r)
        out[d] = summed(s)


@jit
def add_rows(out: Any, start: Any, weights: Any, matrix: Any) -> None:
    """Compute out = start + weights @ matrix. An empty ``start`` counts as zeros."""
    for n in range(0, len(out), WIDTH):
        total = piece(start, n)
        for row in range(len(matrix)):
            total = plus_product(total, piece(matrix[row], n), weights[row])
        put(out, n, total)
