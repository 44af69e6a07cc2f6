"""The scores of other places for single atoms, from each atom's own term in H."""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.objectives.base import Needs
from torchfsim.search.trials import Trials, best_allowed
from torchfsim.solvers.problem import Problem

_SCORED = 4  # the present place, and those that gain most to first order
_ENTRIES = 2**21  # of the hops that are built at once, unless one place for each row has more


class AtomTrials(Trials):
    """H is linear in the atoms of one layer. Atom n at place p adds the rank-one term

        after(p) · shift(θ_n) · before(p)

    whose factors depend only on the other layers. So one stack gives a place's term for every atom.
    With reflections, that holds only approximately.

    Unless the phases are ``locked``, an atom that moves takes the phase at which its term raises
    the score most, to first order. The same order picks the few places that are scored exactly.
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
            problem.is_cascade,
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

    def move(self, group: Tensor, allowed: Tensor) -> None:
        terms = (self.after[group][..., None] * self.before[group][..., None, :]).sum(3)
        rest, own = self.channel - terms[:, 0].sum(0), self.phases[:, group].T[:, None]
        link, axes = self.link.at(self.points), [1] * (self.channel.dim() - 1)
        gains = (terms * link.derivatives(self.channel, self.parameters)[1]).flatten(3).sum(3)
        angles = own.expand(gains.shape) if self.locked else own - gains.angle()
        angles = torch.cat([own, angles[:, 1:]], 1)
        change = self.shifts(angles) / self.shifts(own)

        # An objective of the positions themselves may favour any place.
        sees_points = link.objective.needs == Needs.ANYTHING
        promise = (gains * change).real.sum(0).nan_to_num(0).masked_fill(~allowed, -torch.inf)
        promise[0] = torch.inf
        kept = promise.topk(len(promise) if sees_points else min(_SCORED, len(promise)), 0).indices
        terms = terms[:, kept, self.rows] * change[:, kept, self.rows].view(
            len(group), *kept.shape, *axes
        )
        channels = rest + terms.sum(0)
        if sees_points:
            pairs = zip(self.layouts(group)[kept, self.rows], channels, strict=True)
            scores = torch.stack([link.at(p).value(h, self.parameters) for p, h in pairs])
        else:
            scores = link.value(channels, self.parameters)
        best = best_allowed(scores, allowed[kept, self.rows])
        self.channel, choice = channels[best, self.rows], kept[best, self.rows]
        self.phases[:, group] = angles[:, choice, self.rows].T
        self.go_to(group, choice)
