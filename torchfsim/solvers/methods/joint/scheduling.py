"""What the link adds to a search: the choice of the users or streams to serve."""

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
    """A choice costs L-BFGS its memory, which the shortest search cannot spare.

    If ``brief``, the fit that judges a choice of streams replaces the still round after it.
    """
    if not budget.moves:
        return stages
    first, second, *rest = stages
    if not isinstance(link, BandLink):
        return [first, second, SelectUsers(1, second.keep), *rest]
    fit, last = QuasiNewton(budget.still_steps), rest.pop()
    early = AllocateStreams(1, first.keep, fit=fit, afresh=True)
    late = AllocateStreams(budget.passes, 1, fit=fit, afresh=False)
    if not brief:
        return [first, early, second, *rest, late, last]
    if second.moves_points:
        return [first, early, second, *rest, late]
    return [first, replace(early, keep=second.keep), *rest, late]


@dataclass(frozen=True)
class AllocateStreams(Stage):
    """Choose the streams on each subcarrier again, and keep the choice if it wins after ``fit``."""

    fit: Stage = field(kw_only=True)
    afresh: bool = field(kw_only=True)
    scalable = False

    def run(self, rows: Designs) -> Steps:
        for _ in range(self.steps):
            assert isinstance(rows.link, BandLink)
            x, score = rows.x, rows.score
            rows.set_parameters(
                reallocated(rows.link, rows.channel(), rows.parameters, self.afresh)
            )
            self.fit.finish(rows)
            rows.set_x(pick(rows.score > score, rows.x, x))
            yield rows.score


class SelectUsers(Stage):
    """Go to the best of the link's ``other_schedules``, where that pays at once."""

    scalable = False

    def run(self, rows: Designs) -> Steps:
        for _ in range(self.steps):
            channel, now = rows.channel(), rows.parameters
            if (others := rows.link.other_schedules(channel, now)) is not None:
                table = torch.cat([now[None], others])
                rows.score, best = rows.link.value(channel, table).nan_to_num(-torch.inf).max(0)
                chosen = table.take_along_dim(best[None, :, None], 0)[0]
                size = now.norm(dim=1, keepdim=True) / tiny(chosen.norm(dim=1, keepdim=True))
                rows.set_parameters(chosen * size)
            yield rows.score
