"""The designs that a search holds: several *candidates* for each drop, as the rows of one batch.

A *drop* is one draw of the channels. A design has free reals ``x``, such as phases, and a *layout*:
the *points* [L, N, 3] of the N atoms in each of L layers. Its *score* is what the search maximises.
With 3 drops and 2 candidates, the six rows belong to the drops 0 1 2 0 1 2. Layouts serve the rows
*in turn* if each serves an equal run of rows, as two layouts would in 0 0 0 1 1 1.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchfsim.records import pick
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.trials import FreshTrials, Trials


class Candidates(ABC):
    """Rows with free reals ``x`` [rows, D], and ``points`` that must stay in a feasible set.

    Row r is a candidate for the drop ``drop[r]``, and stands on the layout ``points[layout[r]]``.
    The rows hold every drop's first candidate, then every drop's second, and so on. If layouts are
    ``shared``, all drops of a candidate stay on one layout as it moves.

    A subclass says what a row scores, and calls ``rescore`` once it is ready to score.
    """

    score: Tensor  # [rows]

    def __init__(
        self,
        x: Tensor,
        points: Tensor,
        drops: int,
        layout: Tensor | None = None,
        shared: bool = False,
    ) -> None:
        """Without ``layout``, the layouts in ``points`` [layouts, L, N, 3] serve rows in turn."""
        self.x = x
        self.points = points
        self.drops = drops
        self.shared = shared
        self.drop = torch.arange(len(x), device=x.device) % drops
        self.layout = self._in_turn(len(points)) if layout is None else layout
        self.lbfgs: Lbfgs | None = None  # kept while the score stays the same function
        self.checkpoint: tuple[Tensor, Tensor] | None = None  # x and points for ``revert_if_worse``
        self.has_moved = False  # whether ``points`` is no longer the table that was given

    @abstractmethod
    def value(self, x: Tensor, points: Tensor | None = None) -> Tensor:
        """Return the score [rows] of ``x``, with the rows' present points or at other ones."""

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the score and its gradient in ``x``, at the present points."""

    @abstractmethod
    def evaluate_at(self, points: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the score and its gradients in ``x`` and ``points``, which serve rows in turn."""

    @property
    def first_step(self) -> float:
        """How far any entry of ``x`` may go before the curvature is known."""
        return 0.5

    def scaled_step(self, x: Tensor, moved: Tensor) -> Tensor:
        """Return the next x. Adam proposes ``moved``, and a subclass may rescale that step."""
        return moved

    def follow_points(self) -> None:  # noqa: B027
        """Recompute whatever a subclass has cached from the points, which have changed."""

    def tighten(self, penalty: float) -> None:  # noqa: B027
        """If the score is a smooth stand-in, bring it nearer the exact one. See ``penalties``."""

    def trials(self, layer: int, places: Tensor) -> Trials:
        """Return what scores other ``places`` [C, rows, N, 3] for single points of ``layer``.

        Unless this is overridden, ``value`` must accept C copies of all rows, one after another.
        """
        return FreshTrials(self.value, self.x, self.points[self.layout], layer, places)

    def _in_turn(self, layouts: int) -> Tensor:
        """Return each row's layout, if so many ``layouts`` serve equal runs of rows."""
        return torch.arange(len(self.x), device=self.x.device) // (len(self.x) // layouts)

    @property
    def row_points(self) -> Tensor:
        """Each row's points, or one layout if all rows stand on it."""
        return self.points if len(self.points) == 1 else self.points[self.layout]

    def per_layout(self, values: Tensor) -> Tensor:
        """Return ``values`` [rows, ...] once for each layout that can move on its own."""
        return values[:: self.drops] if self.shared else values

    def layout_mean(self, score: Tensor) -> Tensor:
        """Return ``score`` [..., rows] averaged over the drops that share a layout."""
        if not self.shared:
            return score
        table = score.unflatten(-1, (-1, self.drops))
        return table.mean(-1, keepdim=True).expand_as(table).flatten(-2)

    def release_points(self) -> Tensor:
        """Give each row, or if layouts are shared each candidate, points of its own."""
        self.points = self.points[self.per_layout(self.layout)]
        self.layout = self._in_turn(len(self.points))
        self.has_moved = True
        return self.points

    def set_points(self, points: Tensor) -> None:
        """Move to ``points``, whose layouts serve the rows in turn."""
        self.points = points
        self.layout = self._in_turn(len(points))
        self.has_moved = True
        self.follow_points()
        self.set_x(self.x)

    def set_x(self, x: Tensor) -> None:
        self.x = x
        self.lbfgs = None
        self.rescore()

    def rescore(self) -> None:
        self.score = self.value(self.x)

    def revert_if_worse(self) -> None:
        """Send rows back to the ``checkpoint`` where that scores more, then set a new one."""
        if self.checkpoint:
            x, points = self.checkpoint
            before = self.value(x, points if self.has_moved else None)
            back = before > self.score.nan_to_num(-torch.inf)
            self.x = pick(back, x, self.x)
            self.lbfgs = None
            self.score = before.where(back, self.score)
            if self.has_moved:
                self.set_points(pick(back, points, self.row_points))
        self.checkpoint = self.x, self.points[self.layout]

    def merit(self) -> Tensor:
        """Return what the rows are ranked by."""
        return self.score

    def best_rows(self, count: int) -> Tensor:
        """Return the rows of each drop's ``count`` best candidates."""
        by_candidate = self.merit().nan_to_num(-torch.inf).view(-1, self.drops)
        best = by_candidate.topk(count, 0).indices
        return (best * self.drops + self.drop[: self.drops]).flatten()

    def keep(self, count: int) -> None:
        """Discard all but the best ``count`` candidates of each drop."""
        if count * self.drops < len(self.x):
            self.select(self.best_rows(count))

    def select(self, rows: Tensor) -> None:
        """Go on with those ``rows``, which have the same number of candidates for every drop."""
        self.x = self.x[rows]
        self.score = self.score[rows]
        self.drop = self.drop[rows]
        self.layout = self.layout[rows]
        if self.checkpoint:
            x, points = self.checkpoint
            self.checkpoint = x[rows], points[rows]
        if self.lbfgs:
            self.lbfgs.keep(rows)
