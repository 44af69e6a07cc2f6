"""Named variables, as the free reals x and the points that the search works on."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.errors import InputError, plugin_code
from torchfsim.model.mobility.layouts import limits_of, start_layout
from torchfsim.model.scenario import geometry
from torchfsim.randomness import uniform
from torchfsim.search.sets.joined import JoinedLayouts
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.sets import Layout, Phases, Set

Values = dict[str, Tensor]


class Variables:
    """x [rows, D] holds the free reals of each ``Set``, and points [rows, 1, ·, 3] each ``Layout``.

    A variable has ``copies`` values in a row, one for each drop that is solved within that row.
    Values are then [rows·copies, ...], or as many rows if it has only one.
    """

    def __init__(
        self,
        sets: Mapping[str, Set | Layout],
        device: torch.device,
        dtype: torch.dtype,
        copies: Mapping[str, int] | None = None,
    ) -> None:
        self.device, self.dtype = device, dtype
        self.copies = dict.fromkeys(sets, 1) | dict(copies or {})
        self.sets = {name: each for name, each in sets.items() if isinstance(each, Set)}
        self.layouts = {name: each for name, each in sets.items() if isinstance(each, Layout)}
        self.sizes = [math.prod(s.shape) * self.copies[name] for name, s in self.sets.items()]
        self.feasible = JoinedLayouts([self._layout_set(name) for name in self.layouts])
        self.moves = any(part.moves for part in self.feasible.parts)
        bits = [each.bits if isinstance(each, Phases) else 0 for each in self.sets.values()]
        # L-BFGS needs an x, so there is one entry more, on which nothing depends.
        levels = np.repeat([2**n * (n > 0) for n in (*bits, 0)], [*self.sizes, 1])
        self.most_levels = int(levels.max())
        self.discrete = levels.nonzero()[0].tolist()
        self.levels = torch.from_numpy(levels).to(device, dtype)

    def _layout_set(self, name: str) -> LayoutSet:
        limits = limits_of(self.layouts[name].config)
        arrays = {key: getattr(limits, key) for key in ("lower", "upper", "anchor")}
        tiled = {key: np.tile(array, (self.copies[name], 1, 1)) for key, array in arrays.items()}
        return LayoutSet(replace(limits, **tiled), self.device, self.dtype)  # type: ignore[arg-type]

    def _split(self, x: Tensor) -> Values:
        parts = zip(self.sets.items(), x.split([*self.sizes, 1], 1), strict=False)
        return {name: part.reshape(-1, *each.shape) for (name, each), part in parts}

    def _joined(self, free: Values, rows: int) -> Tensor:
        spare = torch.zeros(rows, 1, device=self.device, dtype=self.dtype)
        return torch.cat(
            [*(free[name].reshape(rows, -1).to(spare) for name in self.sets), spare], 1
        )

    def _points(self, layouts: Values, rows: int) -> Tensor:
        if not self.layouts:
            return torch.zeros(rows, 1, 1, 3, device=self.device, dtype=self.dtype)
        parts = [layouts[name].reshape(rows, 1, -1, 3) for name in self.layouts]
        return self.feasible.project(self.feasible.join(parts).to(self.device, self.dtype))

    def values(self, x: Tensor, points: Tensor) -> Values:
        values = {}
        for name, free in self._split(x).items():
            with plugin_code(f"the set of '{name}'"):
                values[name] = self.sets[name].value(free)
        layouts = self.feasible.split(points) if self.layouts else []
        for (name, layout), own in zip(self.layouts.items(), layouts, strict=True):
            values[name] = geometry.to_positions(layout.config, own.reshape(-1, *layout.shape))
        return values

    def on_levels(self, x: Tensor) -> Tensor:
        """Return ``x`` with each discrete phase at its nearest level."""
        if not self.discrete:
            return x
        step = TURN / self.levels.clamp_min(1)
        return torch.where(self.levels > 0, (x / step).round() * step, x)

    def drawn(self, seed: int, stream: str, index: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return random x and points for ``count`` candidates of each of the drops ``index``.

        Two in three candidates are on the starting layouts, and the third on stretched ones.
        """

        def numbers(name: str, *shape: int) -> Tensor:
            table = uniform(seed, f"{stream}/{name}", index, count, self.copies[name], *shape)
            return table.transpose(0, 1).reshape(-1, *shape)

        free = {name: each.draw(numbers(name, *each.shape)) for name, each in self.sets.items()}
        layouts = {}
        for name, layout in self.layouts.items():
            start, shake = start_layout(layout.config, self.device), numbers(name, *layout.shape)
            other = start * (1.5 * (shake[:, :, :1] - 0.45)).exp() + 0.75 * (shake - 0.5)
            third = torch.arange(len(other), device=self.device) * count // len(other) % 3 == 2
            layouts[name] = other.where(third[:, None, None, None], start)
        return self._joined(free, count * len(index)), self._points(layouts, count * len(index))

    def given(self, start: Values, x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``x`` and ``points`` with the variables in ``start``, where those are finite."""
        free, layouts = self._split(x), {}
        for name, value in self.values(x, points).items():
            if name in start:
                new = _like(value, start[name], f"the start of '{name}'")
                value = new.where(new.isfinite(), value)
            if name in self.layouts:
                layouts[name] = geometry.to_points(self.layouts[name].config, value)
            elif name in start:
                free[name] = self.sets[name].free(value)
        return self._joined(free, len(x)), self._points(layouts, len(x))


def _like(value: Tensor, given: Tensor, label: str) -> Tensor:
    if given.shape[1:] != value.shape[1:]:
        wanted = ", ".join(["B or 1", *map(str, value.shape[1:])])
        raise InputError(f"{label} has shape {list(given.shape)}, but must be [{wanted}]")
    if given.is_complex() and not value.is_complex():
        raise InputError(f"{label} must be real")
    return given.to(value).expand_as(value)
