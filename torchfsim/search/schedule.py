"""The order of a search's stages, and running them.

Several *candidates* compete for each drop, as the *rows* of one batch. A *stage* takes some steps,
after which only each drop's ``keep`` best candidates go on. The ``Budget`` has the counts: the
*contenders* survive the first stage and the *finalists* the next. Its ``moves`` are the steps in
which the *points*, the atoms' positions, may move too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from torch import Tensor

from torchfsim.search.budget import Budget
from torchfsim.search.candidates import Candidates
from torchfsim.search.sets import FeasibleSet
from torchfsim.search.stages import ProjectedAdam, QuasiNewton, RevertIfWorse, Stage, StepSizes

# A penalty's first and last weight in a stage. A light one lets the search cross infeasible ground.
_LIGHT = (5, 8)
_FIRM = (10, 15)
_FINAL = (10, 60)


@dataclass(frozen=True)
class Schedule:
    """Successive halving: all candidates get a few steps, and ever fewer get more."""

    feasible_set: FeasibleSet | None  # None if the points stand still

    def stages(self, budget: Budget) -> list[Stage]:
        """With one finalist, still points decide. Several are ranked after some of the moves."""
        still = QuasiNewton(budget.still_steps, penalty=_FIRM, memory=budget.memory)
        stages: list[Stage] = [replace(still, keep=budget.contenders)]
        moves = budget.moves
        if budget.finalists == 1:
            stages.append(still)
        else:
            stages += self.moving(moves // 8, budget.finalists, budget)
            stages += self.moving(moves // 4, keep=1, budget=budget)
            moves -= moves // 4
        last_moves = self.moving(moves, keep=1, budget=budget)
        return [*stages, *last_moves, replace(still, penalty=_FINAL)]

    def moving(self, moves: int, keep: int, budget: Budget) -> list[Stage]:
        """Return the stages that spend that many of the budget's ``moves``."""
        if not moves:
            return []
        sizes = StepSizes.over(moves)
        feasible = self.feasible_set
        everyone = budget.candidates
        adam = ProjectedAdam(moves, keep, sizes=sizes, feasible_set=feasible, penalty=_LIGHT)
        if not (feasible and feasible.discrete):
            return [adam]
        rounded = [replace(adam, keep=everyone), *self.after_rounding(moves, budget)]
        # The first ``RevertIfWorse`` sets the checkpoint to which the second can return.
        return [RevertIfWorse(steps=1, keep=everyone), *rounded, RevertIfWorse(steps=1, keep=keep)]

    def after_rounding(self, moves: int, budget: Budget) -> list[Stage]:
        """Return the stages that make up for rounding the points onto their discrete places."""
        return [QuasiNewton(budget.still_steps, budget.candidates, penalty=_FIRM)]


def rescaled(stages: list[Stage], iterations: int) -> list[Stage]:
    """Return the same stages with ``iterations`` steps in all, in proportion.

    Stages that are not scalable keep their steps, if those sum to at most half the iterations.
    """
    fixed = [0 if stage.scalable else stage.steps for stage in stages]
    if 2 * sum(fixed) > iterations:
        fixed = [0] * len(stages)
    scalable = [stage.steps - kept for stage, kept in zip(stages, fixed, strict=True)]
    available = iterations - sum(fixed)
    # Rounding each stage's end, and not its length, keeps the total exact.
    ends = [math.ceil(end * available / sum(scalable)) for end in accumulate(scalable)]
    lengths = [end - begin for begin, end in pairwise([0, *ends])]
    return [
        replace(stage, steps=kept + length)
        for stage, kept, length in zip(stages, fixed, lengths, strict=True)
    ]


def search(
    rows: Candidates, stages: list[Stage], after_stage: Callable[[], None] | None = None
) -> Iterator[Tensor | None]:
    """Run the stages, down to one candidate for each drop.

    Args:
        rows: The candidates, which the stages change.
        stages: In the order in which they run.
        after_stage: Is called at the end of each stage, before any candidate is discarded.

    Yields:
        After each step, each drop's best score, or None if the stage does not know it.
    """
    for stage in stages:
        for score in stage.run(rows):
            yield None if score is None else score.view(-1, rows.drops).amax(0)
        if after_stage:
            after_stage()
        rows.keep(stage.keep)
    rows.keep(1)
