"""The arithmetic of L-BFGS, a drop at a time. The plain version is in ``search.lbfgs``."""

from typing import Any

from torchfsim.kernels.lanes import WIDTH, absolute, jit, most
from torchfsim.kernels.memory import numbers
from torchfsim.kernels.pieces import add_rows, finite, largest, piece, put, row_dots, summed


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
    pairs, size = moves.shape[1], moves.shape[2]
    dots, weights = numbers(work, x, pairs), numbers(work, x, pairs)
    for drop in range(len(x)):
        move, table = moved[drop], inverse[drop]
        row_dots(dots, moves[drop], gradient[drop])
        for i in range(pairs):
            weights[i] = -_dot(table[i], dots)
        add_rows(move, gradient[drop], weights, changes[drop])
        for n in range(0, size, WIDTH):
            put(move, n, piece(move, n) * scale[drop, 0])
        row_dots(dots, changes[drop], move)
        for i in range(pairs):
            dots[i] = -weights[i] * curvature[drop, 0, i] - dots[i]
        add_rows(weights, weights[:0], dots, table)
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
    pairs, size, slot = moves.shape[1], moves.shape[2], int(place)
    dots = numbers(work, x, pairs)
    for drop in range(len(x)):
        move, latest, table = moves[drop, slot], changes[drop, slot], inverse[drop]
        taken, squares = 1.0 if better[drop] else 0.0, piece(latest[:0], 0)
        for n in range(0, size, WIDTH):
            step, before = piece(moved[drop], n), piece(gradient[drop], n)
            change = finite(before - piece(new_gradient[drop], n))
            put(move, n, step)
            put(latest, n, change)
            squares += change * change
            put(next_x[drop], n, piece(x[drop], n) + step * taken)
            put(next_gradient[drop], n, before - change * taken)
        row_dots(dots, moves[drop], latest)
        for i in range(pairs):
            table[i, slot] = table[slot, i] = 0
        curvature, square = dots[slot], summed(squares)
        usable = curvature > 1e-30 and square > 1e-34
        rho = 1 / curvature if usable else 0.0
        for i in range(pairs):
            table[i, slot] = -rho * _dot(table[i], dots)
        table[slot, slot], curvatures[drop, 0, slot] = rho, curvature
        scale[drop, 0] = min(curvature / square if usable else scale[drop, 0] * (1 + taken), 1e25)
        length[drop, 0] = min(length[drop, 0] * 4, 1.0) if better[drop] else length[drop, 0] / 2
