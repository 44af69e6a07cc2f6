"""The designs that ``joint`` holds while it searches."""

import torch
from torch import Tensor

from torchfsim.model.mobility import Mobility
from torchfsim.model.propagation import Stack, cascade
from torchfsim.records import take
from torchfsim.solvers.joint.adjoint import Adjoint
from torchfsim.solvers.joint.lbfgs import Lbfgs
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.rate_models import RateModel


class Candidates:
    """Several designs per drop, as rows: candidate s of drop b is row s·B + b.

    ``x`` holds each row's phases followed by its K amplitudes, and ``rate`` its objective.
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
        self.rescore()
        self.ascent: Lbfgs | None = None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Phases [rows, L, N] and amplitudes [rows, K]."""
        count = self.shape.numel()
        return x[:, :count].unflatten(1, self.shape), x[:, count:]

    def set_phases(self, phases: Tensor) -> None:
        self.x = torch.cat([phases.flatten(1), self.split(self.x)[1]], 1)

    def set_points(self, points: Tensor) -> None:
        self.points, self.stack, self.ascent = points, self.problem.stack(points), None
        self.rescore()

    def keep(self, count: int) -> None:
        """Drop all but the best ``count`` candidates of each drop."""
        if count * self.drops >= len(self.x):
            return
        best = self.rate.nan_to_num(-torch.inf).view(-1, self.drops).topk(count, 0).indices
        rows = (best * self.drops + torch.arange(self.drops, device=best.device)).flatten()
        self._take(rows)
        self.x, self.rate = self.x[rows], self.rate[rows]
        if self.ascent:
            self.ascent.keep(rows)

    def _take(self, rows: Tensor) -> None:
        self.problem, self.model = self.problem.take(rows), take(self.model, rows)
        self.stack = take(self.stack, rows)
        self.points = self.points if len(self.points) == 1 else self.points[rows]

    def score(self, channel: Tensor) -> Tensor:
        return self.model.value(channel, self.split(self.x)[1])

    def rescore(self) -> None:
        self.rate = self.score(cascade(self.stack, self.split(self.x)[0]))

    def gradient(self, adjoint: Adjoint) -> Tensor:
        """The gradient of ``x``."""
        phases = adjoint.phase_gradient.flatten(1)
        return torch.cat([phases * 0 if self.locked else phases, adjoint.amplitude_gradient], 1)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and its gradient, with the atoms where they are."""
        adjoint = Adjoint(self.stack, self.model, *self.split(x))
        return adjoint.rate, self.gradient(adjoint)
