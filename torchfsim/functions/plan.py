"""The stages of ``maximise``. Nothing is known of the function, so L-BFGS gets many steps."""

from dataclasses import dataclass, replace

import torch

from torchfsim.algebra import TURN
from torchfsim.functions.calls import Model
from torchfsim.functions.rows import Rows
from torchfsim.records import pick
from torchfsim.search.budget import Budget
from torchfsim.search.far_moves import Draws, far_stages
from torchfsim.search.levels import pull_onto_levels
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


def stages_for(model: Model, budget: Budget, draws: Draws, far_moves: bool) -> list[Stage]:
    """Return rounds of Adam and L-BFGS, after each of which fewer candidates go on."""
    variables, steps, moves = model.variables, budget.still_steps, budget.moves
    moving = Schedule(variables.feasible if variables.moves else None).moving

    def climb(count: int, keep: int, penalty: tuple[float, float] = (10, 30)) -> Stage:
        return UntilStalled(count, keep, penalty=penalty, memory=MEMORY)

    stages: list[Stage] = []
    if far_moves:
        room = JoinedRoom(variables.feasible, variables.device, variables.dtype)
        stages += far_stages(room, budget, draws)
    everyone, half, few = budget.candidates, budget.contenders, budget.finalists
    last = few if variables.discrete else 1
    stages += [climb(steps // 2, half), *moving(moves // 8, everyone, budget), climb(steps, few)]
    stages += [*moving(moves // 4, few, budget), climb(2 * steps, last)]
    stages += [*moving(moves // 2, few, budget), climb(2 * steps, last)]
    if variables.discrete:
        stages += [Quantise(3 * steps, few), climb(steps // 2, few)]
        stages += [SearchLevels(1, few), climb(steps // 2, few)] * budget.passes
    if variables.moves and not variables.feasible.discrete:
        stages += [stage.with_shorter_steps() for stage in moving(moves // 4, 1, budget)]
    stages.append(climb(4 * steps, 1, (30, 100)))
    if model.constraints:
        stages += [climb(steps + 24, 1, (weight, 3 * weight)) for weight in (100, 300, 1000)]
        stages = with_tightening(stages)
    return stages


class UntilStalled(QuasiNewton):
    """L-BFGS that skips its remaining steps once no row gains. Each check waits for the device."""

    def run(self, rows: Rows) -> Steps:  # type: ignore[override]
        steps, before = super().run(rows), rows.score
        for done in range(1, self.steps + 1):
            yield next(steps, rows.score)
            if done % _CHECK == 0 and not rows.model.constraints:
                size = rows.score.abs().maximum(_NEGLIGIBLE * rows.spread)
                if not (rows.score - before > _STALLED * size).any():
                    steps = iter(())
                before = rows.score


class Quantise(Stage):
    """Pull the discrete phases onto their levels, then lock them there."""

    def run(self, rows: Rows) -> Steps:
        variables = rows.model.variables
        # The score's curvature in one phase follows from what plain rounding would lose.
        rounded = variables.on_levels(rows.x)
        loss = (rows.score - rows.value(rounded)).abs().nan_to_num(0, 0, 0)
        scale = 2 * loss / (rows.x - rounded).square().sum(1).clamp_min(1e-12)
        yield from pull_onto_levels(
            rows, self.steps, variables.levels, variables.most_levels, scale
        )
        rows.locked, rows.checkpoint = True, None
        rows.set_x(variables.on_levels(rows.x))


@dataclass(frozen=True)
class SearchLevels(Stage):
    """Passes in which each discrete phase in turn tries the levels on both sides of its own."""

    def run(self, rows: Rows) -> Steps:
        variables, every = rows.model.variables, torch.arange(len(rows.x), device=rows.x.device)
        for _ in range(self.steps):
            for entry in variables.discrete:
                trials, step = rows.x.repeat(2, 1, 1), TURN / variables.levels[entry]
                trials[0, :, entry] += step
                trials[1, :, entry] -= step
                score, best = (
                    rows.value(trials.flatten(0, 1)).view(2, -1).nan_to_num(-torch.inf).max(0)
                )
                rows.x = pick(score > rows.score, trials[best, every], rows.x)
                rows.score = torch.fmax(score, rows.score)
            rows.lbfgs = None
            yield rows.score
