"""The stages of ``maximise``. Nothing is known of the function, so L-BFGS gets many steps."""

from dataclasses import replace

from torchfsim.function_search.candidates import FunctionCandidates
from torchfsim.function_search.discrete import PullOntoLevels, TryNeighbouringLevels
from torchfsim.function_search.problem import FunctionProblem
from torchfsim.search.budget import Budget
from torchfsim.search.far_moves import Draws, far_stages
from torchfsim.search.penalties import with_tightening
from torchfsim.search.schedule import Schedule
from torchfsim.search.sets.joined import JoinedRoom
from torchfsim.search.stages import QuasiNewton, Stage, Steps

_NEGLIGIBLE = 1e-6  # of the spread of the random starts' values; a score counts as at least that
SCREENED = 4  # random starts for each candidate
MEMORY = 16  # pairs that L-BFGS keeps
_CHECK, _STALLED = 20, 1e-11  # steps, and the share of the score that they must gain to go on


def budget_for(work: int) -> Budget:
    budget, count = Budget.of(work), round(2 * work**0.55)
    counts = {"candidates": count, "contenders": -(-count // 2), "finalists": -(-count // 8)}
    return replace(budget, still_steps=round(12 * work**0.4), **counts)


def stages_for(
    problem: FunctionProblem, budget: Budget, draws: Draws, far_moves: bool
) -> list[Stage]:
    """Return rounds of Adam and L-BFGS, after each of which fewer candidates go on."""
    variables, steps, moves = problem.variables, budget.still_steps, budget.moves
    moving = Schedule(variables.feasible if variables.moves else None).moving

    def climb(count: int, keep: int, penalty: tuple[float, float] = (10, 30)) -> Stage:
        return UntilStalled(count, keep, penalty=penalty, memory=MEMORY)

    stages: list[Stage] = []
    if far_moves:
        room = JoinedRoom(variables.feasible, variables.device, variables.dtype)
        stages += far_stages(room, budget, draws)
    everyone, half, few = budget.candidates, budget.contenders, budget.finalists
    last = few if variables.discrete_entries else 1
    stages += [climb(steps // 2, half), *moving(moves // 8, everyone, budget), climb(steps, few)]
    stages += [*moving(moves // 4, few, budget), climb(2 * steps, last)]
    stages += [*moving(moves // 2, few, budget), climb(2 * steps, last)]
    if variables.discrete_entries:
        stages += [PullOntoLevels(3 * steps, few), climb(steps // 2, few)]
        stages += [TryNeighbouringLevels(1, few), climb(steps // 2, few)] * budget.passes
    if variables.moves and not variables.feasible.discrete:
        stages += [stage.with_shorter_steps() for stage in moving(moves // 4, 1, budget)]
    stages.append(climb(4 * steps, 1, (30, 100)))
    if problem.constraints:
        stages += [climb(steps + 24, 1, (weight, 3 * weight)) for weight in (100, 300, 1000)]
        stages = with_tightening(stages)
    return stages


class UntilStalled(QuasiNewton):
    """L-BFGS that skips its remaining steps once no row gains. Each check waits for the device."""

    def run(self, rows: FunctionCandidates) -> Steps:  # type: ignore[override]
        steps, before = super().run(rows), rows.score
        for done in range(1, self.steps + 1):
            yield next(steps, rows.score)
            if done % _CHECK == 0 and not rows.problem.constraints:
                size = rows.score.abs().maximum(_NEGLIGIBLE * rows.spread)
                if not (rows.score - before > _STALLED * size).any():
                    steps = iter(())
                before = rows.score
