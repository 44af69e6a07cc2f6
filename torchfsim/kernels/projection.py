"""The projection onto a set of layouts. The plain version is in ``search.sets``."""

from typing import Any

import numpy as np

from torchfsim.kernels.lanes import floor, jit, least, most, where
from torchfsim.kernels.memory import advance, load, scratch, store

_INSIDE, _MOMENT, _WEIGHT, _LOWER, _UPPER = range(5)  # of an entry of the chain


@jit
def _sort(chain: Any, members: int) -> None:
    """Sort each group by its clamped values, with the same comparisons in every lane."""
    for new in range(len(chain)):
        for n in range(new, new - new % members, -1):
            swap = chain[n, _INSIDE] < chain[n - 1, _INSIDE]
            for part in range(5):
                first, second = chain[n - 1, part], chain[n, part]
                chain[n - 1, part] = where(swap, second, first)
                chain[n, part] = where(swap, first, second)


@jit
def _borders(borders: Any, levels: Any, chain: Any, members: int) -> None:
    """Set border g, below group g, to max_(a before g) min_(b after g) of the mean of a..b."""
    size, groups = len(chain), len(levels)
    for n in range(1, size):  # along a chain, a bound on one entry binds all later or earlier ones
        back = size - 1 - n
        chain[n, _LOWER] = most(chain[n, _LOWER], chain[n - 1, _LOWER])
        chain[back, _UPPER] = least(chain[back, _UPPER], chain[back + 1, _UPPER])
    for group in range(groups):
        borders[group] = -np.inf
    for a in range(size - members):
        after = a // members + 1
        moment, weight = chain[a, _MOMENT], most(chain[a, _WEIGHT], 1e-30)
        for b in range(a + 1, after * members):
            moment, weight = moment + chain[b, _MOMENT], weight + chain[b, _WEIGHT]
        for group in range(after, groups):
            level = chain[a, _UPPER]
            for b in range(group * members, (group + 1) * members):
                moment, weight = moment + chain[b, _MOMENT], weight + chain[b, _WEIGHT]
                level = least(level, most(moment / weight, chain[b, _LOWER]))
            levels[group] = level
        level = levels[groups - 1]
        for group in range(groups - 1, after - 1, -1):
            level = least(level, levels[group])
            borders[group] = most(borders[group], level)


@jit
def project(
    work: Any,
    points: Any,
    metric: Any,
    base: Any,
    lower: Any,
    upper: Any,
    lines: Any,
    step: float,
    nearest: Any,
) -> None:
    """Project ``points``. ``lines`` counts each axis's ordered lines, and is 0 if it is fixed."""
    layers, atoms = points.shape[1], points.shape[2]
    while advance(work):
        places, weights = load(work, points), load(work, metric)
        chain, edges = scratch(work, points, (atoms, 5)), scratch(work, points, (2, atoms + 1))
        for each in range(3 * layers):
            layer, axis = each // 3, each % 3
            values, zero, groups = places[layer, :, axis], base[layer, :, axis], int(lines[axis])
            low, high = lower[layer, :, axis], upper[layer, :, axis]
            if not groups:
                for n in range(atoms):
                    values[n] = zero[n]
                continue
            members, borders = atoms // groups, edges[0]
            across, along = (1, groups) if axis == 0 else (members, 1)  # columns, or rows
            if groups > 1:
                for group in range(groups):
                    for member in range(members):
                        n, entry = group * across + member * along, chain[group * members + member]
                        shift, entry[_WEIGHT] = values[n] - zero[n], 1
                        if len(metric):
                            entry[_WEIGHT] = weights[layer, n, axis]
                        entry[_INSIDE] = least(most(shift, low[n]), high[n])
                        entry[_MOMENT] = shift * entry[_WEIGHT]
                        entry[_LOWER], entry[_UPPER] = low[n], high[n]
                _sort(chain, members)
                _borders(borders, edges[1, :groups], chain, members)
            borders[0], borders[groups] = -np.inf, np.inf
            for group in range(groups):
                for member in range(members):
                    n = group * across + member * along
                    shift = least(most(values[n] - zero[n], borders[group]), borders[group + 1])
                    shift = least(most(shift, low[n]), high[n])
                    if step:
                        shift = floor(shift / step + 0.5) * step
                    values[n] = shift + zero[n]
        store(work, places, nearest)
