"""The stages that search a user's function, and how many steps and candidates each gets.

*Candidates* are designs that compete for one drop, as the *rows* of a batch. All get a few steps.
The best half, the *contenders*, get more, then the best eighth, the *finalists*, and at last one
*answer*. Some candidates begin with ``holds``: variables or powers that they keep fixed at first.

A ``Climb`` is rounds of BFGS or L-BFGS. A row that has converged leaves it early, so its steps are
only an upper limit. ``Budget.moves`` counts the steps in which atoms move too, and *far moves* let
atoms jump anywhere in their set. The *work* is the one number that scales all these counts.
"""

import math
from dataclasses import dataclass, replace

from torchfsim.function_search.discrete import PullOntoLevels, TryNeighbouringLevels
from torchfsim.function_search.parts import redrawing_stages
from torchfsim.function_search.problem import FunctionProblem
from torchfsim.search.budget import Budget
from torchfsim.search.climbing import ROUND, Climb, whole_rounds
from torchfsim.search.far_moves import Draws, far_stages
from torchfsim.search.holding import Holds
from torchfsim.search.penalties import with_tightening
from torchfsim.search.schedule import Schedule
from torchfsim.search.sets.joined import JoinedOpenPlaces
from torchfsim.search.stages import ProjectedAdam, Stage, StepSizes

DENSE_REALS = 400  # above this, the matrix of BFGS costs far more than a usual function

# What a round must gain for its row to go on, as a share of the score: while there are many
# candidates to rank, for the finalists, and for the answer.
_RANKING_GAIN = 1e-4
_FINALIST_GAIN = 1e-6
_ANSWER_GAIN = 1e-11

# Weights of the penalty. A light one lets the search cross infeasible ground, and heavy ones
# bring the answer close to its constraints.
_LIGHT_WEIGHT = 10
_ANSWER_WEIGHT = 30
_HEAVY_WEIGHTS = (100, 500, 3000)
_LEAST_HEAVY_STEPS = 24

_MOST_OPENING_STEPS = 64  # beyond these, more candidates gain more than longer openings do
_LONG_ADAM = StepSizes(x=0.6, points=0, momentum=0.9)
_SHORT_ADAM = StepSizes(x=0.25, points=0, momentum=0.9)


def budget_for(work: int) -> Budget:
    """No good start is known, so there are more candidates and steps than in method ``joint``."""
    candidates = round(2 * work**0.55)
    return replace(
        Budget.of(work),
        candidates=candidates,
        contenders=math.ceil(candidates / 2),
        finalists=math.ceil(candidates / 8),
        still_steps=round(12 * work**0.4),
    )


