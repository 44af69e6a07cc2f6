"""The candidates of ``joint`` and the stages that improve them."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchfsim.model.mobility import Mobility
from torchfsim.model.propagation import Stack, cascade
from torchfsim.records import pick, spread, take
from torchfsim.solvers.discrete import search_phases, search_ports
from torchfsim.solvers.joint.adjoint import Sweep, full_gradient
from torchfsim.solvers.joint.lbfgs import Lbfgs
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.rate_models import GivenBeams, RateModel

_PHASE_STEP, _POINT_STEP = 0.3, 0.07  # Adam's, in radians and wavelengths
_NOISE_LEVELS = 4
_ANNEAL_ROUND = 8  # L-BFGS steps at one penalty weight


class Search:
    """Several candidates per drop, as rows: candidate s of drop b is row s·B + b.

    A stage is a generator that yields after each step, with ``rate`` up to date. ``x`` holds each
    row's phases followed by its K amplitudes.
    """

    rate: Tensor

    def __init__(
        self, problem: Problem, model: RateModel, points: Tensor, phases: Tensor, amplitudes: Tensor
    ) -> None:
        self.drops, self.shape = len(problem), phases.shape[1:]
        self.problem, self.model, self.points = problem, model, points
        self.stack: Stack = problem.stack(points)
        self.locked = "T" not in problem.config.solver.order  # whether the phases must stay
        self.sliding = Mobility(problem.config, problem.device, phases.dtype, continuous=True)
        self.mobility = Mobility(problem.config, problem.device, phases.dtype)
        if len(phases) > self.drops:
            self._take(torch.arange(len(phases), device=problem.device) % self.drops)
        self.x = torch.cat([phases.flatten(1), amplitudes], 1)
        self._rescore()
        self._ascent: Lbfgs | None = None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Phases [rows, L, N] and amplitudes [rows, K]."""
        count = self.shape.numel()
        return x[:, :count].unflatten(1, self.shape), x[:, count:]

    def keep(self, count: int) -> None:
        """Drop all but the best ``count`` candidates of each drop."""
        if count * self.drops >= len(self.x):
            return
        best = self.rate.nan_to_num(-torch.inf).view(-1, self.drops).topk(count, 0).indices
        rows = (best * self.drops + torch.arange(self.drops, device=best.device)).flatten()
        self._take(rows)
        self.x, self.rate = self.x[rows], self.rate[rows]
        if self._ascent:
            self._ascent.keep(rows)

    def turn(self, steps: int) -> Iterator[None]:
        """L-BFGS on phases and powers. The atoms stand still, so their matrices are reused."""
        self._ascent = self._ascent or Lbfgs(self._objective, self.x)
        for _ in range(steps):
            self._ascent.step(self._objective)
            self.x, self.rate = self._ascent.x, self._ascent.value
            yield

    def slide(self, steps: int) -> Iterator[None]:
        """Projected Adam on positions, phases and powers, keeping each row's best."""
        x, points = self.x, spread(self.points, len(self.x))
        on_x, on_points = _Adam(x), _Adam(points)
        reach = 2.0 if steps > 100 else 1.0  # a long run has time to leave its first optimum
        for step in range(steps):
            sweep, gradient = full_gradient(
                self.problem, self.model, points, *self.split(x), flat=not self.sliding.free[1]
            )
            better = sweep.rate > self.rate
            self.x, self.points = pick(better, x, self.x), pick(better, points, self.points)
            self.rate = torch.fmax(sweep.rate, self.rate)
            pace = min(1, (step + 1) / 4, 2 * (1 - (step + 1) / steps))
            x = x + reach * pace * _PHASE_STEP * on_x.direction(self._gradient(sweep))
            points = self.sliding.project(
                points + pace * _POINT_STEP * on_points.direction(gradient)
            )
            yield
        self._settle(self.mobility.project(self.points))

    def sharpen(self, steps: int) -> Iterator[None]:
        """Bring a softened model's noise down to the true one, with L-BFGS at each level."""
        assert isinstance(self.model, GivenBeams)
        softest = self.model.noise
        for level in range(1, _NOISE_LEVELS + 1):
            self.model = self.model.replace(noise=softest ** (1 - level / _NOISE_LEVELS))
            self._ascent = Lbfgs(self._objective, self.x, memory=24, first=0.01)
            yield from self.turn(
                steps * level // _NOISE_LEVELS - steps * (level - 1) // _NOISE_LEVELS
            )

    def hop(self, steps: int) -> Iterator[None]:
        """Passes of the discrete search over ports."""
        for _ in range(steps):
            phases, amplitudes = self.split(self.x)
            points, phases = search_ports(
                self.problem, self.points, phases, self._score, rephase=not self.locked
            )
            self.x = torch.cat([phases.flatten(1), amplitudes], 1)
            self._settle(points)
            yield

    def anneal(self, steps: int) -> Iterator[None]:
        """Pull the phases onto their levels with a growing penalty, then lock them there.

        While the penalty is weak, the phases that are still free make up for those caught.
        """
        levels = 2**self.problem.config.surface.phase_bits
        # Roughly the rate's curvature in one phase, which the penalty must come to outweigh.
        scale = (self.problem.weights.sum(1) * 2 / self.shape[1]).minimum(self.rate)
        for done in range(0, steps, _ANNEAL_ROUND):
            weight = (scale * 0.03 * 100 ** (done / steps)).to(self.x.dtype)
            objective = partial(self._penalised, weight[:, None, None], levels)
            ascent = Lbfgs(objective, self.x, first=0.3 / levels)
            for _ in range(min(_ANNEAL_ROUND, steps - done)):
                ascent.step(objective)
                yield
            self.x = ascent.x
        phases, amplitudes = self.split(self.x)
        self.x = torch.cat([self.problem.snap(phases).flatten(1), amplitudes], 1)
        self.locked, self._ascent = True, None
        self._rescore()

    def flip(self, steps: int) -> Iterator[None]:
        """Passes of the discrete search over phase levels."""
        bits, layers = self.problem.config.surface.phase_bits, range(self.shape[0])
        for _ in range(steps):
            phases, amplitudes = self.split(self.x)
            phases = search_phases(self.stack, phases, bits, self._score, layers)
            self.x = torch.cat([phases.flatten(1), amplitudes], 1)
            self._rescore()
            yield

    def _take(self, rows: Tensor) -> None:
        self.problem, self.model = self.problem.take(rows), take(self.model, rows)
        self.stack = take(self.stack, rows)
        self.points = self.points if len(self.points) == 1 else self.points[rows]

    def _settle(self, points: Tensor) -> None:
        self.points, self.stack, self._ascent = points, self.problem.stack(points), None
        self._rescore()

    def _score(self, channel: Tensor) -> Tensor:
        return self.model.value(channel, self.split(self.x)[1])

    def _rescore(self) -> None:
        self.rate = self._score(cascade(self.stack, self.split(self.x)[0]))

    def _gradient(self, sweep: Sweep) -> Tensor:
        phases = sweep.phase_gradient.flatten(1)
        return torch.cat([phases * 0 if self.locked else phases, sweep.amplitude_gradient], 1)

    def _objective(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sweep = Sweep(self.stack, self.model, *self.split(x))
        return sweep.rate, self._gradient(sweep)

    def _penalised(self, weight: Tensor, levels: int, x: Tensor) -> tuple[Tensor, Tensor]:
        phases, amplitudes = self.split(x)
        sweep = Sweep(self.stack, self.model, phases, amplitudes)
        sweep.phase_gradient -= weight / levels * (levels * phases).sin()
        reward = (weight / levels**2 * (levels * phases).cos()).sum((1, 2))
        return sweep.rate + reward, self._gradient(sweep)


class _Adam:
    """Adam's direction. ``torch.optim.Adam`` would need leaves with a graph, and steps in place."""

    def __init__(self, like: Tensor) -> None:
        self.mean, self.square, self.count = torch.zeros_like(like), torch.zeros_like(like), 0

    def direction(self, gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num(0, 0, 0)
        self.count += 1
        self.mean = self.mean.lerp(gradient, 0.15)
        self.square = self.square.lerp(gradient.square(), 0.01)
        size = (self.square / (1 - 0.99**self.count)).sqrt()
        # The floor follows the drop's own gradient, so weak channels move as far as strong ones.
        floor = 1e-3 * size.mean(list(range(1, size.dim())), keepdim=True) + 1e-20
        return self.mean / ((size + floor) * (1 - 0.85**self.count))
