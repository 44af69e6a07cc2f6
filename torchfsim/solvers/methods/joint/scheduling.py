"""The stages of a search that choose which users or streams to serve.

``rows`` are the competing designs. Their *link* is a family of precoders with a few real
``parameters``, such as the users' powers, which also say who is served. A ``BandLink`` chooses the
streams on each subcarrier. A stage's ``keep`` is how many candidates of a drop go on after it.
"""

from dataclasses import dataclass, field, replace

import torch

from torchfsim.algebra import tiny
from torchfsim.links.allocation import BandLink, reallocated
from torchfsim.links.base import Link
from torchfsim.records import pick
from torchfsim.search.budget import Budget
from torchfsim.search.stages import QuasiNewton, Stage, Steps
from torchfsim.solvers.methods.joint.designs import Designs


def with_scheduling(stages: list[Stage], budget: Budget, link: Link, brief: bool) -> list[Stage]:
    """Return the ``stages`` with choices of the users or streams between them.

    A choice resets L-BFGS, so the shortest search, which has no moves of the atoms, makes none.
    If ``brief``, the fit that judges a choice of streams replaces the L-BFGS round after it.
    """
    if not budget.moves:
        return stages
    first, second, *rest = stages
    if not isinstance(link, BandLink):
        return [first, second, SelectUsers(steps=1, keep=second.keep), *rest]
    last = rest.pop()
    fit = QuasiNewton(budget.still_steps)
    early = AllocateStreams(steps=1, keep=first.keep, fit=fit, afresh=True)
    late = AllocateStreams(steps=budget.passes, keep=1, fit=fit, afresh=False)
    if not brief:
        return [first, early, second, *rest, late, last]
    if second.moves_points:
        return [first, early, second, *rest, late]
    return [first, replace(early, keep=second.keep), *rest, late]


@dataclass(frozen=True)
class AllocateStreams(Stage):
    """Choose the streams on each subcarrier again, and keep the choice if it wins after ``fit``."""

    fit: Stage = field(kw_only=True)
    afresh: bool = field(kw_only=True)  # whether the choice begins at equal powers
    scalable = False

    def run(self, rows: Designs) -> Steps:
        for _ in range(self.steps):
            assert isinstance(rows.link, BandLink)
            x_before = rows.x
            score_before = rows.score
            parameters = reallocated(rows.link, rows.channel(), rows.parameters, self.afresh)
            rows.set_parameters(parameters)
            self.fit.finish(rows)
            rows.set_x(pick(rows.score > score_before, rows.x, x_before))
            yield rows.score


class SelectUsers(Stage):
    """Go to the best of the link's ``other_user_sets``, where that pays at once."""

    scalable = False

    def run(self, rows: Designs) -> Steps:
        for _ in range(self.steps):
            channel = rows.channel()
            present = rows.parameters
            others = rows.link.other_user_sets(channel, present)
            if others is not None:
                schedules = torch.cat([present[None], others])  # [C, rows, ·]
                scores = rows.link.value(channel, schedules).nan_to_num(-torch.inf)
                rows.score, best = scores.max(0)
                chosen = schedules.take_along_dim(best[None, :, None], 0)[0]
                # Only the parameters' ratios count, but the step sizes suit their present norm.
                scale = present.norm(dim=1, keepdim=True) / tiny(chosen.norm(dim=1, keepdim=True))
                rows.set_parameters(chosen * scale)
            yield rows.score
