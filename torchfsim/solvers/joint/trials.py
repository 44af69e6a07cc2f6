"""The scores of other places for single atoms, from each atom's own term in H."""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.objectives.base import Needs
from torchfsim.search.trials import Trials
from torchfsim.solvers.problem import Problem

_ENTRIES = 2**21  # of the hops that are built at once, unless one place for each row has more


class AtomTrials(Trials):
    """H is linear in the atoms of one layer. Atom n at place p adds the rank-one term

        after(p) · shift(θ_n) · before(p)

    whose factors depend only on the other layers. So one stack gives a place's term for every atom.
    With reflections, that holds only approximately.

    Unless the phases are ``locked``, an atom that moves takes the phase at which its term raises
    the score most, to first order.
    """

    def __init__(
        self,
        problem: Problem,
        link: Link,
        x: Tensor,
        points: Tensor,
        layer: int,
        places: Tensor,
        locked: bool,
    ) -> None:
        super().__init__(x.clone(), points, layer, places)
        size, self.locked, self.exact = (
            points[0, ..., 0].numel(),
            locked,
            problem.config.surface.plain,
        )
        phases = self.x[:, :size].view(points.shape[:3])
        self.phases, self.parameters, self.link = phases[:, layer], x[:, size:], link
        stack = problem.stack(points.clone())
        self.channel, self.shifts, parts = stack.channel(phases), stack.shifts, []
        for some in places.split(max(_ENTRIES // (phases.numel() * max(points.shape[2], 32)), 1)):
            rows = self.rows.repeat(len(some))
            trial = points[rows]
            trial[:, layer] = some.flatten(0, 1)
            _, *waves = problem.take(rows).stack(trial).sensitivity(phases[rows])
            parts.append([wave[:, layer].unflatten(0, (len(some), -1)) for wave in waves])
        # [N, C, rows, ways, K] and [N, C, rows, ways, M]
        self.after, self.before = (torch.cat(x).movedim(-1, 0) for x in zip(*parts, strict=True))

    def scores(self, group: Tensor) -> Tensor:
        terms = (self.after[group][..., None] * self.before[group][..., None, :]).sum(3)
        rest, own = self.channel - terms[:, 0].sum(0), self.phases[:, group].T[:, None]
        link, self.angles = self.link.at(self.points), own.expand(terms.shape[:3])
        if not self.locked:
            derivative = link.derivatives(self.channel, self.parameters)[1]
            self.angles = own - (terms * derivative).flatten(3).sum(3).angle()
            self.angles[:, 0] = own[:, 0]
            change = self.shifts(self.angles) / self.shifts(own)
            terms = terms * change.view(*change.shape, *[1] * (self.channel.dim() - 1))
        self.channels = rest + terms.sum(0)
        if link.objective.needs == Needs.ANYTHING:  # it may depend on the positions themselves
            pairs = zip(self.layouts(group), self.channels, strict=True)
            return torch.stack([link.at(p).value(h, self.parameters) for p, h in pairs])
        return link.value(self.channels, self.parameters)

    def accept(self, group: Tensor, choice: Tensor) -> None:
        super().accept(group, choice)
        self.channel = self.channels[choice, self.rows]
        self.phases[:, group] = self.angles[:, choice, self.rows].T
