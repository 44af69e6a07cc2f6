"""A stage for a score with many peaks: one part at a time tries fresh draws.

A *row* is one candidate design for one drop. It has free reals x, and the atoms' ``points``. A
*part* is an atom, or a few entries of x such as the angles of one path. A *pass* gives every part
one turn.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.records import pick
from torchfsim.search.candidates import Candidates
from torchfsim.search.stages import Stage, Steps


@dataclass(frozen=True)
class Redrawn:
    """Each row's x and points, after one or more parts have gone to the best of their draws."""

    x: Tensor
    points: Tensor
    may_be_worse: bool  # if so, the stage compares the scores and may undo the change


class Parts(ABC):
    """Says what the parts are, and finds the best draw of each."""

    are_points: bool  # whether the parts are atoms, and not entries of x

    @abstractmethod
    def redrawn(self, rows: Candidates, number: int) -> Iterator[Redrawn]:
        """Make pass ``number``. The caller updates ``rows`` after each result, for the next."""


@dataclass(frozen=True)
class RedrawParts(Stage):
    """Each step is a pass over all ``parts``. A row keeps a redrawn part only if it is no worse."""

    parts: Parts = field(kw_only=True)
    fit: Stage = field(kw_only=True)  # adapts x after each pass
    # Adapts x before a redrawn part is judged, so that a draw on the slope of a higher peak wins.
    fit_each: Stage | None = field(default=None, kw_only=True)
    passes_before: int = field(default=0, kw_only=True)  # so that each pass has other draws
    scalable = False

    @property
    def moves_points(self) -> bool:
        return self.parts.are_points

    def run(self, rows: Candidates) -> Steps:
        for number in range(self.passes_before, self.passes_before + self.steps):
            for redrawn in self.parts.redrawn(rows, number):
                self._try(rows, redrawn)
            self.fit.finish(rows)
            yield rows.score

    def _try(self, rows: Candidates, redrawn: Redrawn) -> None:
        x = rows.x
        points = rows.points[rows.layout]
        score = rows.score
        rows.x = redrawn.x
        rows.set_points(redrawn.points)
        if self.fit_each:
            self.fit_each.finish(rows)
        if redrawn.may_be_worse:
            better = rows.score > score
            rows.x = pick(better, rows.x, x)
            rows.set_points(pick(better, rows.points, points))


@dataclass(frozen=True)
class PartsOfX(Parts):
    """Parts that are entries of x. ``Candidates.value`` must accept stacked copies of all rows."""

    entries: Sequence[Tensor]  # the indices in x of each part
    draw: Callable[[Candidates, int], Tensor]  # draw(rows, pass number) gives x [draws, rows, D]
    are_points = False

    def redrawn(self, rows: Candidates, number: int) -> Iterator[Redrawn]:
        draws = self.draw(rows, number)
        every = torch.arange(len(rows.x), device=rows.x.device)
        for part in self.entries:
            trials = rows.x.repeat(len(draws), 1, 1)
            trials[:, :, part] = draws[:, :, part]
            scores = rows.value(trials.flatten(0, 1)).view(len(draws), -1)
            best = scores.nan_to_num(-torch.inf).argmax(0)
            yield Redrawn(trials[best, every], rows.points[rows.layout], may_be_worse=True)
