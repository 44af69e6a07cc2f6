"""The cascade and its adjoint. Their twins are in ``propagation``, ``adjoint`` and ``kernel``.

Fields are [N, M]. The hops are either matrices that all drops share, or computed a row at a time
from each drop's points. The feed is either a matrix, or computed from the antennas' points.
"""

from typing import Any

from torchfsim.model.kernels.formulas import TURN, combine, phasor
from torchfsim.model.kernels.lanes import jit, sqrt
from torchfsim.model.kernels.memory import advance, blank, block, load, scratch, store, zeros


@jit
def _row(row: Any, point: Any, others: Any, gap: float, area: float, sign: float) -> None:
    """The coefficients between a point and ``others``, which lie before it if ``sign`` is 1."""
    x, y, z = point[0], point[1] * sign + gap, point[2]
    for n in range(len(row)):
        dx, dy, dz = x - others[n, 0], y - others[n, 1] * sign, z - others[n, 2]
        distance = sqrt(dx * dx + (dz * dz + dy * dy))
        near = 1 / distance
        wave, ratio, size = phasor(distance), near * (1 / TURN), near * near * (dy * area)
        row[n] = complex(wave.real * ratio + wave.imag, wave.imag * ratio - wave.real) * size


@jit
def _pulled_row(
    row: Any, slopes: Any, source: Any, to: Any, pulls: Any, gap: float, area: float, flat: float
) -> Any:
    """``_row`` for a source. Its ``slopes`` add to the ``pulls`` on ``to``; returns their sum."""
    x, y, z = source[0], gap - source[1], source[2]
    along_x = along_y = along_z = x - x
    for n in range(len(row)):
        dx, dy, dz = to[n, 0] - x, to[n, 1] + y, to[n, 2] - z
        distance = sqrt(dx * dx + (dz * dz + dy * dy))
        near = 1 / distance
        ratio, size = near * (1 / TURN), near * near * area
        wave = phasor(distance) * size
        each = complex(wave.real * ratio + wave.imag, wave.imag * ratio - wave.real)
        row[n] = each * dy
        direct = (slopes[n] * each).real
        force = ((slopes[n] * wave).real * TURN - direct * near * 3) * (near * dy)
        pulls[n, 0] += force * dx
        pulls[n, 2] += force * dz
        along_x, along_z = along_x + force * dx, along_z + force * dz
        if not flat:
            pulls[n, 1] += force * dy + direct
            along_y += force * dy + direct
    return along_x, along_y, along_z


@jit
def _shift(field: Any, phases: Any) -> None:
    for n in range(len(field)):
        shift = phasor(phases[n] * (1 / TURN))
        for m in range(field.shape[1]):
            field[n, m] *= shift


@jit
def diffraction(work: Any, to: Any, source: Any, gap: float, area: float, matrix: Any) -> None:
    """The matrices' rows take the place of drops, so that a single matrix fills the lanes too."""
    while advance(work):
        point, others, row = load(work, to), load(work, source), blank(work, matrix)
        _row(row, point, others, gap, area, 1.0)
        store(work, row, matrix)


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
                    _row(row, places[layer, n], places[layer - 1], gap, area, 1.0)
                    combine(arriving, row, field[layer - 1])
                elif len(antennas):
                    _row(arriving, places[0, n], array, feed_gap, area, 1.0)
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
    work: Any,
    slope: Any,
    fields: Any,
    phases: Any,
    hops: Any,
    points: Any,
    users: Any,
    gap: float,
    area: float,
    gradient: Any,
) -> None:
    """The phases' gradient alone."""
    layers, atoms = phases.shape[1], phases.shape[2]
    while advance(work):
        top, angles, out = load(work, slope), load(work, phases), blank(work, gradient)
        places, heard, field = load(work, points), load(work, users), fields[block(work)]
        row, both = scratch(work, users, (atoms,)), scratch(work, users, (2, atoms, slope.shape[2]))
        for layer in range(layers - 1, -1, -1):
            slopes, later = both[layer % 2], both[1 - layer % 2]
            for n in range(atoms):
                if layer == layers - 1:
                    combine(slopes[n], heard[:, n], top)
                elif len(hops):
                    combine(slopes[n], hops[0, layer, :, n], later)
                else:
                    _row(row, places[layer, n], places[layer + 1], gap, area, -1.0)
                    combine(slopes[n], row, later)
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
                x, y, z = _pulled_row(row, entries, source, to, pulls[layer + 1], gap, area, flat)
                pulls[layer, n, 0], pulls[layer, n, 1], pulls[layer, n, 2] = -x, -y, -z
                combine(slopes[n], row, later)
            _unshift(slopes, field[layer], angles[layer], out[layer])
        for m in range(len(array)):
            _pulled_row(row, both[0, :, m], array[m], places[0], pulls[0], feed_gap, area, flat)
        store(work, out, gradient)
        store(work, pulls, point_gradient)
        store(work, outer, users_slope)
        store(work, both[0], feed_slope)
