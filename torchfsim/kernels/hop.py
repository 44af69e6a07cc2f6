"""Diffraction between two layers. The plain version is in ``model.elements.diffraction``.

    w = area·Δy/d² · (1/(2πd) − j)·exp(j·2πd),   for points d wavelengths apart

Δy is their distance along the stack's axis, including the ``gap`` between the layers, and ``area``
is an atom's. W is the matrix of all w, from the points ``source`` to the points ``to``. A
*derivative* in a complex array A is the Z with df = Re Σ Z·dA. ``work`` is scratch memory.

``forward`` and ``backward`` put the atoms of one *layout*, a set of points, in the SIMD lanes. A
large surface thus fills the lanes even with one drop, and drops on one layout share its w.
"""

from typing import Any

from torchfsim.kernels.formulas import TURN, combine, phasor
from torchfsim.kernels.lanes import WIDTH, jit, sqrt
from torchfsim.kernels.memory import advance, blank, load, scratch, store
from torchfsim.kernels.pieces import piece, put, summed


@jit
def coefficients(row: Any, point: Any, others: Any, gap: float, area: float) -> None:
    """Fill ``row`` with the diffraction coefficients from the ``others`` to one point."""
    x = point[0]
    y = point[1] + gap
    z = point[2]
    for n in range(len(row)):
        dx = x - others[n, 0]
        dy = y - others[n, 1]
        dz = z - others[n, 2]
        distance = sqrt(dx * dx + (dz * dz + dy * dy))
        inverse_distance = 1 / distance
        wave = phasor(distance)
        ratio = inverse_distance * (1 / TURN)
        size = inverse_distance * inverse_distance * (dy * area)
        row[n] = complex(wave.real * ratio + wave.imag, wave.imag * ratio - wave.real) * size


@jit
def coefficients_backward(
    row: Any,
    derivatives: Any,
    source: Any,
    to: Any,
    gradients: Any,
    gap: float,
    area: float,
    planar: float,
) -> Any:
    """Fill ``row`` with the w from one ``source``, given the ``derivatives`` in those w.

    It adds the gradients in the points ``to`` to ``gradients``, and returns their sum, which is
    minus the gradient in the source. If ``planar`` is not 0, those along y are skipped.
    """
    x = source[0]
    y = gap - source[1]
    z = source[2]
    along_x = along_y = along_z = x - x  # zero, as lanes
    for n in range(len(row)):
        dx = to[n, 0] - x
        dy = to[n, 1] + y
        dz = to[n, 2] - z
        distance = sqrt(dx * dx + (dz * dz + dy * dy))
        inverse_distance = 1 / distance
        ratio = inverse_distance * (1 / TURN)
        size = inverse_distance * inverse_distance * area
        wave = phasor(distance) * size
        per_dy = complex(wave.real * ratio + wave.imag, wave.imag * ratio - wave.real)
        row[n] = per_dy * dy
        through_dy = (derivatives[n] * per_dy).real
        radial = ((derivatives[n] * wave).real * TURN - through_dy * inverse_distance * 3) * (
            inverse_distance * dy
        )
        gradients[n, 0] += radial * dx
        gradients[n, 2] += radial * dz
        along_x = along_x + radial * dx
        along_z = along_z + radial * dz
        if not planar:
            gradients[n, 1] += radial * dy + through_dy
            along_y += radial * dy + through_dy
    return along_x, along_y, along_z


@jit
def diffraction(work: Any, to: Any, source: Any, gap: float, area: float, matrix: Any) -> None:
    """Fill the diffraction matrix, with its rows in the lanes so that one matrix fills them."""
    while advance(work):
        point = load(work, to)
        others = load(work, source)
        row = blank(work, matrix)
        coefficients(row, point, others, gap, area)
        store(work, row, matrix)


@jit
def _gather(point: Any, points: Any, first: int) -> None:
    """Load ``WIDTH`` of the ``points`` [3, N], from ``first`` on, into one ``point``'s lanes."""
    for axis in range(3):
        point[axis] = piece(points[axis], first)


@jit
def forward(work: Any, to: Any, source: Any, field: Any, gap: float, area: float, out: Any) -> None:
    """Set out = field @ Wᵀ for points [3, N]. ``field`` has the columns of all a layout's drops."""
    point = scratch(work, to, (3,))
    row = scratch(work, field, (source.shape[2],))
    sums = scratch(work, field, (field.shape[1],))
    for layout in range(len(to)):
        for first in range(0, to.shape[2], WIDTH):
            _gather(point, to[layout], first)
            coefficients(row, point, source[layout].T, gap, area)
            combine(sums, row, field[layout].T)
            for column in range(len(sums)):
                put(out[layout, column], first, sums[column])


@jit
def backward(
    work: Any,
    to: Any,
    source: Any,
    derivative: Any,
    field: Any,
    gap: float,
    area: float,
    planar: float,
    field_derivative: Any,
    to_gradient: Any,
    source_gradient: Any,
) -> None:
    """Fill the derivatives of the field and both layers, from that of ``forward``'s output."""
    atoms = to.shape[2]
    point = scratch(work, to, (3,))
    gradients = scratch(work, to, (atoms, 3))
    row = scratch(work, field, (atoms,))
    entries = scratch(work, field, (atoms,))
    sent = scratch(work, field, (field.shape[1],))
    for layout in range(len(to)):
        for n in range(atoms):
            gradients[n, 0] = gradients[n, 1] = gradients[n, 2] = 0
        for first in range(0, source.shape[2], WIDTH):
            _gather(point, source[layout], first)
            for column in range(len(sent)):
                sent[column] = piece(field[layout, column], first)
            combine(entries, sent, derivative[layout])
            ends = point, to[layout].T
            along = coefficients_backward(row, entries, *ends, gradients, gap, area, planar)
            for axis in range(3):
                put(source_gradient[layout, axis], first, -along[axis])
            combine(sent, row, derivative[layout].T)
            for column in range(len(sent)):
                put(field_derivative[layout, column], first, sent[column])
        for n in range(atoms):
            for axis in range(3):
                to_gradient[layout, axis, n] = summed(gradients[n, axis])
