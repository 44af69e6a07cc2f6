"""The candidates of ``joint``, as the rows of a search.

A *link* is a family of precoders with a few real parameters, such as the users' powers. A row's
variables are its phases and those parameters. It scores what the link gives on the row's channel.

Each row is one of several designs that compete for a drop. Its atoms stand on the layout
``points[layout[row]]``, which is [L, N, 3] for L layers of N atoms. ``stack`` has the metasurface's
matrices there. The *derivative* in H is the Z with d score = Re Σ Z·dH.
"""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.links.downlink import Downlink
from torchfsim.links.levelling import Levelling
from torchfsim.links.nulls import Nulling
from torchfsim.records import take, take_unshared
from torchfsim.search.candidates import Candidates
from torchfsim.solvers.methods.joint.trials import AtomTrials
from torchfsim.solvers.problem import Problem


def tightens(link: Link) -> bool:
    """Return whether the link's score only approximates the objective's exact one."""
    return link.objective.tightens and not isinstance(link, Levelling)


def tightened(link: Link, channel: Tensor, parameters: Tensor, penalty: float) -> Link:
    """Return the link with its score nearer the exact one, by a higher ``penalty``."""
    signals = link.signals(channel, parameters)
    return link.replace(objective=link.objective.tightened(signals, penalty))


class Designs(Candidates):
    """``x`` holds each row's phases, followed by its link's parameters.

    If ``shared_layers`` is given, all drops of a candidate share its layout, and the phases of
    that many layers from the first. ``locked`` phases must stay as they are.
    """

    def __init__(
        self,
        problem: Problem,
        link: Link,
        points: Tensor,
        phases: Tensor,
        parameters: Tensor,
        layout: Tensor | None = None,
        shared_layers: int | None = None,
        locked: bool = False,
    ) -> None:
        x = torch.cat([phases.flatten(1), parameters], 1)
        super().__init__(x, points, len(problem), layout, shared_layers is not None)
        self.shape = phases.shape[1:]  # L, N
        self.shared_layers = shared_layers
        self.locked = locked
        if len(x) > self.drops:
            problem = problem.take(self.drop)
            link = take_unshared(link, self.drop)
        self.problem = problem  # with a drop for each row
        self.link = link.at(self.row_points)
        self.stack = problem.stack(points, layout if len(points) > 1 else None)
        self.nulling: Nulling | None = None  # the constraints on interference, under fixed beams
        self.rescore()

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the phases [rows, L, N] and the link's parameters [rows, ·]."""
        count = self.shape.numel()
        return x[:, :count].unflatten(1, self.shape), x[:, count:]

    @property
    def phases(self) -> Tensor:
        return self.split(self.x)[0]

    @property
    def parameters(self) -> Tensor:
        return self.split(self.x)[1]

    def set_phases(self, phases: Tensor) -> None:
        """Set the phases. ``score`` is out of date until ``rescore``."""
        self.x = torch.cat([phases.flatten(1), self.parameters], 1)
        self.lbfgs = None

    def set_parameters(self, parameters: Tensor) -> None:
        """Set the link's parameters. ``score`` is out of date until ``rescore``."""
        self.x = torch.cat([self.phases.flatten(1), parameters], 1)
        self.lbfgs = None

    def set_link(self, link: Link) -> None:
        self.link = link.at(self.row_points)
        self.set_x(self.x)

    def lock(self) -> None:
        """Round the phases to their levels for good, and drop the unrounded checkpoint."""
        self.set_phases(self.problem.snap(self.phases))
        self.locked = True
        self.checkpoint = None
        self.rescore()

    def channel(self) -> Tensor:
        return self.stack.channel(self.phases)

    def score_of(self, channel: Tensor) -> Tensor:
        """Return the score of other channels [..., rows, K, M] under the rows' parameters."""
        return self.link.value(channel, self.parameters)

    def layout_score(self, channel: Tensor) -> Tensor:
        """Return ``score_of``, averaged over the drops that share a layout."""
        return self.layout_mean(self.score_of(channel))

    def value(self, x: Tensor, points: Tensor | None = None) -> Tensor:
        phases, parameters = self.split(x)
        if points is None:
            return self.link.value(self.stack.channel(phases), parameters)
        return self.link.at(points).value(self.problem.channel(points, phases), parameters)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        phases, parameters = self.split(x)
        channel, backward = self.stack.vjp(phases)
        score, derivative, gradient = self.link.derivatives(channel, parameters)
        return score, self._joined(backward(derivative), gradient)

    def evaluate_at(self, points: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        phases, parameters = self.split(x)
        link = self.link.at(points)
        leaves = points.detach().requires_grad_(), phases.detach().requires_grad_()
        with torch.enable_grad():
            channel = self.problem.channel(*leaves)
        score, derivative, gradient = link.derivatives(channel.detach(), parameters)
        # The chain rule, through Re Σ Z·H. Passing Z as grad_outputs would make torch import SymPy.
        with torch.enable_grad():
            linear = (channel * derivative).real.sum()
            of_points, of_phases = torch.autograd.grad(linear, leaves, materialize_grads=True)
        if isinstance(link, Downlink):  # Its objective may depend on the points directly.
            of_points = of_points + link.point_gradient(channel.detach(), parameters)
        if not self.problem.feasible_set.moves_in_depth:
            of_points[..., 1] = 0
        return score, self._joined(of_phases, gradient), of_points

    def _joined(self, phases: Tensor, parameters: Tensor) -> Tensor:
        """Return the gradient of ``x``, from those of its parts."""
        if self.locked:
            phases = torch.zeros_like(phases)
        elif self.shared_layers:
            # [candidates, drops, shared layers, N]; one mean gradient keeps the drops' phases equal
            shared = phases.unflatten(0, (-1, self.drops))[:, :, : self.shared_layers]
            shared.copy_(shared.mean(1, keepdim=True))
        return torch.cat([phases.flatten(1), parameters], 1)

    @property
    def first_step(self) -> float:
        return self.link.first_step

    def scaled_step(self, x: Tensor, moved: Tensor) -> Tensor:
        """Return ``moved``, with the parameters' step from ``x`` scaled by ``step_scale``."""
        if self.link.step_scale != 1:
            _, parameters = self.split(x)
            _, moved_parameters = self.split(moved)
            moved_parameters.lerp_(parameters, 1 - self.link.step_scale)
        return moved

    def follow_points(self) -> None:
        self.stack = self.problem.stack(self.points)
        self.link = self.link.at(self.points)

    def tighten(self, penalty: float) -> None:
        """Raise the score's penalty. The score changes little, so L-BFGS keeps its memory."""
        self.link = tightened(self.link, self.channel(), self.parameters, penalty)
        if self.lbfgs:
            self.lbfgs.value, self.lbfgs.gradient = self.evaluate(self.x)
            self.score = self.lbfgs.value
        else:
            self.rescore()

    def trials(self, layer: int, places: Tensor) -> AtomTrials:
        points = self.points[self.layout]
        return AtomTrials(self.problem, self.link, self.x, points, layer, places, self.locked)

    def select(self, rows: Tensor) -> None:
        super().select(rows)
        self.problem = self.problem.take(rows)
        self.link = take(self.link, rows)
        self.stack = take(self.stack, rows)
        if self.nulling:
            self.nulling = take(self.nulling, rows)
