"""Stages for a score that only approximates the exact one, by a penalty or a smoothed minimum.

A *stage* is some steps of a search on ``rows``, the batch of candidate designs. Every few steps,
``rows.tighten(weight)`` updates the multipliers and raises the penalty's weight, as in an augmented
Lagrangian. A stage's ``penalty`` is the pair of its first and last weight, and its ``keep`` is how
many candidates of each drop go on after it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchfsim.search.candidates import Candidates
from torchfsim.search.stages import Stage, Steps

_ROUND = 8  # steps between updates of the multipliers


@dataclass(frozen=True)
class RisingPenalty(Stage):
    """The base of stages that run ``inner`` for their ``steps``, and change its score meanwhile."""

    inner: Stage = field(kw_only=True)

    @property
    def moves_points(self) -> bool:
        return self.inner.moves_points

    def penalty_after(self, done: int) -> float:
        """Return the weight after ``done`` steps, which rises geometrically."""
        assert self.inner.penalty
        first, last = self.inner.penalty
        return first * (last / first) ** (done / max(self.steps, 1))

    def inner_steps(self, rows: Candidates) -> Iterator[tuple[int, Tensor | None]]:
        """Run ``inner``, and yield the steps done and the score after each step."""
        return enumerate(replace(self.inner, steps=self.steps).run(rows), 1)


class Tighten(RisingPenalty):
    """Run ``inner`` while the weight of its penalty rises."""

    def run(self, rows: Candidates) -> Steps:
        rows.tighten(self.penalty_after(0))
        for done, score in self.inner_steps(rows):
            # An update just before the end would leave too few steps to adapt to it.
            if done % _ROUND == 0 and done + _ROUND // 2 <= self.steps:
                if self.moves_points:
                    rows.follow_points()  # ``tighten`` may use what is cached from the points.
                rows.tighten(self.penalty_after(done))
            yield score


def with_tightening(stages: list[Stage]) -> list[Stage]:
    """Return the stages, with each that has a penalty wrapped in ``Tighten``."""
    return [Tighten(s.steps, s.keep, inner=s) if s.penalty else s for s in stages]
