"""What the link adds to a search: the choice of the users to serve."""

import torch

from torchfsim.algebra import tiny
from torchfsim.search.budget import Budget
from torchfsim.search.stages import Stage, Steps
from torchfsim.solvers.joint.designs import Designs


def with_scheduling(stages: list[Stage], budget: Budget) -> list[Stage]:
    """A choice costs L-BFGS its memory, which the shortest search cannot spare."""
    if not budget.moves:
        return stages
    first, second, *rest = stages
    return [first, second, SelectUsers(1, second.keep), *rest]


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
