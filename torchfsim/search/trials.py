"""Scoring other places for the points of one layer, which move there a group at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor


class Trials(ABC):
    """``places`` [C, rows, N, 3] are for ``points[:, layer]``, and the first are the present ones.

    ``points`` [rows, L, N, 3] is changed in place, and ``x`` is what goes with it.
    """

    exact = True  # whether ``scores`` are no approximation

    def __init__(self, x: Tensor, points: Tensor, layer: int, places: Tensor) -> None:
        self.x, self.points, self.layer, self.places = x, points, layer, places
        self.rows = torch.arange(len(x), device=x.device)

    @abstractmethod
    def scores(self, group: Tensor) -> Tensor:
        """Return the score [C, rows] with the points ``group`` at each of their places."""

    def accept(self, group: Tensor, choice: Tensor) -> None:
        """Move the ``group`` that was scored last to each row's ``choice`` of place."""
        self.points[:, self.layer, group] = self.places[:, :, group][choice, self.rows]

    def layouts(self, group: Tensor) -> Tensor:
        """Return the points [C, rows, L, N, 3] with ``group`` at each of its places."""
        layouts = self.points.repeat(len(self.places), 1, 1, 1, 1)
        layouts[:, :, self.layer, group] = self.places[:, :, group]
        return layouts


class FreshTrials(Trials):
    """Each place is scored by a call of ``value(x, points)``, with x as it is."""

    def __init__(
        self, value: Callable[..., Tensor], x: Tensor, points: Tensor, layer: int, places: Tensor
    ) -> None:
        super().__init__(x, points, layer, places)
        self.value = value

    def scores(self, group: Tensor) -> Tensor:
        return torch.stack([self.value(self.x, points) for points in self.layouts(group)])
