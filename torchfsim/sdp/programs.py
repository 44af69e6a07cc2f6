"""``Sdp`` in cvxpy: with matrices A_k for conic solvers, and with factors F_k for ``batched``.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are K logs. V has J Hermitian blocks of size n, and A_k = F_k F_kᴴ, where F_k has r columns.
The dual variables are y for the constraints and λ for the logs. cvxpylayers refuses complex
variables, so a Hermitian matrix enters *packed*, as the real matrix Re + Im.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from torchfsim.sdp.form import Shape

_LEAST_COLUMNS = 32  # of F in one cone; many tiny cones are slow to state


class Program(NamedTuple):
    """The arguments of a ``CvxpyLayer``."""

    problem: cp.Problem
    # The layer copies each parameter to the host, so there is only one: A or F, b, w and C, flat.
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]  # those that give V, then y and λ


def fold(real: Any, size: int) -> Any:
    """Return Re V + Im V for the Hermitian V that a real symmetric 2n×2n matrix represents."""
    top = slice(0, size)
    bottom = slice(size, None)
    twice_real_part = real[top, top] + real[bottom, bottom]
    return (twice_real_part + real[bottom, top] - real[top, bottom]) / 2


def with_matrices(shape: Shape) -> Program:
    """Build the program whose parameter starts with A [K, J, n, n].

    V is the image of free real matrices. With the structured cone of ``with_factors``, whose dual
    is not unique, Clarabel stalls far from the optimum at a high SNR.
    """
    size = shape.size
    real_shape = (2 * size, 2 * size)
    unknowns = [cp.Variable(real_shape, symmetric=True) for _ in range(shape.blocks)]
    packed = cp.hstack([cp.vec(fold(block, size), order="C") for block in unknowns])
    matrix_entries = shape.logs * packed.size
    data = cp.Parameter(matrix_entries + 2 * shape.logs + packed.size)
    matrices = cp.reshape(data[:matrix_entries], (shape.logs, packed.size), order="C")
    gains = matrices @ packed
    cones = [block >> 0 for block in unknowns]
    return _program(shape, unknowns, packed, data, gains, cones)


def with_factors(shape: Shape) -> Program:
    """Build the program whose parameter starts with F [K, J, n, r, 2], as real and imaginary.

    A parameter must enter linearly, and F does so in

        tr(Fᴴ V F) = max {2 Re tr(Fᴴ X) − tr Y : [[V, X], [Xᴴ, Y]] ⪰ 0},

    whose best point is X = V F and Y = Fᴴ V F. The objective rises with every such gain, so it
    takes that maximum by itself. Only Y's diagonal counts, so a wide F is split over several cones.
    """
    _, blocks, size, logs, rank = shape
    packed = cp.Variable(blocks * size * size)
    images = cp.Variable(logs * blocks * size * rank * 2)  # X, in the order of F
    cones, corner_diagonal = _cones(shape, _as_real_matrix(shape, packed), images)

    data = cp.Parameter(images.size + 2 * logs + packed.size)
    factor_rows = cp.reshape(data[: images.size], (logs, 1, -1), order="C")
    image_columns = cp.reshape(images, (logs, -1, 1), order="C")
    products = cp.vec(factor_rows @ image_columns, order="C")  # Re tr(F_kᴴ X_k)
    traces = cp.sum(cp.reshape(corner_diagonal, (logs, rank), order="C"), axis=1)  # tr Y_k
    return _program(shape, [packed], packed, data, 2 * products - traces, cones)


def _as_real_matrix(shape: Shape, packed: cp.Variable) -> Any:
    """Return [[Re V, −Im V], [Im V, Re V]], [J, 2n, 2n], which is semidefinite just if V is."""
    square = cp.reshape(packed, (shape.blocks, shape.size, shape.size), order="C")
    real = (square + _transposed(square)) / 2
    imag = (square - _transposed(square)) / 2
    return _joined([[real, -imag], [imag, real]])


def _cones(shape: Shape, matrix: Any, images: cp.Variable) -> tuple[list[Any], Any]:
    """Return the constraints [[V, X], [Xᴴ, Y]] ⪰ 0, and Y's diagonal [K·r] summed over blocks."""
    _, blocks, size, logs, rank = shape
    # The indices into ``images`` that stack Re X on Im X, [J, 2n, K·r]
    indices = np.arange(images.size).reshape(logs, blocks, size, rank, 2)
    indices = indices.transpose(1, 4, 2, 0, 3).reshape(blocks, 2 * size, logs * rank)

    cones = []
    diagonals = []
    columns_per_cone = max(2 * size, _LEAST_COLUMNS)
    for first in range(0, logs * rank, columns_per_cone):
        edge = images[indices[..., first : first + columns_per_cone]]
        columns = np.arange(edge.shape[2])
        corner = cp.Variable((blocks, len(columns), len(columns)))
        cones.append(cp.PSD(_joined([[matrix, edge], [_transposed(edge), corner]])))
        diagonals.append(cp.sum(corner[:, columns, columns], axis=0))
    return cones, cp.hstack(diagonals)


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
    """Complete a program, given the ``gains`` ⟨A_k, V⟩ [K] and the ``cones`` that keep V ⪰ 0."""
    log_arguments = cp.Variable(shape.logs)
    logs = cp.Variable(shape.logs)
    rest = data[-2 * shape.logs - packed.size :]
    offsets = rest[: shape.logs]
    weights = rest[shape.logs : 2 * shape.logs]
    cost = rest[2 * shape.logs :]
    indices = np.arange(packed.size).reshape(shape.blocks, shape.size, shape.size)
    diagonals = packed[indices.diagonal(0, 1, 2).flatten()]
    budget = diagonals == 1 if shape.constraint == "diagonal" else cp.sum(diagonals) <= 1
    definition = log_arguments == gains + offsets
    constraints = [*cones, budget, definition, logs <= cp.log(log_arguments)]
    problem = cp.Problem(cp.Maximize(weights @ logs - cost @ packed), constraints)
    duals = [budget.dual_variables[0], definition.dual_variables[0]]
    return Program(problem, [data], [*unknowns, *duals])
