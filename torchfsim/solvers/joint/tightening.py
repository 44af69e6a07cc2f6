"""What an objective adds to a search if it has constraints, or a minimum that is smoothed.

Its smooth score is then only near the exact one, and comes nearer round by round.
"""

import torch
from torch import Tensor

from torchfsim.links.base import Link
from torchfsim.records import pick
from torchfsim.search.budget import Budget
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.search.stages import Stage, Steps, Wrapper
from torchfsim.solvers.joint.candidates import Candidates

_ROUND = 8  # steps between updates of the multipliers
_SETTLING = (30, 30, 100, 300, 1000, 3000)  # the penalty of each last round
_SETTLING_STEPS = 14


class Tightening:
    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]:
        return [Tighten(s.steps, s.keep, inner=s) if s.penalty else s for s in before]


class Tighten(Wrapper):
    """Run ``inner`` while its penalty rises."""

    def run(self, rows: Candidates) -> Steps:
        rows.tighten(self.penalty_after(0))
        for done, score in self.inner_steps(rows):
            if done % _ROUND == 0 and done + _ROUND // 2 <= self.steps:
                if self.moves_points:
                    rows.follow_points()
                rows.tighten(self.penalty_after(done))
            yield score


def best_parameters(link: Link, channel: Tensor, parameters: Tensor) -> Tensor:
    """The parameters with the best exact score that L-BFGS finds on this one ``channel``."""

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        score, _, gradient = link.derivatives(channel, x)
        return score, gradient

    def exact(x: Tensor) -> Tensor:
        return link.objective.exact(link.signals(channel, x))

    best, top = parameters, exact(parameters)
    ascent = Lbfgs(evaluate, parameters, first=0.1 * link.step_scale)
    for penalty in _SETTLING if link.tightens else _SETTLING[:2]:
        if link.tightens:
            link = link.tightened(channel, ascent.x, penalty)
            ascent.value, ascent.gradient = evaluate(ascent.x)
        for _ in range(_SETTLING_STEPS):
            ascent.step(evaluate)
        score = exact(ascent.x)
        best, top = pick(score > top, ascent.x, best), torch.fmax(score, top)
    return best
