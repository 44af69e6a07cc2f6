"""The stages that put a function's discrete phases on their levels.

A phase with b bits has 2^b evenly spaced *levels*. ``rows`` is the batch of candidate designs, and
``rows.x`` [rows, D] holds their free reals, of which the discrete phases are some entries.
"""

import torch

from torchfsim.algebra import TURN
from torchfsim.function_search.candidates import FunctionCandidates
from torchfsim.records import pick
from torchfsim.search.levels import pull_onto_levels
from torchfsim.search.stages import Stage, Steps


class PullOntoLevels(Stage):
    """Ascend under a penalty that pulls the discrete phases onto levels, then lock them there."""

    def run(self, rows: FunctionCandidates) -> Steps:
        variables = rows.problem.variables
        # Near a peak, rounding loses curvature·distance²/2. The penalty must outweigh that
        # curvature, so it is estimated from the loss.
        rounded = variables.on_levels(rows.x)
        loss = (rows.score - rows.value(rounded)).abs().nan_to_num(0, 0, 0)
        squared_distance = (rows.x - rounded).square().sum(1).clamp_min(1e-12)
        curvature = 2 * loss / squared_distance
        yield from pull_onto_levels(
            rows, self.steps, variables.levels, variables.most_levels, curvature
        )
        rows.locked = True
        rows.checkpoint = None  # No later stage may revert to phases that are off their levels.
        rows.optimiser = None  # Its curvature would move the locked phases too.
        rows.set_x(variables.on_levels(rows.x))


class TryNeighbouringLevels(Stage):
    """In each step, each discrete phase in turn tries the levels on both sides of its own."""

    def run(self, rows: FunctionCandidates) -> Steps:
        variables = rows.problem.variables
        every = torch.arange(len(rows.x), device=rows.x.device)
        for _ in range(self.steps):
            for entry in variables.discrete_entries:
                spacing = TURN / variables.levels[entry]
                trials = rows.x.repeat(2, 1, 1)  # [2, rows, D]
                trials[0, :, entry] += spacing
                trials[1, :, entry] -= spacing
                scores = rows.value(trials.flatten(0, 1)).view(2, -1)
                score, side = scores.nan_to_num(-torch.inf).max(0)
                rows.x = pick(score > rows.score, trials[side, every], rows.x)
                rows.score = torch.fmax(score, rows.score)
            rows.lbfgs = None
            yield rows.score
