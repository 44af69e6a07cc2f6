"""The stages of a search. Each says how long it runs, and how many candidates go on after it."""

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

# Adam's floors. That of the points also bounds the metric's range, which float32 sums must hold.
_X_FLOOR, POINT_FLOOR = 1e-3, 0.03

Steps = Iterator[Tensor | None]  # after each step, the rows' score if the stage knows it


@dataclass(frozen=True)
class Stage(ABC):
    steps: int
    keep: int = 1  # candidates per drop that go on to the next stage
    # If the score has a penalty: its first and last weight. With None it stays as it is.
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
            rows.x, rows.score = rows.lbfgs.x, rows.lbfgs.value
            yield rows.score


class RevertIfWorse(Stage):
    """Undo the stages since the last of this kind, in the rows whose score they lowered.

    Long steps under a penalty, and rounding onto a lattice, can do that.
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
        length = min(1, (steps / 40) ** 0.6)
        momentum = min(max(1 - steps**-0.5, 0.5), 0.9)
        return StepSizes(0.7 * length, 0.24 * length, momentum, min(-(-steps // 8), 4))


@dataclass(frozen=True)
class ProjectedAdam(Stage):
    """Adam on x, and on the points within a ``feasible_set`` if given. Each row keeps its best.

    Points move through the relaxed set, and are rounded after the last step.
    """

    sizes: StepSizes = field(kw_only=True)
    feasible_set: FeasibleSet | None = field(default=None, kw_only=True)

    @property
    def moves_points(self) -> bool:
        return self.feasible_set is not None

    def with_shorter_steps(self) -> Stage:
        sizes = StepSizes(0.2 * self.sizes.x, 0.2 * self.sizes.points)
        return replace(self, steps=2 * self.steps, sizes=sizes)

    def run(self, rows: Candidates) -> Steps:
        if not self.steps:
            return
        sizes, x, feasible = self.sizes, rows.x, self.feasible_set
        # The last evaluation only scores where the one before it went, so one step needs two.
        count = max(self.steps, 2)
        shares = [min(1, n / sizes.warm_up, 3 * (1 - n / count)) for n in range(1, count)]
        on_x = Adam(x, [sizes.x * share for share in shares], sizes.momentum, _X_FLOOR)
        if feasible:
            points, lengths = rows.release_points(), [sizes.points * share for share in shares]
            on_points = Adam(points, lengths, sizes.momentum, POINT_FLOOR)
        rows.lbfgs = None
        for step in range(count):
            if feasible:
                score, gradient, point_gradient = rows.evaluate_at(points, x)
            else:
                score, gradient = rows.evaluate(x)
            better = rows.layout_mean(score - rows.score) > 0
            rows.x, rows.score = pick(better, x, rows.x), score.where(better, rows.score)
            if feasible:
                rows.points = pick(rows.per_layout(better), points, rows.points)
            if step < len(shares):
                x = rows.scaled_step(x, on_x.moved(x, gradient)[0])
                if feasible:
                    points = feasible.relaxed.project(*on_points.moved(points, point_gradient))
            if step >= count - self.steps:
                yield rows.score
        if feasible:
            rows.set_points(feasible.project(rows.points) if feasible.discrete else rows.points)
