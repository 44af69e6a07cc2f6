"""The designs that ``joint`` holds while it searches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.links.nulls import Nulling
from torchfsim.records import Batch, copies, pick, take
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class _Mark(Batch):
    """The rows as they once were."""

    points: Tensor
    x: Tensor
    channel: Tensor


class Candidates:
    """Several designs per drop, as rows: candidate s of drop b is row s·B + b.

    ``x`` holds each row's phases followed by its link's parameters, and ``score`` its objective.
    With ``choice`` [rows], each row starts on that one of the layouts in ``points``.

    If ``shared_layers`` is given, all drops of a candidate share its layout, and the phases of
    that many layers from the first.
    """

    score: Tensor

    def __init__(
        self,
        problem: Problem,
        link: Link,
        points: Tensor,
        phases: Tensor,
        parameters: Tensor,
        choice: Tensor | None = None,
        shared_layers: int | None = None,
        locked: bool = False,
    ) -> None:
        self.drops, self.shape, self.shared_layers = len(problem), phases.shape[1:], shared_layers
        if len(phases) > self.drops:
            tiled = torch.arange(len(phases), device=problem.device) % self.drops
            problem, link = problem.take(tiled), copies(link, tiled)
        if len(points) == 1:
            choice = None
        self.problem, self.choice = problem, choice
        self.points = points if choice is None else points[choice]
        self.stack, self.link = problem.stack(points, choice), link.at(self.points)
        self.locked = locked  # whether the phases must stay
        self.x = torch.cat([phases.flatten(1), parameters], 1)
        self.ascent: Lbfgs | None = None
        self.nulling: Nulling | None = None
        self._mark: _Mark | None = None
        self._moved = False  # since the mark
        self.rescore()

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Phases [rows, L, N] and parameters [rows, ·]."""
        count = self.shape.numel()
        return x[:, :count].unflatten(1, self.shape), x[:, count:]

    @property
    def phases(self) -> Tensor:
        return self.split(self.x)[0]

    @property
    def parameters(self) -> Tensor:
        return self.split(self.x)[1]

    def strode(self, x: Tensor, moved: Tensor) -> Tensor:
        """``moved``, with the parameters' way from ``x`` cut to the link's step_scale."""
        if self.link.step_scale != 1:
            self.split(moved)[1].lerp_(self.split(x)[1], 1 - self.link.step_scale)
        return moved

    def channel(self) -> Tensor:
        return self.stack.channel(self.phases)

    def set_phases(self, phases: Tensor) -> None:
        self.x, self.ascent = torch.cat([phases.flatten(1), self.parameters], 1), None

    def set_parameters(self, parameters: Tensor) -> None:
        self.x, self.ascent = torch.cat([self.phases.flatten(1), parameters], 1), None

    def set_points(self, points: Tensor) -> None:
        self.points, self.stack, self._moved = points, self.problem.stack(points), True
        self.set_link(self.link)

    def follow_points(self) -> None:
        """Within a stage that moves the atoms: bring the matrices and the link to ``points``."""
        self.stack, self.link = self.problem.stack(self.points), self.link.at(self.points)

    def set_link(self, link: Link) -> None:
        self.link, self.ascent = link.at(self.points), None
        self.rescore()

    def tighten(self, penalty: float) -> None:
        """The score changes little, so L-BFGS keeps its memory."""
        self.link = self.link.tightened(self.channel(), self.parameters, penalty)
        if self.ascent:
            self.score, _ = self.ascent.value, self.ascent.gradient = self.evaluate(self.x)
        else:
            self.rescore()

    def lock(self) -> None:
        """Put the phases on their levels for good. No earlier design is on them."""
        self.set_phases(self.problem.snap(self.phases))
        self.locked, self._mark = True, None
        self.rescore()

    def revert_if_worse(self) -> None:
        """Rows that were better at the last call go back to where they were then."""
        if mark := self._mark:
            before = self.link.at(mark.points).value(mark.channel, self.split(mark.x)[1])
            back = before > self.score.nan_to_num(-torch.inf)
            self.x, self.ascent = pick(back, mark.x, self.x), None
            self.score = before.where(back, self.score)
            if self._moved:
                self.set_points(pick(back, mark.points, self.points))
        self._mark, self._moved = _Mark(self.points, self.x, self.channel()), False

    def keep(self, count: int) -> None:
        """Drop all but the best ``count`` candidates of each drop."""
        if count * self.drops >= len(self.x):
            return
        rows = self._best(count)
        self.problem, self.link = self.problem.take(rows), take(self.link, rows)
        self.stack = take(self.stack, rows)
        self.points = self.points if len(self.points) == 1 else self.points[rows]
        self.x, self.score = self.x[rows], self.score[rows]
        if self.choice is not None:
            self.choice = self.choice[rows]
        if self.nulling:
            self.nulling = take(self.nulling, rows)
        if self._mark:
            self._mark = take(self._mark, rows)
        if self.ascent:
            self.ascent.keep(rows)

    def leaders(self) -> tuple[Tensor, Tensor]:
        """The points and phases of each drop's best candidate."""
        rows = self._best(1)
        return self.points if len(self.points) == 1 else self.points[rows], self.phases[rows]

    def _best(self, count: int) -> Tensor:
        best = self.score.nan_to_num(-torch.inf).view(-1, self.drops).topk(count, 0).indices
        return (best * self.drops + torch.arange(self.drops, device=best.device)).flatten()

    def by_layout(self, score: Tensor) -> Tensor:
        """``score`` [..., rows] as its mean over the drops that share a layout, if any do."""
        if self.shared_layers is None:
            return score
        table = score.unflatten(-1, (-1, self.drops))
        return table.mean(-1, keepdim=True).expand_as(table).flatten(-2)

    def score_of(self, channel: Tensor) -> Tensor:
        return self.link.value(channel, self.parameters)

    def rescore(self) -> None:
        self.score = self.score_of(self.channel())

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the gradient of ``x``, with the atoms where they are."""
        phases, parameters = self.split(x)
        channel, pull = self.stack.vjp(phases)
        score, slope, gradient = self.link.derivatives(channel, parameters)
        return score, self._joined(pull(slope), gradient)

    def evaluate_at(self, points: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same at other ``points``, and their gradient. ``flat`` says that all y stay 0."""
        phases, parameters = self.split(x)
        leaves = points.detach().requires_grad_(), phases.detach().requires_grad_()
        with torch.enable_grad():
            channel = self.problem.channel(*leaves)
        link = self.link.at(points)
        score, slope, gradient = link.derivatives(channel.detach(), parameters)
        with torch.enable_grad():  # given as grad_outputs, the slope would make torch import SymPy
            pull, turn = torch.autograd.grad(
                (channel * slope).real.sum(), leaves, materialize_grads=True
            )
        pull = pull + link.pull(channel.detach(), parameters)
        if self.problem.config.surface.mobility != "flexible":
            pull[..., 1] = 0
        return score, self._joined(turn, gradient), pull

    def _joined(self, phases: Tensor, parameters: Tensor) -> Tensor:
        """The gradient of ``x`` from those of its parts."""
        if self.locked:
            phases = torch.zeros_like(phases)
        elif self.shared_layers:
            shared = phases.unflatten(0, (-1, self.drops))[:, :, : self.shared_layers]
            shared.copy_(shared.mean(1, keepdim=True))
        return torch.cat([phases.flatten(1), parameters], 1)
