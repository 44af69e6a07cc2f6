"""What the link adds to a search: the choice of the users to serve."""

import torch

from torchfsim.algebra import tiny
from torchfsim.search.budget import Budget
from torchfsim.search.stages import Stage, Steps
from torchfsim.solvers.joint.candidates import Candidates


class Scheduling:
    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]:
        """A choice costs L-BFGS its memory, which the shortest search cannot spare."""
        if not budget.moves:
            return before
        first, second, *rest = before
        return [first, second, SelectUsers(1, second.keep), *rest]


class SelectUsers(Stage):
    """Switch one user on or off, or go to the best zero-forcing subset, where that pays at once."""

    elastic = False

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            if not rows.link.selects:
                yield rows.score
                continue
            channel, now = rows.channel(), rows.parameters
            table = torch.cat([now[None], rows.link.selections(channel, now)])
            rows.score, best = rows.link.value(channel, table).nan_to_num(-torch.inf).max(0)
            chosen = table.take_along_dim(best[None, :, None], 0)[0]
            size = now.norm(dim=1, keepdim=True) / tiny(chosen.norm(dim=1, keepdim=True))
            rows.set_parameters(chosen * size)
            yield rows.score
