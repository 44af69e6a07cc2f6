"""The arithmetic of L-BFGS, a drop at a time. The plain version is in ``search.lbfgs``.

The memory holds pairs of past ``moves`` s and ``changes`` y, by which the gradient fell. The
``curvatures`` are the s·y, and ``inverse`` is that of the triangle of all products s_i·y_j.
A drop's unknowns go into the SIMD lanes a *piece* of ``WIDTH`` entries at a time: ``piece`` loads
one, and ``put`` stores it. ``work`` is scratch memory, and the last two arguments are the outputs.

x is [B, D] for B drops, ``moves`` and ``changes`` [B, pairs, D], and ``inverse`` [B, pairs, pairs].
"""

from typing import Any

from torchfsim.kernels.lanes import WIDTH, absolute, jit, most
from torchfsim.kernels.memory import numbers
from torchfsim.kernels.pieces import add_rows, finite, largest, piece, put, row_dots, summed

# A pair with less than these is rounding, and dividing by it would overflow single precision.
_LEAST_CURVATURE = 1e-30
_LEAST_SQUARE = 1e-34
_LARGEST_SCALE = 1e25


@jit
def _dot(a: Any, b: Any) -> Any:
    """Return a·b by scalars: a vector load would stall on numbers that were just written."""
    total = a[0] * b[0]
    for n in range(1, len(a)):
        total += a[n] * b[n]
    return total


@jit
def trial(
    work: Any,
    x: Any,
    gradient: Any,
    moves: Any,
    changes: Any,
    inverse: Any,
    curvature: Any,
    scale: Any,
    length: Any,
    longest: float,
    tried: Any,
    moved: Any,
) -> None:
    """Fill ``moved`` with the quasi-Newton step, and ``tried`` with x plus that step.

    The step is ``length`` times the direction of the two-loop recursion, which starts from
    ``scale``·I. It is shortened so that no entry exceeds ``longest``.
    """
    pairs = moves.shape[1]
    size = moves.shape[2]
    dots = numbers(work, x, pairs)
    weights = numbers(work, x, pairs)
    for drop in range(len(x)):
        move = moved[drop]
        table = inverse[drop]
        row_dots(dots, moves[drop], gradient[drop])
        for i in range(pairs):
            weights[i] = -_dot(table[i], dots)
        add_rows(move, gradient[drop], weights, changes[drop])
        for n in range(0, size, WIDTH):
            put(move, n, piece(move, n) * scale[drop, 0])
        row_dots(dots, changes[drop], move)
        for i in range(pairs):
            dots[i] = -weights[i] * curvature[drop, 0, i] - dots[i]
        add_rows(weights, weights[:0], dots, table)  # An empty start counts as zeros.
        add_rows(move, move, weights, moves[drop])
        peak = absolute(piece(move, 0))
        for n in range(WIDTH, size, WIDTH):
            peak = most(peak, absolute(piece(move, n)))
        share = min(length[drop, 0], longest / largest(peak))
        for n in range(0, size, WIDTH):
            step = finite(piece(move, n) * share)
            put(move, n, step)
            put(tried[drop], n, piece(x[drop], n) + step)


@jit
def outcome(
    work: Any,
    x: Any,
    gradient: Any,
    moved: Any,
    new_gradient: Any,
    better: Any,
    moves: Any,
    changes: Any,
    inverse: Any,
    curvatures: Any,
    scale: Any,
    length: Any,
    place: float,
    next_x: Any,
    next_gradient: Any,
) -> None:
    """Store the trial's pair in the memory's slot ``place``, and take the step if it is ``better``.

    The scale becomes s·y / y·y. The length grows fourfold after a success, up to 1, and is halved
    after a failure.
    """
    pairs = moves.shape[1]
    size = moves.shape[2]
    slot = int(place)
    dots = numbers(work, x, pairs)
    for drop in range(len(x)):
        move = moves[drop, slot]
        latest = changes[drop, slot]
        table = inverse[drop]
        taken = 1.0 if better[drop] else 0.0
        squares = piece(latest[:0], 0)  # zeros
        for n in range(0, size, WIDTH):
            step = piece(moved[drop], n)
            before = piece(gradient[drop], n)
            change = finite(before - piece(new_gradient[drop], n))
            put(move, n, step)
            put(latest, n, change)
            squares += change * change
            put(next_x[drop], n, piece(x[drop], n) + step * taken)
            put(next_gradient[drop], n, before - change * taken)
        row_dots(dots, moves[drop], latest)
        for i in range(pairs):
            table[i, slot] = table[slot, i] = 0
        curvature = dots[slot]
        square = summed(squares)
        usable = curvature > _LEAST_CURVATURE and square > _LEAST_SQUARE
        rho = 1 / curvature if usable else 0.0
        for i in range(pairs):
            table[i, slot] = -rho * _dot(table[i], dots)
        table[slot, slot] = rho
        curvatures[drop, 0, slot] = curvature
        new_scale = curvature / square if usable else scale[drop, 0] * (1 + taken)
        scale[drop, 0] = min(new_scale, _LARGEST_SCALE)
        if better[drop]:
            length[drop, 0] = min(length[drop, 0] * 4, 1.0)
        else:
            length[drop, 0] /= 2
