"""``Sdp`` in cvxpy: with matrices A_k for conic solvers, and with factors F_k for ``batched``.

cvxpylayers refuses complex variables, so a Hermitian matrix enters as the real matrix Re + Im.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from torchfsim.sdp.form import Shape

_LEAST_COLUMNS = 32  # of F in one cone; many tiny cones are slow to state


class Program(NamedTuple):
    problem: cp.Problem
    # One, which holds A or F, then b, w and C, each flat. The layer copies each to the host.
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]  # those that give V, then y and λ


def fold(real: Any, size: int) -> Any:
    """Return Re V + Im V for the Hermitian V that a real symmetric 2n×2n matrix represents."""
    top, bottom = slice(0, size), slice(size, None)
    return (real[top, top] + real[bottom, bottom] + real[bottom, top] - real[top, bottom]) / 2


def with_matrices(shape: Shape) -> Program:
    """Build the program whose parameter starts with A [K, J, n, n].

    V is the image of free real matrices. With the structured cone of ``with_factors``, whose dual
    is not unique, Clarabel stalls far from the optimum at a high SNR.
    """
    size = shape.size
    unknowns = [cp.Variable((2 * size, 2 * size), symmetric=True) for _ in range(shape.blocks)]
    packed = cp.hstack([cp.vec(fold(x, size), order="C") for x in unknowns])
    data = cp.Parameter(shape.logs * (packed.size + 2) + packed.size)
    matrices = cp.reshape(data[: shape.logs * packed.size], (shape.logs, packed.size), order="C")
    gains = matrices @ packed
    return _program(shape, unknowns, packed, data, gains, [x >> 0 for x in unknowns])


def with_factors(shape: Shape) -> Program:
    """Build the program whose parameter starts with F [K, J, n, r, 2], as real and imaginary.

    A parameter must enter linearly, and F does so in

        tr(Fᴴ V F) = max {2 Re tr(Fᴴ X) − tr Y : [[V, X], [Xᴴ, Y]] ⪰ 0},

    whose best point is X = V F and Y = Fᴴ V F. The objective rises with every such gain, so it
    takes that maximum by itself. Only Y's diagonal counts, so a wide F is split over several cones.
    """
    blocks, size, logs, rank = shape.blocks, shape.size, shape.logs, shape.rank
    packed, images = cp.Variable(blocks * size * size), cp.Variable(logs * blocks * size * rank * 2)
    square = cp.reshape(packed, (blocks, size, size), order="C")
    real, imag = (square + _transposed(square)) / 2, (square - _transposed(square)) / 2
    matrix = _joined([[real, -imag], [imag, real]])
    places = np.arange(images.size).reshape(logs, blocks, size, rank, 2)
    places = places.transpose(1, 4, 2, 0, 3).reshape(blocks, 2 * size, logs * rank)

    cones, corners, most = [], [], max(2 * size, _LEAST_COLUMNS)
    for first in range(0, logs * rank, most):
        edge = images[places[..., first : first + most]]
        columns = np.arange(edge.shape[2])
        corner = cp.Variable((blocks, len(columns), len(columns)))
        cones.append(cp.PSD(_joined([[matrix, edge], [_transposed(edge), corner]])))
        corners.append(cp.sum(corner[:, columns, columns], axis=0))

    data = cp.Parameter(images.size + 2 * logs + packed.size)
    rows = cp.reshape(data[: images.size], (logs, 1, -1), order="C")
    products = cp.vec(rows @ cp.reshape(images, (logs, -1, 1), order="C"), order="C")
    traces = cp.sum(cp.reshape(cp.hstack(corners), (logs, rank), order="C"), axis=1)
    return _program(shape, [packed], packed, data, 2 * products - traces, cones)


def _transposed(blocks: Any) -> Any:
    return cp.swapaxes(blocks, 1, 2)


def _joined(rows: list[list[Any]]) -> Any:
    return cp.concatenate([cp.concatenate(row, 2) for row in rows], 1)


def _program(
    shape: Shape,
    unknowns: list[cp.Variable],
    packed: Any,
    data: cp.Parameter,
    gains: Any,
    cones: list[Any],
) -> Program:
    log_arguments, logs = cp.Variable(shape.logs), cp.Variable(shape.logs)
    rest = data[-2 * shape.logs - packed.size :]
    offsets, weights = rest[: shape.logs], rest[shape.logs : 2 * shape.logs]
    cost = rest[2 * shape.logs :]
    places = np.arange(packed.size).reshape(shape.blocks, shape.size, shape.size)
    diagonals = packed[places.diagonal(0, 1, 2).flatten()]
    budget = diagonals == 1 if shape.constraint == "diagonal" else cp.sum(diagonals) <= 1
    defined = log_arguments == gains + offsets
    constraints = [*cones, budget, defined, logs <= cp.log(log_arguments)]
    problem = cp.Problem(cp.Maximize(weights @ logs - cost @ packed), constraints)
    duals = [budget.dual_variables[0], defined.dual_variables[0]]
    return Program(problem, [data], [*unknowns, *duals])
