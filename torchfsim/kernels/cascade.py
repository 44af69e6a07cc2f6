"""The cascade and its adjoint. Their twins are ``model.system`` and ``model.stack``.

Fields are [N, M]. The hops are either matrices that all drops share, or computed a row at a time
from each drop's points. The feed is either a matrix, or computed from the antennas' points.
"""

from typing import Any

from torchfsim.kernels.formulas import TURN, combine, phasor
from torchfsim.kernels.hop import coefficients, pulled_coefficients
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
        places, heard, out = load(work, points), load(work, users), blank(work, channel)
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
            combine(out[k], heard[k], field[layers - 1])
        store(work, out, channel)


@jit
def _unshift(slopes: Any, field: Any, phases: Any, gradient: Any) -> None:
    """The adjoint of ``_shift``, which made ``field``."""
    for n in range(len(field)):
        shift = phasor(phases[n] * (1 / TURN))
        total = shift.real - shift.real
        for m in range(field.shape[1]):
            total -= (slopes[n, m] * field[n, m]).imag
            slopes[n, m] *= shift
        gradient[n] = total


@jit
def backward(
    work: Any, derivative: Any, fields: Any, phases: Any, hops: Any, users: Any, gradient: Any
) -> None:
    """Compute the phases' gradient alone, for hop matrices that all drops share."""
    layers, atoms = phases.shape[1], phases.shape[2]
    while advance(work):
        top, angles, out = load(work, derivative), load(work, phases), blank(work, gradient)
        heard, field = load(work, users), fields[block(work)]
        both = scratch(work, users, (2, atoms, derivative.shape[2]))
        for layer in range(layers - 1, -1, -1):
            slopes, later = both[layer % 2], both[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(slopes[n], heard[:, n], top)
                else:
                    combine(slopes[n], hops[0, layer, :, n], later)
            _unshift(slopes, field[layer], angles[layer], out[layer])
        store(work, out, gradient)


@jit
def moving_backward(
    work: Any,
    slope: Any,
    fields: Any,
    phases: Any,
    antennas: Any,
    points: Any,
    users: Any,
    feed_gap: float,
    gap: float,
    area: float,
    flat: float,
    gradient: Any,
    point_gradient: Any,
    users_slope: Any,
    feed_slope: Any,
) -> None:
    """Also the points' gradient through the hops and from the antennas, and the outer slopes."""
    layers, atoms = phases.shape[1], phases.shape[2]
    while advance(work):
        top, angles, out = load(work, slope), load(work, phases), blank(work, gradient)
        places, heard, field = load(work, points), load(work, users), fields[block(work)]
        array, pulls = load(work, antennas), zeros(work, point_gradient)
        outer, both = blank(work, users_slope), scratch(work, users, (2, atoms, slope.shape[2]))
        row, entries = scratch(work, users, (atoms,)), scratch(work, users, (atoms,))
        for k in range(len(outer)):
            combine(outer[k], top[k], field[layers - 1].T)
        for layer in range(layers - 1, -1, -1):
            slopes, later = both[layer % 2], both[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(slopes[n], heard[:, n], top)
                    continue
                combine(entries, field[layer, n], later.T)  # the slopes of the hop's column n
                source, to = places[layer, n], places[layer + 1]
                x, y, z = pulled_coefficients(
                    row, entries, source, to, pulls[layer + 1], gap, area, flat
                )
                pulls[layer, n, 0], pulls[layer, n, 1], pulls[layer, n, 2] = -x, -y, -z
                combine(slopes[n], row, later)
            _unshift(slopes, field[layer], angles[layer], out[layer])
        for m in range(len(array)):
            pulled_coefficients(
                row, both[0, :, m], array[m], places[0], pulls[0], feed_gap, area, flat
            )
        store(work, out, gradient)
        store(work, pulls, point_gradient)
        store(work, outer, users_slope)
        store(work, both[0], feed_slope)
