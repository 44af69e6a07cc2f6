"""Searching all drops of a ``Model``, with a measured work and in chunks that fit the memory."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.errors import RunError, is_out_of_memory
from torchfsim.functions.calls import Model
from torchfsim.functions.plan import MEMORY, SCREENED, budget_for, stages_for
from torchfsim.functions.rows import Rows
from torchfsim.functions.variables import Values
from torchfsim.machine import total_memory
from torchfsim.records import Batch, join, pick
from torchfsim.search.budget import EFFORTS
from torchfsim.search.effort import Calibration, measure_work
from torchfsim.search.far_moves import Draws
from torchfsim.search.units import Unit

SAMPLE = 16  # drops on which the work is measured
_REFERENCE = {"quick": 32, "normal": 128, "thorough": 256}  # the least work of the longer search
_CPU_BYTES = 2**28  # from here on, larger chunks are no faster
_ROUNDING = 1e-12  # of the random starts' spread; a smaller value counts as 0 in the search gap

Observer = Callable[[str, int, int, Tensor, tuple[float, float]], None]  # as ``Watcher.step``


@dataclass(frozen=True, eq=False)
class Found(Batch):
    """The best design of each drop."""

    x: Tensor
    points: Tensor
    score: Tensor  # [B], exact
    spread: Tensor  # [B], of the values of random starts
    history: Tensor  # [B, T + 1]


@dataclass
class Solver:
    model: Model
    start: Values  # [B or 1, ...]
    seed: int
    row_bytes: int  # that the function needs for each row
    observer: Observer
    chunk: int | None = None
    _searched: dict[tuple[int, bool], tuple[Tensor, Found]] = field(
        default_factory=dict, init=False
    )

    @property
    def memory(self) -> int:
        device = self.model.variables.device
        return (
            total_memory(device) // 2
            if device.type != "cpu"
            else min(total_memory(device) // 8, _CPU_BYTES)
        )

    @property
    def batch(self) -> int:
        """The most rows that one call of the function gets."""
        return max(self.memory // max(self.row_bytes * self.model.together, 1), 1)

    def drops_that_fit(self, work: int) -> int:
        model = self.model
        data = sum(x[0].numel() * x.element_size() for x in model.data.values() if len(x) > 1)
        atoms = sum(layers * count for layers, count in model.variables.feasible.shapes)
        state = 8 * (len(model.variables.levels) * (2 * MEMORY + 12) + 100 * atoms)
        row = (self.row_bytes + data) * model.together + state
        return max(self.memory // (budget_for(work).candidates * row), 1)

    def at_effort(
        self, drops: Tensor, effort: str, work: int | None, name: str
    ) -> tuple[Found, int, Calibration | None]:
        """Solve with that ``work``, or else with the one that is measured. Return that too."""
        measured = None if work else self._calibrate(drops[:SAMPLE], effort)
        work = work or (measured.work if measured else EFFORTS[effort].least_work)
        return self.solve(drops, work, bool(measured and measured.far_moves), name), work, measured

    def _calibrate(self, sample: Tensor, effort: str) -> Calibration | None:
        variables, wanted = self.model.variables, EFFORTS[effort]
        far_moves = variables.moves and all(variables.copies[n] == 1 for n in variables.layouts)

        def score_at(work: int, far: bool, count: int | None) -> Tensor:
            name = (
                f"measuring/work_{work}" + "_far_moves" * far + f"_on_{count}_drops" * bool(count)
            )
            self._searched.pop((work, far), None)
            found = self.solve(sample[:count], work, far, name)
            self._searched[work, far] = sample[:count], found
            return found.score.masked_fill(found.score.abs() < _ROUNDING * found.spread, 0)

        works = wanted.least_work, wanted.most_work
        return measure_work(
            score_at, Unit(), wanted.tolerance, works, _REFERENCE[effort], None, far_moves
        )

    def solve(self, drops: Tensor, work: int, far_moves: bool, name: str) -> Found:
        """Return the result for ``drops``. Those that were searched to measure are not again."""
        size, parts = self.chunk or self.drops_that_fit(work), []
        if (work, far_moves) in self._searched:
            sample, found = self._searched[work, far_moves]
            drops, parts = drops[len(sample) :], [found]
        batch, total = self.batch, len(drops)
        while len(drops):
            try:
                share = (total - len(drops)) / total, min(size, len(drops)) / total
                parts.append(self._search(drops[:size], work, far_moves, batch, name, share))
                drops = drops[size:]
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if batch == 1:
                    raise RunError("the function ran out of memory on a single row") from None
                size = min(size, len(drops))
                batch = max(min(batch, size * budget_for(work).candidates) // 2, 1)
                size = max(size // 2, 1)
        return join(parts)

    def _starts(self, drops: Tensor, count: int, batch: int) -> Rows:
        """Return the best ``count`` of many random starts. Those from the user come first."""
        variables = self.model.variables
        x, points = variables.drawn(self.seed, "starts", drops, SCREENED * count)
        # A layout is judged only once x suits it, so each candidate keeps the one it was given.
        points = points[: count * len(drops)].repeat(SCREENED, 1, 1, 1)
        rows = Rows(self.model, drops, x, points, min(batch, count * len(drops)))
        best = rows.score.nan_to_num(-torch.inf).view(SCREENED, -1).argmax(0)
        rows.select(best * len(best) + torch.arange(len(best), device=best.device))
        rows.batch = batch
        if self.start:
            whole = self.model.together > 1
            start = {k: x if whole or len(x) == 1 else x[drops] for k, x in self.start.items()}
            x, points, size = rows.x.clone(), rows.points[rows.layout], len(drops)
            for number in range(-(-count // 2)):
                own = slice(number * size, (number + 1) * size)
                given, points[own] = variables.given(start, x[own], points[own])
                # At the end of an interval there is no gradient, so the others start nearby.
                x[own] = given + 0.05 * number**0.5 * x[own].sin()
            rows.x = x
            rows.set_points(points)
        return rows

    def _search(
        self,
        drops: Tensor,
        work: int,
        far_moves: bool,
        batch: int,
        name: str,
        share: tuple[float, float],
    ) -> Found:
        model, variables, budget = self.model, self.model.variables, budget_for(work)
        rows = self._starts(drops, budget.candidates, batch)
        stages = stages_for(model, budget, Draws(self.seed, drops), far_moves)
        steps, (x, points, score) = sum(stage.steps for stage in stages), _best(rows, None)
        # Otherwise a step's score is not that of a valid design, and only a stage's end counts.
        valid = not (model.constraints or variables.discrete or variables.feasible.discrete)
        history = [score]
        for stage in stages:
            for scores in stage.run(rows):
                if valid and scores is not None:
                    history.append(scores.nan_to_num(-torch.inf).view(-1, len(drops)).amax(0))
                else:
                    history.append(score)
                history[-1] = torch.fmax(history[-2], history[-1])
                self.observer(name, len(history) - 1, steps, history[-1], share)
            x, points, score = _best(rows, (x, points, score))
            history[-1] = torch.fmax(history[-1], score)
            rows.keep(stage.keep)
        table = torch.stack(history, 1).minimum(score[:, None])
        return Found(x, points, score, rows.spread[: len(drops)], table)


def _best(rows: Rows, before: tuple[Tensor, ...] | None) -> tuple[Tensor, ...]:
    """Return each drop's x, points and exact score, of its best row or else of ``before``."""
    x, score = rows.exact()
    chosen = score.nan_to_num(-torch.inf, neginf=-torch.inf).view(-1, rows.drops).argmax(0)
    chosen = chosen * rows.drops + rows.drop[: rows.drops]
    now = x[chosen], rows.points[rows.layout[chosen]], score[chosen]
    if before is None:
        return now
    better = (now[2] > before[2]) | before[2].isnan()
    return tuple(pick(better, new, old) for new, old in zip(now, before, strict=True))
