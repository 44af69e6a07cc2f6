"""Several layouts, each in its own set, as the points of one layer.

A *layout* [L, N, 3] holds the *points* of the N atoms in each of L layers. A search moves one array
of points, so the layouts of several surfaces, the *parts*, are laid end to end in it. Each method
splits that array, calls its namesake in every part concerned, and joins the results.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfsim.search.sets.layout import LayoutSet
from torchfsim.search.sets.open_places import OpenPlaces


class JoinedLayouts:
    """The ``FeasibleSet`` of points [B, 1, Σ L·N, 3] that hold one layout of each of ``parts``."""

    def __init__(self, parts: Sequence[LayoutSet]) -> None:
        self.parts = parts
        self.discrete = any(part.discrete for part in parts)
        self.shapes = [part.limits.lower.shape[:2] for part in parts]  # each (L, N)

    @property
    def relaxed(self) -> "JoinedLayouts":
        return JoinedLayouts([part.relaxed for part in self.parts])

    @property
    def movable(self) -> Tensor:
        """The mask [1, Σ L·N, 3] of the coordinates that can change."""
        return self.join([part.movable for part in self.parts])

    def split(self, points: Tensor) -> list[Tensor]:
        """Return [..., L, N, ·] for each part, from [..., 1, Σ L·N, ·]."""
        sizes = [layers * count for layers, count in self.shapes]
        pieces = points.squeeze(-3).split(sizes, -2)
        return [x.unflatten(-2, shape) for x, shape in zip(pieces, self.shapes, strict=True)]

    @staticmethod
    def join(layouts: Sequence[Tensor]) -> Tensor:
        return torch.cat([points.flatten(-3, -2) for points in layouts], -2).unsqueeze(-3)

    def project(self, points: Tensor, metric: Tensor | None = None) -> Tensor:
        metrics = [None] * len(self.parts) if metric is None else self.split(metric)
        triples = zip(self.parts, self.split(points), metrics, strict=True)
        return self.join([part.project(each, weights) for part, each, weights in triples])


class JoinedOpenPlaces:
    """Where each group of joined points (an atom or a rigid block) can go while the others stay.

    It has the methods of ``OpenPlaces``. The points form a single layer, so ``layer`` is always 0.
    """

    def __init__(self, layouts: JoinedLayouts, device: torch.device, dtype: torch.dtype) -> None:
        self.layouts = layouts
        self.parts = [OpenPlaces(part, device, dtype) for part in layouts.parts]
        groups = []
        # From id(joined group) to its part's number, and its layer and indices in that part
        self._origins: dict[int, tuple[int, int, Tensor]] = {}
        points_before = 0
        for number, part in enumerate(self.parts):
            for layer, own_groups in enumerate(part.groups):
                for group in own_groups:
                    groups.append(group + points_before)
                    self._origins[id(groups[-1])] = number, layer, group
                points_before += layouts.shapes[number][1]
        self.groups = [groups]

    def places(self, points: Tensor, layer: int, uniform: Tensor) -> Tensor:
        own_points = self.layouts.split(points)
        own_numbers = self.layouts.split(uniform[:, :, None])  # each [places, B, L, N, 3]
        found = []
        for part, own, numbers in zip(self.parts, own_points, own_numbers, strict=True):
            for own_layer, of_layer in enumerate(numbers.unbind(2)):
                found.append(part.places(own, own_layer, of_layer))
        return torch.cat(found, 2)

    def allows(self, points: Tensor, layer: int, group: Tensor, places: Tensor) -> Tensor:
        number, own_layer, own_group = self._origins[id(group)]
        own_points = self.layouts.split(points)[number]
        own_places = self.layouts.split(places[:, :, None])[number][:, :, own_layer]
        return self.parts[number].allows(own_points, own_layer, own_group, own_places)

    def shifted(self, points: Tensor, uniform: Tensor) -> Tensor:
        by_part = zip(self.parts, *map(self.layouts.split, (points, uniform)), strict=True)
        return self.layouts.join([part.shifted(*arrays) for part, *arrays in by_part])

    def redrawn(self, points: Tensor, uniform: Tensor, chosen: Tensor) -> Tensor:
        by_part = zip(self.parts, *map(self.layouts.split, (points, uniform, chosen)), strict=True)
        return self.layouts.join([part.redrawn(*arrays) for part, *arrays in by_part])
