"""Several layouts, each in its own set, as the points of one layer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfsim.search.sets.layout import LayoutSet
from torchfsim.search.sets.room import Room


class JoinedLayouts:
    """The ``FeasibleSet`` of points [B, 1, Σ L·N, 3] that hold one layout of each of ``parts``."""

    def __init__(self, parts: Sequence[LayoutSet]) -> None:
        self.parts, self.discrete = parts, any(part.discrete for part in parts)
        self.shapes = [part.limits.lower.shape[:2] for part in parts]

    @property
    def relaxed(self) -> "JoinedLayouts":
        return JoinedLayouts([part.relaxed for part in self.parts])

    @property
    def movable(self) -> Tensor:
        """The mask [1, Σ L·N, 3] of the coordinates that can change."""
        return self.join([part.movable for part in self.parts])

    def split(self, points: Tensor) -> list[Tensor]:
        """Return [..., L, N, ·] for each part, from [..., 1, Σ L·N, ·]."""
        pieces = points.squeeze(-3).split([layers * count for layers, count in self.shapes], -2)
        return [x.unflatten(-2, shape) for x, shape in zip(pieces, self.shapes, strict=True)]

    @staticmethod
    def join(layouts: Sequence[Tensor]) -> Tensor:
        return torch.cat([points.flatten(-3, -2) for points in layouts], -2).unsqueeze(-3)

    def project(self, points: Tensor, metric: Tensor | None = None) -> Tensor:
        metrics = [None] * len(self.parts) if metric is None else self.split(metric)
        triples = zip(self.parts, self.split(points), metrics, strict=True)
        return self.join([part.project(each, weights) for part, each, weights in triples])


class JoinedRoom:
    """The ``Room`` of such points."""

    def __init__(self, layouts: JoinedLayouts, device: torch.device, dtype: torch.dtype) -> None:
        self.layouts, self.rooms = layouts, [Room(part, device, dtype) for part in layouts.parts]
        self.groups: list[list[Tensor]] = [[]]
        self._origins: dict[int, tuple[int, int, Tensor]] = {}  # each group's part, layer and index
        first = 0
        for part, (room, (_, count)) in enumerate(zip(self.rooms, layouts.shapes, strict=True)):
            for layer, groups in enumerate(room.groups):
                for group in groups:
                    self.groups[0].append(group + first)
                    self._origins[id(self.groups[0][-1])] = part, layer, group
                first += count

    def places(self, points: Tensor, layer: int, uniform: Tensor) -> Tensor:
        split, found = self.layouts.split, []
        for room, own, numbers in zip(
            self.rooms, split(points), split(uniform[:, :, None]), strict=True
        ):
            found += [room.places(own, n, each) for n, each in enumerate(numbers.unbind(2))]
        return torch.cat(found, 2)

    def allows(self, points: Tensor, layer: int, group: Tensor, places: Tensor) -> Tensor:
        part, layer, group = self._origins[id(group)]
        own, places = (self.layouts.split(x)[part] for x in (points, places[:, :, None]))
        return self.rooms[part].allows(own, layer, group, places[:, :, layer])

    def shifted(self, points: Tensor, uniform: Tensor) -> Tensor:
        return self._each("shifted", points, uniform)

    def redrawn(self, points: Tensor, uniform: Tensor, chosen: Tensor) -> Tensor:
        return self._each("redrawn", points, uniform, chosen)

    def _each(self, method: str, *arrays: Tensor) -> Tensor:
        parts = zip(self.rooms, *map(self.layouts.split, arrays), strict=True)
        return self.layouts.join([getattr(room, method)(*own) for room, *own in parts])
