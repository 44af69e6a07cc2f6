"""The projection onto a set of layouts. The plain version is in ``search.sets``.

A *layout* [L, N, 3] holds the positions, or ``points``, of the N atoms in each of L layers. The
code reads as if for one layout, but ``load`` puts a block of them in the SIMD lanes. So ``least``,
``most`` and ``where`` stand in for min, max and branches. ``work`` is scratch memory.

Along each axis, the atoms form ordered *groups*: the columns along x, and the rows along z. Once
the least spacing is taken out, by subtracting ``base``, no atom of a group may lie beyond one of
the next. That is a weighted isotonic regression with bounds. Its solution clamps each group
between two *borders*, which follow from the *chain* of all atoms in the order of their groups.
Clamping keeps the order within a group. So once each group is sorted, the whole chain must rise.
"""

from typing import Any

import numpy as np

from torchfsim.kernels.lanes import floor, jit, least, most, where
from torchfsim.kernels.memory import advance, load, scratch, store

# The parts of an entry of the chain: its value clamped to its bounds, its value times its weight,
# that weight, and the bounds.
_CLAMPED, _MOMENT, _WEIGHT, _LOWER, _UPPER = range(5)
_LEAST_WEIGHT = 1e-30  # so that a mean is defined


@jit
def _sort(chain: Any, members: int) -> None:
    """Sort each group by its clamped values, with the same comparisons in every lane."""
    for new in range(len(chain)):
        for n in range(new, new - new % members, -1):
            swap = chain[n, _CLAMPED] < chain[n - 1, _CLAMPED]
            for part in range(5):
                first = chain[n - 1, part]
                second = chain[n, part]
                chain[n - 1, part] = where(swap, second, first)
                chain[n, part] = where(swap, first, second)


@jit
def _borders(borders: Any, levels: Any, chain: Any, members: int) -> None:
    """Set each border by the max-min formula of isotonic regression, with bounds:

        border_g = max_a min_b min(upper_a, max(weighted mean of the entries a to b, lower_b))

    Border g lies below group g. Entry a of the chain is before it, and entry b after it. For one a,
    ``levels[g]`` is the minimum over the b in group g. Each group has ``members`` entries.
    """
    size = len(chain)
    groups = len(levels)
    for n in range(1, size):  # along a chain, a bound on one entry binds all later or earlier ones
        back = size - 1 - n
        chain[n, _LOWER] = most(chain[n, _LOWER], chain[n - 1, _LOWER])
        chain[back, _UPPER] = least(chain[back, _UPPER], chain[back + 1, _UPPER])
    for group in range(groups):
        borders[group] = -np.inf
    for a in range(size - members):
        after = a // members + 1
        moment = chain[a, _MOMENT]
        weight = most(chain[a, _WEIGHT], _LEAST_WEIGHT)
        for b in range(a + 1, after * members):
            moment = moment + chain[b, _MOMENT]
            weight = weight + chain[b, _WEIGHT]
        for group in range(after, groups):
            level = chain[a, _UPPER]
            for b in range(group * members, (group + 1) * members):
                moment = moment + chain[b, _MOMENT]
                weight = weight + chain[b, _WEIGHT]
                level = least(level, most(moment / weight, chain[b, _LOWER]))
            levels[group] = level
        level = levels[groups - 1]  # Going back, it is the minimum over all b from that group on.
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
    """Fill ``nearest`` with the projection of ``points``, in the norm with the weights ``metric``.

    ``lower`` and ``upper`` bound each point's shift from ``base``, and a ``step`` rounds it.
    ``lines`` counts each axis's groups, and is 0 if the axis is fixed.
    """
    layers = points.shape[1]
    atoms = points.shape[2]
    while advance(work):
        places = load(work, points)
        weights = load(work, metric)
        chain = scratch(work, points, (atoms, 5))
        edges = scratch(work, points, (2, atoms + 1))
        for each in range(3 * layers):
            layer = each // 3
            axis = each % 3
            values = places[layer, :, axis]
            origin = base[layer, :, axis]
            groups = int(lines[axis])
            low = lower[layer, :, axis]
            high = upper[layer, :, axis]
            if not groups:
                for n in range(atoms):
                    values[n] = origin[n]
                continue
            members = atoms // groups
            borders = edges[0]
            # The atoms are stored row by row, and the groups are the columns or the rows.
            group_stride = 1 if axis == 0 else members
            member_stride = groups if axis == 0 else 1
            if groups > 1:
                for group in range(groups):
                    for member in range(members):
                        n = group * group_stride + member * member_stride
                        entry = chain[group * members + member]
                        shift = values[n] - origin[n]
                        entry[_WEIGHT] = 1
                        if len(metric):
                            entry[_WEIGHT] = weights[layer, n, axis]
                        entry[_CLAMPED] = least(most(shift, low[n]), high[n])
                        entry[_MOMENT] = shift * entry[_WEIGHT]
                        entry[_LOWER] = low[n]
                        entry[_UPPER] = high[n]
                _sort(chain, members)
                _borders(borders, edges[1, :groups], chain, members)
            borders[0] = -np.inf
            borders[groups] = np.inf
            for group in range(groups):
                for member in range(members):
                    n = group * group_stride + member * member_stride
                    shift = least(most(values[n] - origin[n], borders[group]), borders[group + 1])
                    shift = least(most(shift, low[n]), high[n])
                    if step:
                        shift = floor(shift / step + 0.5) * step
                    values[n] = shift + origin[n]
        store(work, places, nearest)
