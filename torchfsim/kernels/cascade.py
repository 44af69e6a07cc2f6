"""The cascade and its adjoint. The plain versions are in ``model.system`` and ``model.stack``.

Fields are [N, M]. The hops are either matrices that all drops share, or computed a row at a time
from each drop's points. The feed is either a matrix, or computed from the antennas' points.
"""

from typing import Any

from torchfsim.kernels.formulas import TURN, combine, phasor
from torchfsim.kernels.hop import coefficients, coefficients_backward
from torchfsim.kernels.lanes import jit
from torchfsim.kernels.memory import advance, blank, block, load, scratch, store, zeros


@jit
def _shift(field: Any, phases: Any) -> None:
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
    layers, atoms = phases.shape[1], phases.shape[2]
    while advance(work):
        angles, fed, array = load(work, phases), load(work, feed), load(work, antennas)
        places, receivers, out = load(work, points), load(work, users), blank(work, channel)
        row, field = scratch(work, users, (atoms,)), fields[block(work)]
        for layer in range(layers):
            for n in range(atoms):
                arriving = field[layer, n]
                if layer and len(hops):
                    combine(arriving, hops[0, layer - 1, n], field[layer - 1])
                elif layer:
                    coefficients(row, places[layer, n], places[layer - 1], gap, area)
                    combine(arriving, row, field[layer - 1])
                elif len(antennas):
                    coefficients(arriving, places[0, n], array, feed_gap, area)
                else:
                    for m in range(len(arriving)):
                        arriving[m] = fed[n, m]
            _shift(field[layer], angles[layer])
        for k in range(len(out)):
            combine(out[k], receivers[k], field[layers - 1])
        store(work, out, channel)


@jit
def _unshift(derivatives: Any, field: Any, phases: Any, gradient: Any) -> None:
    """Apply the adjoint of ``_shift``, whose output was ``field``, and fill ``gradient``."""
    for n in range(len(field)):
        shift = phasor(phases[n] * (1 / TURN))
        total = shift.real - shift.real
        for m in range(field.shape[1]):
            total -= (derivatives[n, m] * field[n, m]).imag
            derivatives[n, m] *= shift
        gradient[n] = total


@jit
def backward(
    work: Any, derivative: Any, fields: Any, phases: Any, hops: Any, users: Any, gradient: Any
) -> None:
    """Compute the phases' gradient alone, for hop matrices that all drops share."""
    layers, atoms = phases.shape[1], phases.shape[2]
    while advance(work):
        top, angles, out = load(work, derivative), load(work, phases), blank(work, gradient)
        receivers, field = load(work, users), fields[block(work)]
        both = scratch(work, users, (2, atoms, derivative.shape[2]))
        for layer in range(layers - 1, -1, -1):
            derivatives, later = both[layer % 2], both[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(derivatives[n], receivers[:, n], top)
                else:
                    combine(derivatives[n], hops[0, layer, :, n], later)
            _unshift(derivatives, field[layer], angles[layer], out[layer])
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
    """Compute the gradients of phases and points, and the derivatives in the users and feed."""
    layers, atoms = phases.shape[1], phases.shape[2]
    while advance(work):
        top, angles, out = load(work, derivative), load(work, phases), blank(work, gradient)
        places, receivers, field = load(work, points), load(work, users), fields[block(work)]
        array, gradients = load(work, antennas), zeros(work, point_gradient)
        outer = blank(work, users_derivative)
        both = scratch(work, users, (2, atoms, derivative.shape[2]))
        row, entries = scratch(work, users, (atoms,)), scratch(work, users, (atoms,))
        for k in range(len(outer)):
            combine(outer[k], top[k], field[layers - 1].T)
        for layer in range(layers - 1, -1, -1):
            derivatives, later = both[layer % 2], both[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(derivatives[n], receivers[:, n], top)
                    continue
                combine(entries, field[layer, n], later.T)  # the derivatives of the hop's column n
                source, to = places[layer, n], places[layer + 1]
                x, y, z = coefficients_backward(
                    row, entries, source, to, gradients[layer + 1], gap, area, planar
                )
                gradients[layer, n, 0], gradients[layer, n, 1], gradients[layer, n, 2] = -x, -y, -z
                combine(derivatives[n], row, later)
            _unshift(derivatives, field[layer], angles[layer], out[layer])
        for m in range(len(array)):
            coefficients_backward(
                row, both[0, :, m], array[m], places[0], gradients[0], feed_gap, area, planar
            )
        store(work, out, gradient)
        store(work, gradients, point_gradient)
        store(work, outer, users_derivative)
        store(work, both[0], feed_derivative)
