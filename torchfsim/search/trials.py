"""Trying other places for the points of one layer, which move there a group at a time.

*Points* are the positions of the N atoms in each of L layers. A *group* is the indices of one atom
or of a rigid block. A *row* is one candidate design for one drop, with the other unknowns x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor


class Trials(ABC):
    """``places`` [C, rows, N, 3] gives each point of ``layer`` C places. The first is where it is.

    ``points`` [rows, L, N, 3] is changed in place. A subclass may also adapt ``x`` to each move.
    """

    exact = True  # whether a move never lowers the score

    def __init__(self, x: Tensor, points: Tensor, layer: int, places: Tensor) -> None:
        self.x = x
        self.points = points
        self.layer = layer
        self.places = places
        self.rows = torch.arange(len(x), device=x.device)

    @abstractmethod
    def move(self, group: Tensor, allowed: Tensor) -> None:
        """Move the points ``group`` to the best of the places that are ``allowed`` [C, rows]."""

    def layouts(self, group: Tensor) -> Tensor:
        """Return the points [C, rows, L, N, 3] with ``group`` at each of its places."""
        layouts = self.points.repeat(len(self.places), 1, 1, 1, 1)
        layouts[:, :, self.layer, group] = self.places[:, :, group]
        return layouts

    def go_to(self, group: Tensor, choice: Tensor) -> None:
        """Move ``group`` to the place with each row's index in ``choice`` [rows]."""
        places = self.places[:, :, group]
        self.points[:, self.layer, group] = places[choice, self.rows]


def best_allowed(scores: Tensor, allowed: Tensor) -> Tensor:
    """Return each row's best allowed place, from ``scores`` and ``allowed`` [C, rows]."""
    return scores.nan_to_num(-torch.inf).masked_fill(~allowed, -torch.inf).argmax(0)


class FreshTrials(Trials):
    """``value(x, points)`` scores all places at once, as further rows and with x as it is."""

    def __init__(
        self, value: Callable[..., Tensor], x: Tensor, points: Tensor, layer: int, places: Tensor
    ) -> None:
        super().__init__(x, points, layer, places)
        self.value = value

    def move(self, group: Tensor, allowed: Tensor) -> None:
        x = self.x.repeat(len(allowed), 1)
        scores = self.value(x, self.layouts(group).flatten(0, 1))
        self.go_to(group, best_allowed(scores.view_as(allowed), allowed))