@dataclass(frozen=True)
class FunctionPlan:
    problem: FunctionProblem
    budget: Budget
    draws: Draws
    holds: Holds | None

    def stages(self, far_moves: bool) -> list[Stage]:
        variables = self.problem.variables
        stages: list[Stage] = []
        if far_moves:
            open_places = JoinedOpenPlaces(variables.feasible, variables.device, variables.dtype)
            stages += far_stages(open_places, self.budget, self.draws)
        stages += self._opening()
        stages += redrawing_stages(variables, self.budget, self.draws)
        stages += self._finalists()
        if variables.discrete_entries:
            stages += self._onto_levels()
        stages += self._answer()
        return with_tightening(stages) if self.problem.constraints else stages

    @property
    def _is_small(self) -> bool:
        """Whether there are so few free reals that BFGS's dense matrix is affordable."""
        return self.problem.variables.size <= DENSE_REALS

    @property
    def _suits_adam(self) -> bool:
        """Whether Adam takes over some steps of L-BFGS, as it does anyway where atoms move.

        It steps across shallow local optima, and across the kinks of a minimum of many terms.
        """
        return not (self._is_small or self.problem.variables.moves or self.problem.constraints)

    @property
    def _is_coupled(self) -> bool:
        """Whether candidates hold whole variables or powers, in a problem that suits BFGS."""
        holds_powers = self.holds is not None and len(self.holds.norms) > 0
        return self._is_small and (len(self.problem.variables.sets) > 1 or holds_powers)

    def _climb(
        self, steps: float, keep: int, least_gain: float, weight: float = _LIGHT_WEIGHT
    ) -> Climb:
        return Climb(
            whole_rounds(steps), keep, dense=self._is_small, least_gain=least_gain, weight=weight
        )

    def _moving(self, moves: int, keep: int) -> list[Stage]:
        """Return the stages that move the atoms, if any can move."""
        variables = self.problem.variables
        if not variables.moves:
            return []
        return Schedule(variables.feasible).moving(moves, keep, self.budget)

    def _opening(self) -> list[Stage]:
        """Return the stages from all candidates down to the finalists.

        A candidate that holds something is ranked only once it has been free for a while.
        """
        budget = self.budget
        if self._is_coupled:
            steps: float = min(budget.still_steps, _MOST_OPENING_STEPS)
            held_steps = 4 * steps  # A user who is given up early comes back only slowly.
            free_steps = steps
            contender_steps = 1.5 * steps
        else:
            held_steps = budget.still_steps / 4 if self.holds else 0
            free_steps = budget.still_steps / 2 - held_steps
            contender_steps = budget.still_steps
        # With this many rows, the matrices of BFGS pay only on a narrow ridge.
        dense = self._is_coupled or (self._is_small and self.problem.constraints is not None)
        stages: list[Stage] = []
        if self.holds:
            held = self._climb(held_steps, budget.candidates, _RANKING_GAIN)
            stages.append(replace(held, holds=self.holds, dense=dense))
        free = self._climb(free_steps, budget.contenders, _RANKING_GAIN)
        stages.append(replace(free, dense=dense))
        stages += self._moving(budget.moves // 8, budget.contenders)
        if self._suits_adam:
            stages.append(ProjectedAdam(budget.still_steps, budget.contenders, sizes=_LONG_ADAM))
            contender_steps = ROUND
        contending = self._climb(contender_steps, budget.finalists, _RANKING_GAIN)
        return [*stages, replace(contending, dense=dense)]

    def _finalists(self) -> list[Stage]:
        """Return the stages down to one candidate. With discrete phases, all finalists go on."""
        budget = self.budget
        steps = budget.still_steps
        discrete = bool(self.problem.variables.discrete_entries)
        better_third = budget.finalists if discrete else math.ceil(budget.finalists / 3)
        last = budget.finalists if discrete else 1
        # A ridge, or a descent through many decades, takes far more steps than a round peak.
        further_steps = 2 * steps
        if self._is_coupled or self.problem.constraints:
            further_steps = 8 * steps
        return [
            *self._moving(budget.moves // 4, budget.finalists),
            self._climb(2 * steps, better_third, _FINALIST_GAIN),
            *self._moving(budget.moves // 2, better_third),
            self._climb(further_steps, last, _FINALIST_GAIN),
        ]

    def _onto_levels(self) -> list[Stage]:
        budget = self.budget
        fit = self._climb(budget.still_steps / 2, budget.finalists, _RANKING_GAIN)
        stages = [PullOntoLevels(3 * budget.still_steps, budget.finalists), fit]
        return stages + [TryNeighbouringLevels(1, budget.finalists), fit] * budget.passes

    def _answer(self) -> list[Stage]:
        """Return the stages that converge the last candidate, and meet its constraints closely."""
        variables = self.problem.variables
        steps = self.budget.still_steps
        stages: list[Stage] = []
        if not variables.feasible.discrete:
            moving = self._moving(self.budget.moves // 4, keep=1)
            stages += [stage.with_shorter_steps() for stage in moving]
        if self._suits_adam:
            stages.append(ProjectedAdam(4 * steps, keep=1, sizes=_SHORT_ADAM))
        stages.append(
            self._climb(4 * steps, keep=1, least_gain=_ANSWER_GAIN, weight=_ANSWER_WEIGHT)
        )
        if self.problem.constraints:
            heavy_steps = steps + _LEAST_HEAVY_STEPS
            stages += [
                self._climb(heavy_steps, keep=1, least_gain=_ANSWER_GAIN, weight=weight)
                for weight in _HEAVY_WEIGHTS
            ]
        return stages
