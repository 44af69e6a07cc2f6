"""The stages of ``joint``. Each is a value that says how long it runs and who survives it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.records import pick, spread
from torchfsim.solvers.adjoint import gradients, moving_gradients
from torchfsim.solvers.discrete import search_phases, search_ports
from torchfsim.solvers.joint.adam import Adam
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.lbfgs import Lbfgs

_RELAXED_STEPS = 25
_QUANTISE_ROUND = 10  # L-BFGS steps at one penalty weight
# Adam's floors. That of the points also bounds the metric's range, which float32 sums must hold.
_PHASE_FLOOR, _POINT_FLOOR = 1e-3, 0.03

Steps = Iterator[Tensor | None]  # after each step, the rows' objective if the stage knows it


@dataclass(frozen=True)
class Stage(ABC):
    steps: int
    keep: int = 1  # candidates per drop that go on to the next stage
    elastic: ClassVar[bool] = True  # whether it makes sense with any number of steps

    @property
    def moves_atoms(self) -> bool:
        return False

    @abstractmethod
    def run(self, rows: Candidates) -> Steps:
        """Improve ``rows``."""

    def finish(self, rows: Candidates) -> None:
        for _ in self.run(rows):
            pass


class OptimisePhases(Stage):
    """L-BFGS on phases and powers. The atoms stand still, so their matrices are reused."""

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            rows.ascent = rows.ascent or Lbfgs(rows.evaluate, rows.x, first=rows.link.first_step)
            rows.ascent.step(rows.evaluate)
            rows.x, rows.score = rows.ascent.x, rows.ascent.value
            yield rows.score


@dataclass(frozen=True)
class Pace:
    """Adam's steps. Long ones climb out of a local optimum, and need more time to settle."""

    phases: float  # radians
    points: float  # wavelengths; 0 keeps the atoms still
    momentum: float
    warm_up: int  # steps until the full length

    def gentler(self) -> "Pace":
        """For an objective with a stiff penalty, which long steps would only shake."""
        return Pace(0.4 * self.phases, 0.4 * self.points, 0.85, max(self.warm_up, 3))


