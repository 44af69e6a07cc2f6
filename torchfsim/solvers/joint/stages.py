"""The stages of ``joint``. Each is a value that says how long it runs and who survives it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.records import pick, spread
from torchfsim.solvers.discrete import search_phases, search_ports
from torchfsim.solvers.joint.adam import Adam
from torchfsim.solvers.joint.adjoint import Adjoint, full_gradient
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.lbfgs import Lbfgs
from torchfsim.solvers.rate_models import GivenBeams

_PHASE_STEP, _POINT_STEP = 0.3, 0.07  # Adam's, in radians and wavelengths
_NOISE_LEVELS = 4
_QUANTISE_ROUND = 8  # L-BFGS steps at one penalty weight


@dataclass(frozen=True)
class Stage(ABC):
    steps: int
    keep: int = 1  # candidates per drop that go on to the next stage
    moves_atoms: ClassVar[bool] = False

    @abstractmethod
    def run(self, rows: Candidates) -> Iterator[None]:
        """Improve ``rows``, yielding after each step with their rates up to date."""


class OptimisePhases(Stage):
    """L-BFGS on phases and powers. The atoms stand still, so their matrices are reused."""

    def run(self, rows: Candidates) -> Iterator[None]:
        rows.ascent = rows.ascent or Lbfgs(rows.evaluate, rows.x)
        for _ in range(self.steps):
            rows.ascent.step(rows.evaluate)
            rows.x, rows.rate = rows.ascent.x, rows.ascent.value
            yield


class OptimisePositions(Stage):
    """Projected Adam on positions, phases and powers, keeping each row's best."""

    moves_atoms = True

    def run(self, rows: Candidates) -> Iterator[None]:
        x, points, steps = rows.x, spread(rows.points, len(rows.x)), self.steps
        on_x, on_points = Adam(x), Adam(points)
        reach = 2.0 if steps > 100 else 1.0  # a long run has time to leave its first optimum
        for step in range(steps):
            adjoint, gradient = full_gradient(
                rows.problem, rows.model, points, *rows.split(x), flat=not rows.sliding.free[1]
            )
            better = adjoint.rate > rows.rate
            rows.x, rows.points = pick(better, x, rows.x), pick(better, points, rows.points)
            rows.rate = torch.fmax(adjoint.rate, rows.rate)
            pace = min(1, (step + 1) / 4, 2 * (1 - (step + 1) / steps))
            x = x + reach * pace * _PHASE_STEP * on_x.direction(rows.gradient(adjoint))
            points = rows.sliding.project(
                points + pace * _POINT_STEP * on_points.direction(gradient)
            )
            yield
        rows.set_points(rows.mobility.project(rows.points))


class ReduceNoise(Stage):
    """Bring a softened model's noise down to the true one, with L-BFGS at each level."""

    def run(self, rows: Candidates) -> Iterator[None]:
        assert isinstance(rows.model, GivenBeams)
        softest, steps = rows.model.noise, self.steps
        for level in range(1, _NOISE_LEVELS + 1):
            rows.model = rows.model.replace(noise=softest ** (1 - level / _NOISE_LEVELS))
            rows.ascent = Lbfgs(rows.evaluate, rows.x, memory=24, first=0.01)
            share = steps * level // _NOISE_LEVELS - steps * (level - 1) // _NOISE_LEVELS
            yield from OptimisePhases(share).run(rows)


class SearchPorts(Stage):
    """Passes of the discrete search over ports."""

    moves_atoms = True

    def run(self, rows: Candidates) -> Iterator[None]:
        for _ in range(self.steps):
            points, phases = search_ports(
                rows.problem, rows.points, rows.split(rows.x)[0], rows.score, not rows.locked
            )
            rows.set_phases(phases)
            rows.set_points(points)
            yield


class QuantisePhases(Stage):
    """Pull the phases onto their levels with a growing penalty, then lock them there.

    While the penalty is weak, the phases that are still free make up for those caught.
    """

    def run(self, rows: Candidates) -> Iterator[None]:
        levels, steps = 2**rows.problem.config.surface.phase_bits, self.steps
        # Roughly the rate's curvature in one phase, which the penalty must come to outweigh.
        scale = (rows.problem.weights.sum(1) * 2 / rows.shape[1]).minimum(rows.rate)
        for done in range(0, steps, _QUANTISE_ROUND):
            weight = (scale * 0.03 * 100 ** (done / steps)).to(rows.x.dtype)
            objective = partial(self._penalised, rows, weight[:, None, None], levels)
            ascent = Lbfgs(objective, rows.x, first=0.3 / levels)
            for _ in range(min(_QUANTISE_ROUND, steps - done)):
                ascent.step(objective)
                yield
            rows.x = ascent.x
        rows.set_phases(rows.problem.snap(rows.split(rows.x)[0]))
        rows.locked, rows.ascent = True, None
        rows.rescore()

    @staticmethod
    def _penalised(
        rows: Candidates, weight: Tensor, levels: int, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        phases, amplitudes = rows.split(x)
        adjoint = Adjoint(rows.stack, rows.model, phases, amplitudes)
        adjoint.phase_gradient -= weight / levels * (levels * phases).sin()
        reward = (weight / levels**2 * (levels * phases).cos()).sum((1, 2))
        return adjoint.rate + reward, rows.gradient(adjoint)


class SearchLevels(Stage):
    """Passes of the discrete search over phase levels."""

    def run(self, rows: Candidates) -> Iterator[None]:
        bits, layers = rows.problem.config.surface.phase_bits, range(rows.shape[0])
        for _ in range(self.steps):
            phases = search_phases(rows.stack, rows.split(rows.x)[0], bits, rows.score, layers)
            rows.set_phases(phases)
            rows.rescore()
            yield
