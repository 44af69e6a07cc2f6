"""Stages, and the two that follow gradients. A stage says how long it runs and who survives it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.records import broadcast, pick
from torchfsim.search.adam import Adam
from torchfsim.search.budget import Budget
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.solvers.joint.candidates import Candidates

# Adam's floors. That of the points also bounds the metric's range, which float32 sums must hold.
_PHASE_FLOOR, POINT_FLOOR = 1e-3, 0.03

Steps = Iterator[Tensor | None]  # after each step, the rows' score if the stage knows it


@dataclass(frozen=True)
class Stage(ABC):
    steps: int
    keep: int = 1  # candidates per drop that go on to the next stage
    # If the link has constraints: the first and last weight of their penalty. None ignores them.
    penalty: tuple[float, float] | None = field(default=None, kw_only=True)
    elastic: ClassVar[bool] = True  # whether it makes sense with any number of steps

    @property
    def moves_points(self) -> bool:
        return False

    def gentler(self) -> "Stage":
        """For a score with a stiff penalty, which long steps would only shake."""
        return self

    @abstractmethod
    def run(self, rows: Candidates) -> Steps:
        """Improve ``rows``."""

    def finish(self, rows: Candidates) -> None:
        for _ in self.run(rows):
            pass


@dataclass(frozen=True)
class Wrapper(Stage):
    """Runs ``inner`` for its own number of steps, and changes the score on the way."""

    inner: Stage = field(kw_only=True)

    @property
    def moves_points(self) -> bool:
        return self.inner.moves_points

    def penalty_after(self, done: int) -> float:
        assert self.inner.penalty
        first, last = self.inner.penalty
        return first * (last / first) ** (done / max(self.steps, 1))

    def inner_steps(self, rows: Candidates) -> Iterator[tuple[int, Tensor | None]]:
        return enumerate(replace(self.inner, steps=self.steps).run(rows), 1)


class Part(Protocol):
    """The atoms, the phase shifters or the link, each of which adds the stages that it needs."""

    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]: ...


@dataclass(frozen=True)
class QuasiNewton(Stage):
    """L-BFGS on phases and amplitudes. The atoms stand still, so their matrices are reused."""

    memory: int = field(default=8, kw_only=True)

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            rows.ascent = rows.ascent or Lbfgs(
                rows.evaluate, rows.x, self.memory, rows.link.first_step
            )
            rows.ascent.step(rows.evaluate)
            rows.x, rows.score = rows.ascent.x, rows.ascent.value
            yield rows.score


class RevertIfWorse(Stage):
    """Undo the stages since the last revert_if_worse, for the rows that they left worse.

    Long steps under constraints, and rounding onto a lattice, are gambles that some rows lose.
    """

    elastic = False

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            rows.revert_if_worse()
            yield rows.score


@dataclass(frozen=True)
class StepSizes:
    """Adam's steps. Long ones climb out of a local optimum, and need more time to settle."""

    phases: float  # radians
    points: float  # wavelengths
    momentum: float = 0.85
    warm_up: int = 4  # steps until the full length

    @staticmethod
    def over(steps: int) -> "StepSizes":
        """The longest that ``steps`` can settle."""
        length = min(1, (steps / 40) ** 0.6)
        momentum = min(max(1 - steps**-0.5, 0.5), 0.9)
        return StepSizes(0.7 * length, 0.24 * length, momentum, min(-(-steps // 8), 4))


class Rails:
    """Where atoms may go: the ``sliding`` set, and within it the ``lattice`` if there is one."""

    def __init__(self, config: Config, device: torch.device, dtype: torch.dtype) -> None:
        self.sliding = layout_set(config, device, dtype).relaxed
        self.lattice = layout_set(config, device, dtype) if self.sliding.step else None


@dataclass(frozen=True)
class ProjectedAdam(Stage):
    """Adam on phases and amplitudes, keeping each row's best.

    On ``rails`` the atoms move too, by projected steps, and reach any lattice at the end.
    """

    sizes: StepSizes = field(kw_only=True)
    rails: Rails | None = field(default=None, kw_only=True)

    @property
    def moves_points(self) -> bool:
        return self.rails is not None

    def gentler(self) -> Stage:
        sizes = StepSizes(0.2 * self.sizes.phases, 0.2 * self.sizes.points)
        return replace(self, steps=2 * self.steps, sizes=sizes)

    def run(self, rows: Candidates) -> Steps:
        sizes, x, rails = self.sizes, rows.x, self.rails
        group = 1 if rows.shared_layers is None else rows.drops
        # The last evaluation only scores where the one before it went, so one step needs two.
        count = self.steps + (self.steps == 1)
        shares = [min(1, n / sizes.warm_up, 3 * (1 - n / count)) for n in range(1, count)]
        on_x = Adam(x, [sizes.phases * share for share in shares], sizes.momentum, _PHASE_FLOOR)
        if rails:
            points = rows.points = broadcast(rows.points, len(x) // group).contiguous()
            lengths = [sizes.points * share for share in shares]
            on_points = Adam(points, lengths, sizes.momentum, POINT_FLOOR)
        rows.ascent = None
        for step in range(count):
            if rails:
                score, gradient, pull = rows.evaluate_at(points, x)
            else:
                score, gradient = rows.evaluate(x)
            better = rows.by_layout(score - rows.score) > 0
            rows.x, rows.score = pick(better, x, rows.x), score.where(better, rows.score)
            if rails:
                rows.points = pick(better[::group], points, rows.points)
            if step < len(shares):
                x = rows.strode(x, on_x.moved(x, gradient)[0])
                if rails:
                    points = rails.sliding.project(*on_points.moved(points, pull))
            if step >= count - self.steps:
                yield rows.score
        if rails and self.steps:
            rows.set_points(rails.lattice.project(rows.points) if rails.lattice else rows.points)