@dataclass(frozen=True)
class OptimiseJointly(Stage):
    """Projected Adam on positions, phases and powers, keeping each row's best."""

    pace: Pace = Pace(0.25, 0.1, 0.6, 1)

    @property
    def moves_atoms(self) -> bool:
        return self.pace.points > 0

    def run(self, rows: Candidates) -> Steps:
        pace, x = self.pace, rows.x
        group = 1 if rows.shared_layers is None else rows.drops
        # The last step only scores where the one before it went.
        shares = [min(1, n / pace.warm_up, 3 * (1 - n / self.steps)) for n in range(1, self.steps)]
        on_x = Adam(x, [pace.phases * share for share in shares], pace.momentum, _PHASE_FLOOR)
        if self.moves_atoms:
            points = rows.points = spread(rows.points, len(x) // group).contiguous()
            lengths = [pace.points * share for share in shares]
            on_points = Adam(points, lengths, pace.momentum, _POINT_FLOOR)
            moving = partial(moving_gradients, rows.problem, not rows.sliding.free[1])
        rows.ascent = None
        for step in range(self.steps):
            if self.moves_atoms:
                adjoint, gradient = moving(rows.link, points, *rows.split(x))
            else:
                adjoint = gradients(rows.stack, rows.link, *rows.split(x))
            better = rows.by_layout(adjoint.score - rows.score) > 0
            rows.x, rows.score = pick(better, x, rows.x), adjoint.score.where(better, rows.score)
            if self.moves_atoms:
                rows.points = pick(better[::group], points, rows.points)
            if step < len(shares):
                x = on_x.moved(x, rows.gradient(adjoint))[0]
                if self.moves_atoms:
                    points = rows.sliding.project(*on_points.moved(points, gradient))
            yield rows.score
        if self.moves_atoms and self.steps:
            rows.set_points(
                rows.mobility.project(rows.points) if rows.mobility.step else rows.points
            )


class SelectUsers(Stage):
    """Switch one user on or off, or go to the best zero-forcing subset, where that pays at once."""

    elastic = False

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            if not rows.link.selects:
                yield rows.score
                continue
            channel, now = rows.channel(), rows.amplitudes
            table = torch.cat([now[None], rows.link.selections(channel, now)])
            rows.score, best = rows.link.value(channel, table).nan_to_num(-torch.inf).max(0)
            chosen = table.take_along_dim(best[None, :, None], 0)[0]
            size = now.norm(dim=1, keepdim=True) / tiny(chosen.norm(dim=1, keepdim=True))
            rows.set_amplitudes(chosen * size)
            yield rows.score


class SearchPorts(Stage):
    """Passes of the discrete search over ports.

    Without a plain cascade a port's worth has no cheap form. The atoms then slide and are rounded.
    """

    elastic = False

    @property
    def moves_atoms(self) -> bool:
        return True

    def run(self, rows: Candidates) -> Steps:
        count = len(rows.x)
        for _ in range(self.steps):
            if not rows.stack.plain:
                yield self._relaxed(rows)
                continue
            points, phases = search_ports(
                rows.problem,
                spread(rows.points, count),
                rows.phases,
                lambda channel: rows.by_layout(rows.score_of(channel)),
                rephase=not rows.locked and not rows.shared_layers,
            )
            rows.set_phases(phases)
            rows.set_points(points if rows.shared_layers is None else points[:: rows.drops])
            yield rows.score

    @staticmethod
    def _relaxed(rows: Candidates) -> Tensor:
        trial = copy.copy(rows)
        for pace in (Pace(0.25, 0.1, 0.6, 1), Pace(0.25, 0, 0.6, 1)):
            OptimiseJointly(_RELAXED_STEPS, pace=pace).finish(trial)
        better = rows.by_layout(trial.score - rows.score) > 0
        rows.x = pick(better, trial.x, rows.x)
        rows.set_points(
            pick(better[:: len(better) // len(trial.points)], trial.points, rows.points)
        )
        return rows.score


class QuantisePhases(Stage):
    """Pull the phases onto their levels with a growing penalty, then lock them there.

    While the penalty is weak, the phases that are still free make up for those caught.
    """

    def run(self, rows: Candidates) -> Steps:
        levels, steps = 2**rows.problem.config.surface.phase_bits, self.steps
        # Roughly the score's curvature in one phase, which the penalty must come to outweigh.
        channel = rows.channel()
        growth = (rows.link.slopes(channel, rows.amplitudes)[1] * channel).real.sum((1, 2)).abs()
        scale = growth.maximum(0.1 * rows.score.abs()) / rows.shape[1]
        if rows.link.objective.linear:
            scale = (rows.problem.weights.sum(1) * 2 / rows.shape[1]).minimum(rows.score.abs())
        for done in range(0, steps, _QUANTISE_ROUND):
            weight = (scale * 0.03 * 100 ** (done / steps)).to(rows.x.dtype)
            objective = partial(self._penalised, rows, weight[:, None, None], levels)
            ascent = Lbfgs(objective, rows.x, first=0.3 / levels)
            for _ in range(min(_QUANTISE_ROUND, steps - done)):
                ascent.step(objective)
                yield None
            rows.x = ascent.x
        rows.set_phases(rows.problem.snap(rows.phases))
        rows.locked = True
        rows.rescore()

    @staticmethod
    def _penalised(
        rows: Candidates, weight: Tensor, levels: int, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        phases, amplitudes = rows.split(x)
        adjoint = gradients(rows.stack, rows.link, phases, amplitudes)
        adjoint.phase_gradient -= weight / levels * (levels * phases).sin()
        reward = (weight / levels**2 * (levels * phases).cos()).sum((1, 2))
        return adjoint.score + reward, rows.gradient(adjoint)


class SearchLevels(Stage):
    """Passes of the discrete search over phase levels."""

    elastic = False

    def run(self, rows: Candidates) -> Steps:
        bits, layers = rows.problem.config.surface.phase_bits, range(rows.shape[0])
        for _ in range(self.steps):
            phases = search_phases(
                rows.stack, rows.phases, bits, lambda h: rows.by_layout(rows.score_of(h)), layers
            )
            rows.set_phases(phases)
            rows.rescore()
            yield rows.score
