"""The stages of a search. Each says how long it runs, and how many candidates go on after it.

Several *candidates* compete for each drop, as the ``rows`` of one batch. A row has free reals x,
such as phases, and the atoms' positions, its *points*. Its *score* is what the search maximises.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor

from torchfsim.records import pick
from torchfsim.search.adam import Adam
from torchfsim.search.candidates import Candidates
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.sets import FeasibleSet

# Below this share of the mean gradient, an entry's step in Adam shrinks. The points' floor also
# bounds the range of the projection's weights, so that their sums stay accurate in float32.
_X_FLOOR = 1e-3
POINT_FLOOR = 0.03

# Adam's longest steps, which converge within ``_STEPS_AT_FULL_SIZE``
_LONGEST_X_STEP = 0.7  # radians
_LONGEST_POINT_STEP = 0.24  # wavelengths
_STEPS_AT_FULL_SIZE = 40
_SHORTER = 0.2  # the share of the step lengths that suits a steep penalty

Steps = Iterator[Tensor | None]  # after each step, the rows' score if the stage knows it


@dataclass(frozen=True)
class Stage(ABC):
    steps: int
    keep: int = 1  # candidates per drop that go on to the next stage
    # If the score has a penalty: its first and last weight. With None the weight is not changed.
    penalty: tuple[float, float] | None = field(default=None, kw_only=True)
    scalable: ClassVar[bool] = True  # whether it makes sense with any number of steps

    @property
    def moves_points(self) -> bool:
        return False

    def with_shorter_steps(self) -> "Stage":
        """Return the stage for a score with a steep penalty, on which long steps oscillate."""
        return self

    @abstractmethod
    def run(self, rows: Any) -> Steps:
        """Improve the ``Candidates``, and yield after each step."""

    def finish(self, rows: Candidates) -> None:
        """Run all the steps."""
        for _ in self.run(rows):
            pass


@dataclass(frozen=True)
class QuasiNewton(Stage):
    """L-BFGS on x. The points stand still, so whatever depends on them alone is reused."""

    memory: int = field(default=8, kw_only=True)

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            rows.lbfgs = rows.lbfgs or Lbfgs(rows.evaluate, rows.x, self.memory, rows.first_step)
            rows.lbfgs.step(rows.evaluate)
            rows.x = rows.lbfgs.x
            rows.score = rows.lbfgs.value
            yield rows.score


class RevertIfWorse(Stage):
    """Undo the stages since the previous ``RevertIfWorse``, in the rows whose score they lowered.

    Long steps under a penalty, and rounding the points onto discrete places, can lower it.
    """

    scalable = False

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            rows.revert_if_worse()
            yield rows.score


@dataclass(frozen=True)
class StepSizes:
    """Adam's settings. Long steps leave a local optimum, and need more time to converge."""

    x: float  # radians, for a phase
    points: float  # wavelengths, for an atom
    momentum: float = 0.85
    warm_up: int = 4  # steps until the full length

    @staticmethod
    def over(steps: int) -> "StepSizes":
        """Return the largest sizes that converge within that many ``steps``."""
        share = min(1, (steps / _STEPS_AT_FULL_SIZE) ** 0.6)
        # The momentum remembers about √steps gradients, but from 2 to 10.
        momentum = min(max(1 - steps**-0.5, 0.5), 0.9)
        warm_up = min(math.ceil(steps / 8), 4)
        return StepSizes(_LONGEST_X_STEP * share, _LONGEST_POINT_STEP * share, momentum, warm_up)

    def shares(self, evaluations: int) -> list[float]:
        """Return the share of the full length for the step after each evaluation but the last.

        It rises during the warm-up, and falls to 0 over the last third.
        """
        shares = []
        for step in range(1, evaluations):
            rising = step / self.warm_up
            falling = 3 * (1 - step / evaluations)
            shares.append(min(1, rising, falling))
        return shares


@dataclass(frozen=True)
class ProjectedAdam(Stage):
    """Adam on x, and on the points within a ``feasible_set`` if given. Each row keeps its best.

    If their places are discrete, the points move continuously and are rounded after the last step.
    """

    sizes: StepSizes = field(kw_only=True)
    feasible_set: FeasibleSet | None = field(default=None, kw_only=True)

    @property
    def moves_points(self) -> bool:
        return self.feasible_set is not None

    def with_shorter_steps(self) -> Stage:
        sizes = StepSizes(_SHORTER * self.sizes.x, _SHORTER * self.sizes.points)
        return replace(self, steps=2 * self.steps, sizes=sizes)

    def run(self, rows: Candidates) -> Steps:
        if not self.steps:
            return
        sizes = self.sizes
        feasible = self.feasible_set
        # No move follows the last evaluation, so even a stage of one step needs two evaluations.
        evaluations = max(self.steps, 2)
        shares = sizes.shares(evaluations)
        x = rows.x
        on_x = Adam(x, [sizes.x * share for share in shares], sizes.momentum, _X_FLOOR)
        if feasible:
            points = rows.release_points()
            lengths = [sizes.points * share for share in shares]
            on_points = Adam(points, lengths, sizes.momentum, POINT_FLOOR)
        rows.lbfgs = None
        for step in range(evaluations):
            if feasible:
                score, gradient, point_gradient = rows.evaluate_at(points, x)
            else:
                score, gradient = rows.evaluate(x)

            # The rows hold the best so far, while ``x`` and ``points`` go on from where they are.
            # Drops that share a layout are judged together, by their mean gain.
            better = rows.layout_mean(score - rows.score) > 0
            rows.x = pick(better, x, rows.x)
            rows.score = score.where(better, rows.score)
            if feasible:
                rows.points = pick(rows.per_layout(better), points, rows.points)

            if step < len(shares):
                moved_x, _ = on_x.moved(x, gradient)
                x = rows.scaled_step(x, moved_x)
                if feasible:
                    moved_points, metric = on_points.moved(points, point_gradient)
                    points = feasible.relaxed.project(moved_points, metric)
            if step >= evaluations - self.steps:
                yield rows.score
        if feasible:
            rows.set_points(feasible.project(rows.points) if feasible.discrete else rows.points)
