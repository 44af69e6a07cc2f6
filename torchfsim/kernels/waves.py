"""Plane waves at the atoms, and their adjoint. ``model.elements.waves`` has the plain version.

    field_kn = Σ_p gains_kp · exp(j·2π · directions_p · points_n)

k counts the users, p the paths and n the atoms, whose ``points`` are in wavelengths. With a
``sign`` of −1, the field is conjugated.

``work`` is scratch memory. ``advance`` goes to the next block of drops, which ``load`` puts in the
SIMD lanes, so the code reads as if for one drop. ``combine(out, a, B)`` sets out = a @ B.
"""

from typing import Any

from torchfsim.kernels.formulas import TURN, combine, phasor
from torchfsim.kernels.lanes import jit
from torchfsim.kernels.memory import advance, blank, load, scratch, store


@jit
def forward(work: Any, directions: Any, gains: Any, points: Any, sign: float, field: Any) -> None:
    """Fill ``field`` [B, K, N]."""
    while advance(work):
        direction_block = load(work, directions)
        gain_block = load(work, gains)
        point_block = load(work, points)
        out = blank(work, field)
        row = scratch(work, gains, (len(direction_block),))
        for n in range(len(point_block)):
            x = point_block[n, 0]
            y = point_block[n, 1]
            z = point_block[n, 2]
            for p in range(len(row)):
                row[p] = phasor(
                    direction_block[p, 0] * x
                    + direction_block[p, 1] * y
                    + direction_block[p, 2] * z
                )
            combine(out[:, n], row, gain_block.T)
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
    """Add the gradient in the points to ``gradient``, but not along y if ``planar`` is not 0.

    ``derivative`` [B, K, N] is the Z with df = Re Σ Z·d(field).
    """
    while advance(work):
        direction_block = load(work, directions)
        gain_block = load(work, gains)
        point_block = load(work, points)
        derivatives = load(work, derivative)
        out = load(work, gradient)
        row = scratch(work, gains, (len(direction_block),))
        for n in range(len(point_block)):
            for k in range(len(derivatives)):
                entry = derivatives[k, n]
                derivatives[k, n] = complex(entry.real, entry.imag * sign) * -TURN
            combine(row, derivatives[:, n], gain_block)
            x = point_block[n, 0]
            y = point_block[n, 1]
            z = point_block[n, 2]
            along_x = out[n, 0]
            along_y = out[n, 1]
            along_z = out[n, 2]
            for p in range(len(row)):
                u = direction_block[p, 0]
                v = direction_block[p, 1]
                w = direction_block[p, 2]
                radial = (row[p] * phasor(u * x + v * y + w * z)).imag
                along_x += radial * u
                along_y += radial * v
                along_z += radial * w
            out[n, 0] = along_x
            out[n, 2] = along_z
            if not planar:
                out[n, 1] = along_y
        store(work, out, gradient)
