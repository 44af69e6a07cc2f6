"""Entries of x that are angles, and must end on evenly spaced levels."""

from functools import partial

import torch
from torch import Tensor

from torchfsim.search.candidates import Candidates
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.stages import Steps

_ROUND = 10  # L-BFGS steps at one penalty weight


def pull_onto_levels(
    rows: Candidates, steps: int, levels: Tensor, most: int, scale: Tensor
) -> Steps:
    """Ascend the score under a growing penalty on each angle's distance from its nearest level.

    While the penalty is weak, the angles that are still free make up for those on a level.

    Args:
        rows: The candidates, whose ``x`` changes. They are not scored.
        steps: Of L-BFGS.
        levels: [D], how many each entry of x has in a full turn, or 0 if it is continuous.
        most: The largest of them.
        scale: [rows], about the score's curvature in one angle, which the penalty will outweigh.
    """
    for done in range(0, steps, _ROUND):
        weight = (scale * 0.03 * 100 ** (done / steps)).to(rows.x.dtype)
        objective = partial(_penalised, rows, weight[:, None], levels)
        ascent = Lbfgs(objective, rows.x, first=0.3 / most)
        for _ in range(min(_ROUND, steps - done)):
            ascent.step(objective)
            rows.x = ascent.x
            yield None


def _penalised(
    rows: Candidates, weight: Tensor, levels: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    (score, gradient), angles = rows.evaluate(x), levels * x
    spacing = torch.where(levels > 0, 1 / levels, 0)
    gradient = gradient - weight * spacing * angles.sin()
    return score + (weight * spacing**2 * angles.cos()).sum(1), gradient
