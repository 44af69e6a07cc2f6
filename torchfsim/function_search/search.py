"""Searching given drops of a user's function with a given work, in chunks that fit the memory.

A *drop* is one instance of the data, and a *chunk* is the drops that are searched at once. Several
*candidates* compete for each drop, as the *rows* of one batch; the *work* sets their number and
their steps. A row has free reals ``x`` and the atoms' ``points``. A candidate's ``Kind`` says where
it starts, and what it holds fixed at first. *Far moves* let atoms jump anywhere in their set.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.function_search.answers import Answers, AnswerScorer
from torchfsim.function_search.candidates import FunctionCandidates
from torchfsim.function_search.kinds import Kind, holds_of, kinds_for, starts_of
from torchfsim.function_search.plan import DENSE_REALS, FunctionPlan, budget_for
from torchfsim.function_search.problem import FunctionProblem
from torchfsim.function_search.starts import Start, half_near_start
from torchfsim.halving import with_halving
from torchfsim.machine import total_memory
from torchfsim.records import pick
from torchfsim.search.climbing import ROUND
from torchfsim.search.far_moves import Draws
from torchfsim.search.schedule import search

_SCREENED = 4  # random starts for each candidate
_CPU_BYTES = 2**28  # from here on, larger chunks are no faster
_REALS_PER_ATOM = 100  # for Adam and the projection
_COPIES_OF_X = 12  # beside the memory of L-BFGS
_COPIES_OF_MATRIX = 3  # of BFGS, while some rows rest


def state_bytes(reals: int, atoms: int) -> int:
    """Return what the search keeps for a candidate with so many free ``reals`` and ``atoms``."""
    return 8 * (reals * (2 * ROUND + _COPIES_OF_X) + atoms * _REALS_PER_ATOM)


@dataclass(frozen=True)
class SearchProgress:
    """Where a search stands after a step."""

    step: int  # counted from 1
    steps: int
    score: Tensor  # the best so far, for each drop of the chunk
    drops_before: int  # that earlier chunks held
    drops: int  # in all chunks


@dataclass(frozen=True)
class FunctionSearch:
    problem: FunctionProblem
    start: Start
    seed: int
    row_bytes: int  # that the function needs for each row
    chunk: int | None = None  # drops at once; by default, as many as fit
    first: int = 0  # the index of the data's first drop, on which the random numbers depend
    varied: bool = False  # whether there are further kinds of candidates

    @property
    def memory(self) -> int:
        """The bytes that a chunk may take."""
        device = self.problem.variables.device
        if device.type == "cpu":
            return min(total_memory(device) // 8, _CPU_BYTES)
        return total_memory(device) // 2

    @property
    def rows_per_call(self) -> int:
        """The most rows that one call of the function gets."""
        call_bytes = max(self.row_bytes * self.problem.drops_per_row, 1)
        return max(self.memory // call_bytes, 1)

    def drops_that_fit(self, work: int) -> int:
        problem = self.problem
        own_data = [array[0] for array in problem.data.values() if len(array) > 1]
        data_bytes = sum(array.nbytes for array in own_data)
        atoms = sum(map(math.prod, problem.variables.feasible.shapes))
        candidate_bytes = (self.row_bytes + data_bytes) * problem.drops_per_row
        candidate_bytes += state_bytes(problem.variables.size, atoms)
        return max(self.memory // (budget_for(work).candidates * candidate_bytes), 1)

    def _chunk_size(self, work: int) -> int:
        """Return ``drops_that_fit``, or fewer if their matrices of BFGS would not."""
        variables = self.problem.variables
        if variables.size > DENSE_REALS:
            return self.drops_that_fit(work)
        matrix_bytes = _COPIES_OF_MATRIX * 8 * variables.size**2
        matrices = total_memory(variables.device) // 8 // matrix_bytes
        return min(self.drops_that_fit(work), max(matrices // budget_for(work).candidates, 1))

    def solve(
        self, drops: Tensor, work: int, far_moves: bool, observer: Callable[[SearchProgress], None]
    ) -> Answers:
        """Search the ``drops``. If the memory runs out, go on with half as many rows at once."""
        candidates = budget_for(work).candidates
        chunk = min(self.chunk or self._chunk_size(work), len(drops))
        planned_rows = chunk * candidates
        parts: list[Answers] = []
        done = 0

        def report(step: int, steps: int, score: Tensor) -> None:
            observer(SearchProgress(step, steps, score, done, len(drops)))

        def solve_next(rows: int) -> Answers:
            next_drops = drops[done : done + max(rows // candidates, 1)]
            rows_per_call = self.rows_per_call
            if rows < planned_rows:
                rows_per_call = min(rows_per_call, rows)
            return self._solve_chunk(next_drops, work, far_moves, rows_per_call, report)

        rows = planned_rows
        while done < len(drops):
            part, rows = with_halving(solve_next, rows, "a single row of the function")
            parts.append(part)
            done += len(part.score)
        return Answers.join(parts)

    def first_candidates(
        self, drops: Tensor, kinds: list[Kind], rows_per_call: int
    ) -> FunctionCandidates:
        """Return one candidate of each of the ``kinds`` for each drop.

        Each has several random starts to choose from. If the user gave a start, the first half of
        the candidates begin there instead.
        """
        variables = self.problem.variables
        count = len(kinds) * len(drops)
        x, points = variables.drawn(self.seed, "starts", self.first + drops, _SCREENED * len(kinds))
        # A layout is judged only once x suits it, so each candidate keeps the one it was given.
        points = points[:count].repeat(_SCREENED, 1, 1, 1)
        most = min(rows_per_call, count)
        few = slice(_SCREENED * len(drops))
        random_rows = FunctionCandidates(self.problem, drops, x[few], points[few], most)
        x = starts_of(kinds, x.view(_SCREENED, len(kinds), len(drops), -1), random_rows)
        x = x.flatten(0, 2)  # from [starts, candidates, drops, D]
        rows = FunctionCandidates(self.problem, drops, x, points, most)

        # The best random start tends to favour one user, which the other kinds are there to avoid.
        # So those kinds score 0 here, and take the first start with a finite value and gradient.
        is_plain = torch.tensor([kind == Kind() for kind in kinds]).to(x.device)
        score = rows.score.view(_SCREENED, len(kinds), -1).where(is_plain[:, None], 0)
        sound = rows.score.isfinite() & ~rows.lacks_gradient(x, points)
        best = score.flatten().where(sound, -torch.inf).view(_SCREENED, -1).argmax(0)
        # ``best`` [candidates·drops] is the number of each candidate's start.
        rows.select(best * len(best) + torch.arange(len(best), device=best.device))
        rows.rows_per_call = rows_per_call
        if self.start.free:
            points = rows.points[rows.layout]
            rows.x, points = half_near_start(self.problem, self.start, drops, rows.x, points)
            rows.set_points(points)
        return rows

    def _solve_chunk(
        self,
        drops: Tensor,
        work: int,
        far_moves: bool,
        rows_per_call: int,
        report: Callable[[int, int, Tensor], None],
    ) -> Answers:
        problem = self.problem
        budget = budget_for(work)
        kinds = kinds_for(problem.variables, budget.candidates, self.varied)
        rows = self.first_candidates(drops, kinds, rows_per_call)
        draws = Draws(self.seed, self.first + drops)
        holds = holds_of(kinds, problem.variables, self.seed)
        stages = FunctionPlan(problem, budget, draws, holds).stages(far_moves)
        steps = sum(stage.steps for stage in stages)
        best = _BestSoFar(rows)
        for step, score in enumerate(search(rows, stages, best.after_stage), 1):
            best.after_step(score)
            report(step, steps, best.history[-1])
        answers = Answers(
            values=problem.variables.values(best.x, best.points),
            free=problem.variables.unpack(best.x, best.points),
            score=best.score,
            spread=rows.spread,
            history=torch.stack(best.history, 1).minimum(best.score[:, None]),
            lacks_gradient=rows.lacks_gradient_around(best.x, best.points),
        )
        scorer = AnswerScorer(problem, drops, rows_per_call)
        return scorer.with_wrapped_phases(scorer.or_start(answers, self.start))


class _BestSoFar:
    """Each drop's best design at the end of any stage, and its best score after each step."""

    def __init__(self, rows: FunctionCandidates) -> None:
        self.rows = rows
        self.x, self.points, self.score = self._best_rows()
        self.history = [self.score]
        # With a penalty or before a rounding, a step's score is not that of a valid design.
        variables = rows.problem.variables
        is_discrete = variables.discrete_entries or variables.feasible.discrete
        self.steps_are_valid = not (rows.problem.constraints or is_discrete)

    def _best_rows(self) -> Sequence[Tensor]:
        """Return x, the points and the score without any penalty, of each drop's best row."""
        rows = self.rows
        x, score = rows.exact()
        by_candidate = score.where(~score.isnan(), -torch.inf).view(-1, rows.drops)
        chosen = by_candidate.argmax(0) * rows.drops + rows.drop[: rows.drops]
        return x[chosen], rows.points[rows.layout[chosen]], score[chosen]

    def after_step(self, score: Tensor | None) -> None:
        best = self.history[-1]
        if score is not None and self.steps_are_valid:
            best = torch.fmax(best, score)
        self.history.append(best)

    def after_stage(self) -> None:
        x, points, score = self._best_rows()
        better = (score > self.score) | self.score.isnan()
        self.x = pick(better, x, self.x)
        self.points = pick(better, points, self.points)
        self.score = pick(better, score, self.score)
        self.history[-1] = torch.fmax(self.history[-1], self.score)
