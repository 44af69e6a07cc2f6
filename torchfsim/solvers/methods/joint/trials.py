"""The scores of other places for single atoms, from each atom's own term in H.

Each of the N atoms of one layer has C ``places`` to try, of which the first is its present one.
``rows`` are the competing designs, and ``x`` holds each one's phases, then its link's parameters.
The *link* scores a channel H [K, M] with the precoder that those parameters give.
"""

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

    where before(p) leads from the antennas to p, and after(p) from p to the users. Both depend only
    on the other layers, so one stack with every atom at its c-th place gives all those terms.
    With reflections, that holds only approximately.

    Unless the phases are ``locked``, an atom that moves takes the phase at which its term raises
    the score most, to first order. That first-order gain also picks the places to score exactly.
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
        self.link = link
        self.locked = locked
        self.exact = problem.is_cascade
        phase_count = points.shape[1] * points.shape[2]
        phases = self.x[:, :phase_count].view(points.shape[:3])
        self.phases = phases[:, layer]  # a view, through which a move changes x
        self.parameters = x[:, phase_count:]
        stack = problem.stack(points.clone())
        self.channel = stack.channel(phases)
        self.shifts = stack.shifts

        entries_per_place = phases.numel() * max(points.shape[2], 32)
        pieces = places.split(max(_ENTRIES // entries_per_place, 1))
        factors = [self._factors(problem, points, phases, piece) for piece in pieces]
        # [N, C, rows, ways, K or M]. A wave passes an atom one way, or with reflections two.
        self.after = torch.cat([after for after, _ in factors]).movedim(-1, 0)
        self.before = torch.cat([before for _, before in factors]).movedim(-1, 0)

    def _factors(
        self, problem: Problem, points: Tensor, phases: Tensor, places: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return after [C, rows, ways, K, N] and before [C, rows, ways, M, N] at ``places``."""
        rows = self.rows.repeat(len(places))
        trial = points[rows]
        trial[:, self.layer] = places.flatten(0, 1)
        _, after, before = problem.take(rows).stack(trial).sensitivity(phases[rows])
        by_place = len(places), -1
        after = after[:, self.layer].unflatten(0, by_place)
        before = before[:, self.layer].unflatten(0, by_place)
        return after, before

    def move(self, group: Tensor, allowed: Tensor) -> None:
        """Move the G atoms of ``group`` to the best of C places, of which 0 is the present."""
        link = self.link.at(self.points)
        to_users = self.after[group][..., :, None]
        from_antennas = self.before[group][..., None, :]
        terms = (to_users * from_antennas).sum(3)  # [G, C, rows, K, M]
        without_group = self.channel - terms[:, 0].sum(0)

        # To first order, a term adds Re(slope) to the score, and at its best phase |slope|.
        _, derivative, _ = link.derivatives(self.channel, self.parameters)
        slopes = (terms * derivative).flatten(3).sum(3)  # [G, C, rows]
        present = self.phases[:, group].T[:, None]
        angles = present.expand(slopes.shape) if self.locked else present - slopes.angle()
        angles = torch.cat([present, angles[:, 1:]], 1)
        turns = self.shifts(angles) / self.shifts(present)  # the factor on each term
        kept = self._shortlist((slopes * turns).real.sum(0), allowed)

        kept_turns = turns[:, kept, self.rows]
        kept_turns = kept_turns.view(*kept_turns.shape, *[1] * (self.channel.dim() - 1))
        channels = without_group + (terms[:, kept, self.rows] * kept_turns).sum(0)
        if self._objective_sees_points:
            layouts = self.layouts(group)[kept, self.rows]
            pairs = zip(layouts, channels, strict=True)
            scores = torch.stack([link.at(p).value(h, self.parameters) for p, h in pairs])
        else:
            scores = link.value(channels, self.parameters)
        best = best_allowed(scores, allowed[kept, self.rows])
        choice = kept[best, self.rows]
        self.channel = channels[best, self.rows]
        self.phases[:, group] = angles[:, choice, self.rows].T
        self.go_to(group, choice)

    @property
    def _objective_sees_points(self) -> bool:
        return self.link.objective.needs == Needs.ANYTHING

    def _shortlist(self, gains: Tensor, allowed: Tensor) -> Tensor:
        """Return the places [·, rows] to score exactly, by first-order ``gains`` [C, rows]."""
        gains = gains.nan_to_num(0).masked_fill(~allowed, -torch.inf)
        gains[0] = torch.inf
        # An objective of the positions themselves may favour any place.
        count = len(gains) if self._objective_sees_points else min(_SCORED, len(gains))
        return gains.topk(count, 0).indices
