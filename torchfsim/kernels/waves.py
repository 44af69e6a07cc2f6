"""Plane waves at the atoms, and their adjoint. ``model.elements.waves`` has the plain version.

With a ``sign`` of −1, the field is conjugated.
"""

from typing import Any

from torchfsim.kernels.formulas import TURN, combine, phasor
from torchfsim.kernels.lanes import jit
from torchfsim.kernels.memory import advance, blank, load, scratch, store


@jit
def forward(work: Any, directions: Any, gains: Any, points: Any, sign: float, field: Any) -> None:
    while advance(work):
        normals, table, places = load(work, directions), load(work, gains), load(work, points)
        out, row = blank(work, field), scratch(work, gains, (len(normals),))
        for n in range(len(places)):
            x, y, z = places[n, 0], places[n, 1], places[n, 2]
            for p in range(len(row)):
                row[p] = phasor(normals[p, 0] * x + normals[p, 1] * y + normals[p, 2] * z)
            combine(out[:, n], row, table.T)
            for k in range(len(out)):
                out[k, n] = complex(out[k, n].real, out[k, n].imag * sign)
        store(work, out, field)


@jit
def backward(
    work: Any,
    derivative: Any,
    directions: Any,
    gains: Any,
    points: Any,
    sign: float,
    planar: float,
    gradient: Any,
) -> None:
    """Add the gradient in the points to ``gradient``."""
    while advance(work):
        normals, table, places = load(work, directions), load(work, gains), load(work, points)
        derivatives, out = load(work, derivative), load(work, gradient)
        row = scratch(work, gains, (len(normals),))
        for n in range(len(places)):
            for k in range(len(derivatives)):
                entry = derivatives[k, n]
                derivatives[k, n] = complex(entry.real, entry.imag * sign) * -TURN
            combine(row, derivatives[:, n], table)
            x, y, z = places[n, 0], places[n, 1], places[n, 2]
            along_x, along_y, along_z = out[n, 0], out[n, 1], out[n, 2]
            for p in range(len(row)):
                u, v, w = normals[p, 0], normals[p, 1], normals[p, 2]
                radial = (row[p] * phasor(u * x + v * y + w * z)).imag
                along_x += radial * u
                along_y += radial * v
                along_z += radial * w
            out[n, 0], out[n, 2] = along_x, along_z
            if not planar:
                out[n, 1] = along_y
        store(work, out, gradient)
