"""The user's named variables, and their place in the arrays that the search works on.

The search moves unconstrained *free numbers*, which a variable's ``Set`` maps to its *values*. A
*row* is one candidate design for one drop, and a *shared* variable has one value for all drops.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.errors import plugin_code
from torchfsim.model.mobility.layouts import limits_of, start_layout
from torchfsim.model.scenario import geometry
from torchfsim.randomness import uniform
from torchfsim.search.sets.joined import JoinedLayouts
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.sets import Layout, Phases, Set

Arrays = dict[str, Tensor]  # by the name of a variable or of data

# A random layout is the starting one, stretched along each axis by a factor from 0.5 to 2.3, and
# with each atom then shifted at random.
_LOG_STRETCH_RANGE = 1.5
_SHARE_THAT_SHRINKS = 0.45
_SHIFT_RANGE = 0.75  # wavelengths


class Variables:
    """Converts between the variables' values and the two arrays of a search.

    - ``x`` [rows, D] holds the free numbers of every ``Set``, one variable after the other. Its
      last entry is a spare on which nothing depends, so that D > 0 even without any ``Set``.
    - ``points`` [rows, 1, atoms, 3] holds the atoms of every ``Layout``, in wavelengths. All layers
      lie end to end, so that the search sees them as one.

    To fit a shared variable, one row holds several drops. Each other variable then has that many
    ``copies`` in the row, and its values are [rows·copies, ...]. For example, positions that eight
    drops share, beside phases for each, have ``copies = {"phases": 8}``.
    """

    def __init__(
        self,
        sets: Mapping[str, Set | Layout],
        device: torch.device,
        dtype: torch.dtype,
        copies: Mapping[str, int] | None = None,
    ) -> None:
        self.device = device
        self.dtype = dtype
        self.copies = dict.fromkeys(sets, 1) | dict(copies or {})
        self.sets = {name: each for name, each in sets.items() if isinstance(each, Set)}
        self.layouts = {name: each for name, each in sets.items() if isinstance(each, Layout)}
        self.sizes = [math.prod(each.shape) * self.copies[name] for name, each in self.sets.items()]
        self.size = sum(self.sizes) + 1  # D
        self.feasible = JoinedLayouts([self._layout_set(name) for name in self.layouts])
        self.moves = any(part.moves for part in self.feasible.parts)

        levels_by_set = [_levels(each) for each in self.sets.values()]
        levels = np.repeat([*levels_by_set, 0], [*self.sizes, 1])
        self.levels = torch.from_numpy(levels).to(device, dtype)  # [D], 0 if continuous
        self.most_levels = int(levels.max())
        self.discrete_entries: list[int] = levels.nonzero()[0].tolist()

    def _layout_set(self, name: str) -> LayoutSet:
        """Return the feasible set of a layout, with its copies as further layers."""
        limits = limits_of(self.layouts[name].config)
        repeats = self.copies[name], 1, 1
        limits = replace(
            limits,
            lower=np.tile(limits.lower, repeats),
            upper=np.tile(limits.upper, repeats),
            anchor=np.tile(limits.anchor, repeats),
        )
        return LayoutSet(limits, self.device, self.dtype)

    def unpack(self, x: Tensor, points: Tensor) -> Arrays:
        """Return the free numbers of each ``Set``, and the points of each ``Layout``."""
        parts = dict(zip(self.sets, x.split([*self.sizes, 1], 1), strict=False))
        if self.layouts:
            parts |= zip(self.layouts, self.feasible.split(points), strict=True)
        every_set = self.sets | self.layouts
        return {name: part.reshape(-1, *every_set[name].shape) for name, part in parts.items()}

    def pack(self, free: Arrays, rows: int) -> tuple[Tensor, Tensor]:
        """Return x and the points, projected onto their feasible set. It reverses ``unpack``."""
        spare = torch.zeros(rows, 1, device=self.device, dtype=self.dtype)
        parts = [free[name].reshape(rows, -1).to(spare) for name in self.sets]
        x = torch.cat([*parts, spare], 1)
        if not self.layouts:
            return x, spare.new_zeros(rows, 1, 1, 3)
        layouts = [free[name].reshape(rows, 1, -1, 3) for name in self.layouts]
        return x, self.feasible.project(self.feasible.join(layouts).to(spare))

    def values(self, x: Tensor, points: Tensor) -> Arrays:
        """Return each variable as the user's function gets it."""
        free = self.unpack(x, points)
        values = {}
        for name, each in self.sets.items():
            with plugin_code(f"the set of '{name}'"):
                values[name] = each.value(free[name])
        for name, layout in self.layouts.items():
            values[name] = geometry.to_positions(layout.config, free[name])
        return values

    def _by_set(self, x: Tensor, change: Callable[[Set, Tensor], Tensor]) -> Tensor:
        """Return ``x`` with ``change(set, free numbers)`` in place of each set's entries."""
        *parts, spare = x.split([*self.sizes, 1], 1)
        changed = [
            change(each, part.reshape(-1, *each.shape)).reshape(len(x), -1)
            for each, part in zip(self.sets.values(), parts, strict=True)
        ]
        return torch.cat([*changed, spare], 1)

    def step_sizes(self, x: Tensor) -> Tensor:
        """Return how far each entry of ``x`` must move to change its variable markedly."""
        sizes = self._by_set(x, lambda each, free: each._step_sizes(free))
        # At exactly 0 the size would be 0, and the variable could never leave.
        return sizes.clamp_min(torch.finfo(x.dtype).eps ** 0.5)

    def shrunk(self, x: Tensor, amplitude: Tensor | float) -> Tensor:
        """Return smallest + amplitude·(x − smallest), with each set's member nearest to 0.

        A set in which size means nothing, such as ``Phases``, is left as it is.
        """
        smallest = self._by_set(x, lambda each, free: each._smallest(free))
        return smallest + amplitude * (x - smallest)

    def _indices(self, name: str) -> Tensor:
        """Return the indices in x of a set's free numbers, [copies, *shape]."""
        parts = torch.arange(self.size, device=self.device).split([*self.sizes, 1])
        return parts[list(self.sets).index(name)].view(-1, *self.sets[name].shape)

    def mask(self, names: Iterable[str]) -> Tensor:
        """Return the mask [D] of the entries of x that belong to those sets."""
        mask = torch.zeros(self.size, dtype=torch.bool, device=self.device)
        for name in names:
            mask.index_fill_(0, self._indices(name).flatten(), True)
        return mask

    def slices(self, name: str, axis: int) -> Tensor:
        """Return the indices in x for each index along an ``axis`` of a set, [copies·length, ·]."""
        indices = self._indices(name).movedim(1 + axis, 1)
        return indices.reshape(len(indices) * indices.shape[1], -1)

    def on_levels(self, x: Tensor) -> Tensor:
        """Return ``x`` with each discrete phase at its nearest level."""
        if not self.discrete_entries:
            return x
        spacing = TURN / self.levels.clamp_min(1)
        return torch.where(self.levels > 0, (x / spacing).round() * spacing, x)

    def drawn(self, seed: int, stream: str, index: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return random x and points for ``count`` candidates of each of the drops ``index``.

        ``stream`` names the random numbers. Row c·len(index) + d is candidate c of drop d.
        """
        free = {}
        for name, each in (self.sets | self.layouts).items():
            table = uniform(seed, f"{stream}/{name}", index, count, self.copies[name], *each.shape)
            numbers = table.transpose(0, 1).reshape(-1, *each.shape)
            if isinstance(each, Layout):
                free[name] = _drawn_layouts(each, numbers, count)
            else:
                free[name] = each.draw(numbers)
        return self.pack(free, count * len(index))


def _levels(kind: Set) -> int:
    """Return the number of levels of discrete phases, and 0 for any other set."""
    if isinstance(kind, Phases) and kind.bits:
        return 2**kind.bits
    return 0


def _drawn_layouts(layout: Layout, numbers: Tensor, candidates: int) -> Tensor:
    """Return the starting layout for two candidates in three, and a random one for the third.

    ``numbers`` [rows, L, N, 3] are uniform in (0, 1), with the rows of each candidate together.
    """
    start = start_layout(layout.config, numbers.device)
    # The first atom's three numbers also give its layer's stretch along each axis.
    stretch = (_LOG_STRETCH_RANGE * (numbers[:, :, :1] - _SHARE_THAT_SHRINKS)).exp()
    random_layouts = start * stretch + _SHIFT_RANGE * (numbers - 0.5)
    rows = torch.arange(len(numbers), device=numbers.device)
    candidate = rows // (len(numbers) // candidates)
    is_third = candidate % 3 == 2
    return random_layouts.where(is_third[:, None, None, None], start)
