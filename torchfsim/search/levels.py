"""Entries of x that are angles, and must end on evenly spaced levels.

x [rows, D] holds the free reals, with one *row* for each candidate design of each drop. For an
angle with Q levels, the score gains weight·cos(Q·x) / Q², which peaks on every level with the
curvature ``weight``. Each step yields None, since that penalised score is not the design's.
"""

from functools import partial

import torch
from torch import Tensor

from torchfsim.search.candidates import Candidates
from torchfsim.search.lbfgs import Function, Lbfgs
from torchfsim.search.stages import Steps

_ROUND = 5  # L-BFGS steps at one penalty weight
# The weight rises from far below the score's curvature to twice that.
_FIRST_WEIGHT = 0.05
_WEIGHT_RISE = 40
_FIRST_STEP = 0.3  # radians, divided by the number of levels


def pull_onto_levels(
    rows: Candidates, steps: int, levels: Tensor, most: int, scale: Tensor
) -> Steps:
    """Ascend the score under a growing penalty on each angle's distance from its nearest level.

    While the penalty is weak, the angles that are still free make up for those on a level.

    Args:
        rows: The candidates, whose ``x`` changes. Their ``score`` is left out of date.
        steps: The number of L-BFGS steps.
        levels: [D], how many each entry of x has in a full turn, or 0 if it is continuous.
        most: The largest entry of ``levels``.
        scale: [rows], about the score's curvature in one angle, which the penalty will outweigh.
    """

    def objective_after(done: int) -> Function:
        weight = scale * _FIRST_WEIGHT * _WEIGHT_RISE ** (done / steps)
        return partial(_penalised, rows, weight[:, None].to(rows.x.dtype), levels)

    if not steps:
        return
    objective = objective_after(0)
    ascent = Lbfgs(objective, rows.x, first=_FIRST_STEP / most)
    no_row = torch.zeros_like(scale, dtype=torch.bool)
    for done in range(steps):
        if done and done % _ROUND == 0:
            # The weight changes little, so the curvature that L-BFGS has learnt still holds.
            objective = objective_after(done)
            ascent.resume(objective, rows.x, forget=no_row)
        ascent.step(objective)
        rows.x = ascent.x
        yield None


def _penalised(
    rows: Candidates, weight: Tensor, levels: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """Return score + weight·Σ cos(levels·x) / levels², and its gradient."""
    score, gradient = rows.evaluate(x)
    angles = levels * x
    spacing = torch.where(levels > 0, 1 / levels, 0)
    gradient = gradient - weight * spacing * angles.sin()
    return score + (weight * spacing**2 * angles.cos()).sum(1), gradient
