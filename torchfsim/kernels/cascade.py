"""The cascade and its adjoint. The plain versions are in ``model.system`` and ``model.stack``.

    H = users · Φ_L · W_L ⋯ W_2 · Φ_1 · W_1

Φ_l = diag(exp(jθ_l)) shifts the phases of layer l's N atoms. The *feed* W_1 [N, M] comes from the M
antennas, each *hop* W_l [N, N] from the layer before, and ``users`` [K, N] leads to the users.
*Points* are positions in wavelengths, and ``gap`` is the distance between the layers. A
*derivative* in a complex array A is the Z with df = Re Σ Z·dA.

``work`` is scratch memory. ``advance`` goes to the next block of drops, which ``load`` puts in the
SIMD lanes, so the code reads as if for one drop. ``combine(out, a, B)`` sets out = a @ B.

Fields are [N, M]. The hops are either matrices that all drops share, or computed a row at a time
from each drop's points. The feed is either a matrix, or computed from the antennas' points. The
array that is not used arrives empty.
"""

from typing import Any

from torchfsim.kernels.formulas import TURN, combine, phasor
from torchfsim.kernels.hop import coefficients, coefficients_backward
from torchfsim.kernels.lanes import jit
from torchfsim.kernels.memory import advance, blank, block, load, scratch, store, zeros


@jit
def _shift(field: Any, phases: Any) -> None:
    """Multiply each atom's row of ``field`` by exp(jθ), in place."""
    for n in range(len(field)):
        shift = phasor(phases[n] * (1 / TURN))
        for m in range(field.shape[1]):
            field[n, m] *= shift


@jit
def forward(
    work: Any,
    phases: Any,
    feed: Any,
    antennas: Any,
    hops: Any,
    points: Any,
    users: Any,
    feed_gap: float,
    gap: float,
    area: float,
    channel: Any,
    fields: Any,
) -> None:
    """Fill ``channel`` with H, and ``fields`` with the field behind each layer, for the adjoint."""
    layers = phases.shape[1]
    atoms = phases.shape[2]
    while advance(work):
        phase_block = load(work, phases)
        feed_block = load(work, feed)
        antenna_points = load(work, antennas)
        point_block = load(work, points)
        receivers = load(work, users)
        out = blank(work, channel)
        row = scratch(work, users, (atoms,))
        field = fields[block(work)]
        for layer in range(layers):
            for n in range(atoms):
                arriving = field[layer, n]
                if layer and len(hops):
                    combine(arriving, hops[0, layer - 1, n], field[layer - 1])
                elif layer:
                    coefficients(row, point_block[layer, n], point_block[layer - 1], gap, area)
                    combine(arriving, row, field[layer - 1])
                elif len(antennas):
                    coefficients(arriving, point_block[0, n], antenna_points, feed_gap, area)
                else:
                    for m in range(len(arriving)):
                        arriving[m] = feed_block[n, m]
            _shift(field[layer], phase_block[layer])
        for k in range(len(out)):
            combine(out[k], receivers[k], field[layers - 1])
        store(work, out, channel)


@jit
def _unshift(derivatives: Any, field: Any, phases: Any, gradient: Any) -> None:
    """Apply the adjoint of ``_shift``, whose output was ``field``, and fill ``gradient``."""
    for n in range(len(field)):
        shift = phasor(phases[n] * (1 / TURN))
        total = shift.real - shift.real  # zero, as lanes
        for m in range(field.shape[1]):
            total -= (derivatives[n, m] * field[n, m]).imag
            derivatives[n, m] *= shift
        gradient[n] = total


@jit
def backward(
    work: Any, derivative: Any, fields: Any, phases: Any, hops: Any, users: Any, gradient: Any
) -> None:
    """Compute the phases' gradient alone, for hop matrices that all drops share."""
    layers = phases.shape[1]
    atoms = phases.shape[2]
    while advance(work):
        of_channel = load(work, derivative)
        phase_block = load(work, phases)
        out = blank(work, gradient)
        receivers = load(work, users)
        field = fields[block(work)]
        two_layers = scratch(work, users, (2, atoms, derivative.shape[2]))
        for layer in range(layers - 1, -1, -1):
            derivatives = two_layers[layer % 2]
            later = two_layers[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(derivatives[n], receivers[:, n], of_channel)
                else:
                    combine(derivatives[n], hops[0, layer, :, n], later)
            _unshift(derivatives, field[layer], phase_block[layer], out[layer])
        store(work, out, gradient)


@jit
def moving_backward(
    work: Any,
    derivative: Any,
    fields: Any,
    phases: Any,
    antennas: Any,
    points: Any,
    users: Any,
    feed_gap: float,
    gap: float,
    area: float,
    planar: float,
    gradient: Any,
    point_gradient: Any,
    users_derivative: Any,
    feed_derivative: Any,
) -> None:
    """Compute the gradients of phases and points, and the derivatives in the users and feed.

    ``derivative`` is that in H. If ``planar`` is not 0, the gradient along y is left at 0.
    """
    layers = phases.shape[1]
    atoms = phases.shape[2]
    while advance(work):
        of_channel = load(work, derivative)
        phase_block = load(work, phases)
        out = blank(work, gradient)
        point_block = load(work, points)
        receivers = load(work, users)
        field = fields[block(work)]
        antenna_points = load(work, antennas)
        gradients = zeros(work, point_gradient)
        of_users = blank(work, users_derivative)
        two_layers = scratch(work, users, (2, atoms, derivative.shape[2]))
        row = scratch(work, users, (atoms,))
        entries = scratch(work, users, (atoms,))
        for k in range(len(of_users)):
            combine(of_users[k], of_channel[k], field[layers - 1].T)
        for layer in range(layers - 1, -1, -1):
            derivatives = two_layers[layer % 2]
            later = two_layers[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(derivatives[n], receivers[:, n], of_channel)
                    continue
                combine(entries, field[layer, n], later.T)  # the derivatives of the hop's column n
                source = point_block[layer, n]
                to = point_block[layer + 1]
                x, y, z = coefficients_backward(
                    row, entries, source, to, gradients[layer + 1], gap, area, planar
                )
                gradients[layer, n, 0] = -x
                gradients[layer, n, 1] = -y
                gradients[layer, n, 2] = -z
                combine(derivatives[n], row, later)
            _unshift(derivatives, field[layer], phase_block[layer], out[layer])
        for m in range(len(antenna_points)):
            coefficients_backward(
                row,
                two_layers[0, :, m],
                antenna_points[m],
                point_block[0],
                gradients[0],
                feed_gap,
                area,
                planar,
            )
        store(work, out, gradient)
        store(work, gradients, point_gradient)
        store(work, of_users, users_derivative)
        store(work, two_layers[0], feed_derivative)
