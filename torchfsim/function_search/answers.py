"""From the end of a search to the values that a user gets, scored exactly as they are returned.

B counts the *drops*, the instances of the user's data, and T the search's steps. The search works
on unconstrained *free* numbers, which each variable's set maps to the *values* that the user sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.function_search.problem import FunctionProblem, in_calls
from torchfsim.function_search.starts import Start
from torchfsim.function_search.variables import Arrays
from torchfsim.records import broadcast, pick
from torchfsim.search.units import UNMET
from torchfsim.sets import Phases

# Wrapping a phase may change the score by its rounding, which is at most that of single precision:
_SHARE_OF_SCORE = 1e-4
_SHARE_OF_SPREAD = 1e-9  # for a score that tends to 0


@dataclass(frozen=True)
class Answers:
    """The best design of each drop."""

    values: Arrays  # by variable
    free: Arrays  # by variable: the free numbers behind those values
    score: Tensor  # [B], the function's value, or at most ``UNMET`` if a constraint is broken
    spread: Tensor  # [B], the function's mean absolute deviation over the random starts
    history: Tensor  # [B, T + 1], the best score after each step
    lacks_gradient: Tensor  # [B], whether the search had no finite gradient to follow

    @staticmethod
    def join(parts: Sequence["Answers"]) -> "Answers":
        def by_name(tables: list[Arrays]) -> Arrays:
            return {name: torch.cat([table[name] for table in tables]) for name in tables[0]}

        return Answers(
            values=by_name([part.values for part in parts]),
            free=by_name([part.free for part in parts]),
            score=torch.cat([part.score for part in parts]),
            spread=torch.cat([part.spread for part in parts]),
            history=torch.cat([part.history for part in parts]),
            lacks_gradient=torch.cat([part.lacks_gradient for part in parts]),
        )


@dataclass(frozen=True)
class AnswerScorer:
    """Scores alternatives to the answers for the indices ``drops``, and takes those that suit."""

    problem: FunctionProblem
    drops: Tensor
    rows_per_call: int

    def score(self, values: Arrays) -> Tensor:
        """Return the function's value [B], or NaN where a constraint is broken."""
        count = len(self.drops)
        # [B, copies, ...]: there is one copy, unless a shared variable is being fitted.
        by_row = {name: value.unflatten(0, (count, -1)) for name, value in values.items()}

        def compute(rows: Tensor) -> list[Tensor]:
            own = {name: copies[rows].flatten(0, 1) for name, copies in by_row.items()}
            data = self.problem.data_of(self.drops[rows])
            value, constraints = self.problem.outputs(own, data, len(rows))
            return [value.where((constraints >= 0).all(1) & value.isfinite(), torch.nan)]

        failed = [self.drops.new_full((1,), torch.nan, dtype=torch.float64)]
        every = torch.arange(count, device=self.drops.device)
        return in_calls(compute, every, self.rows_per_call, failed)[0]

    def or_start(self, answers: Answers, start: Start) -> Answers:
        """Take the user's start as the answer where it is feasible and better.

        The search saw the start only as free numbers, whose rounding can break a constraint.
        """
        if not start.values:
            return answers
        values = dict(answers.values)
        for name, given in start.of_rows(self.problem, self.drops).values.items():
            values[name] = given.where(given.isfinite(), values[name])
        score = self.score(values)
        better = score > answers.score.nan_to_num(-torch.inf)
        history = pick(better, score[:, None], answers.history)
        return _taking(replace(answers, history=history), better, values, score)

    def with_wrapped_phases(self, answers: Answers) -> Answers:
        """Wrap phases into [0, 2π), unless that changes the value or breaks a constraint."""
        tolerance = _SHARE_OF_SCORE * answers.score.abs() + _SHARE_OF_SPREAD * answers.spread
        for name, each in self.problem.variables.sets.items():
            if isinstance(each, Phases):
                values = answers.values | {name: answers.values[name] % TURN}
                solved = answers.score > UNMET
                score = self.score(values).where(solved, answers.score)
                unchanged = (score - answers.score).abs() <= tolerance
                answers = _taking(answers, unchanged, values, score)
        return answers


def _taking(answers: Answers, chosen: Tensor, values: Arrays, score: Tensor) -> Answers:
    """Return the ``answers``, with those ``values`` and their ``score`` in the ``chosen`` drops."""
    values = {
        name: pick(broadcast(chosen, len(value)), value, answers.values[name])
        for name, value in values.items()
    }
    score = score.where(chosen, answers.score)
    earlier = answers.history[:, :-1].minimum(score[:, None])
    history = torch.cat([earlier, score[:, None]], 1)
    return replace(answers, values=values, score=score, history=history)
