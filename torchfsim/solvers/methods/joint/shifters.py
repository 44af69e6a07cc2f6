"""What the phase shifters add to a search, if they are discrete or must stay as they are."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch

from torchfsim.search.budget import Budget
from torchfsim.search.levels import pull_onto_levels
from torchfsim.search.sets import FeasibleSet
from torchfsim.search.stages import ProjectedAdam, QuasiNewton, Stage, Steps, StepSizes
from torchfsim.solvers.discrete import search_phases
from torchfsim.solvers.methods.joint.designs import Designs

_REFIT = 12  # L-BFGS steps that are enough for the link's parameters alone
_LONG, _SHORT, _FINE = StepSizes(0.25, 0.1), StepSizes(0.25, 0.04), StepSizes(0.02, 0.002)


def _adapting(layouts: FeasibleSet | None, budget: Budget, keep: int) -> list[Stage]:
    """Return short moves that suit the atoms to phases that can no longer change."""
    if not layouts or layouts.discrete:  # the rounding would undo them
        return []
    adam = partial(ProjectedAdam, feasible_set=layouts)
    first = adam(3 * budget.moves // 4, keep, sizes=_SHORT, penalty=(30, 1000))
    return [first, adam(budget.moves // 4, sizes=_FINE)]


def for_held_phases(
    stages: list[Stage], layouts: FeasibleSet | None, budget: Budget
) -> list[Stage]:
    brief = [
        s if s.moves_points else QuasiNewton(_REFIT, s.keep, penalty=s.penalty) for s in stages
    ]
    return [*brief, *_adapting(layouts, budget, 1), QuasiNewton(budget.still_steps)]


def for_discrete_phases(
    stages: list[Stage], layouts: FeasibleSet | None, budget: Budget, bits: int
) -> list[Stage]:
    """Return the stages for continuous phases, followed by those that put them on their levels.

    The fewer the levels, the less the continuous ranking says. So all candidates are quantised with
    one bit and half with two, and they share the steps of the finalists.
    """
    keep = budget.finalists
    wide = max(keep, -(-budget.candidates // 2 ** (bits - 1)))

    def shared(steps: int) -> int:
        return max(steps * keep // wide, min(steps, budget.still_steps))

    stages = [replace(s, steps=shared(s.steps), keep=max(s.keep, wide)) for s in stages]
    steps = 6 * budget.still_steps + shared(budget.moves // 2)
    stages.append(Quantise(steps, wide, bits=bits, penalty=(30, 100)))
    if layouts and not layouts.discrete and budget.moves:
        # A move changes the phase of an atom's wave too, after which other levels may suit.
        adam = ProjectedAdam(
            budget.moves // 4, sizes=_LONG, feasible_set=layouts, penalty=(30, 100)
        )
        for survivors in (max(wide // 2, keep), keep):
            levels = SearchLevels(-(-budget.passes // 2), wide, bits=bits)
            stages += [levels, replace(adam, keep=survivors)]
    levels = SearchLevels(budget.passes, keep, bits=bits)
    return [*stages, levels, *_adapting(layouts, budget, keep), QuasiNewton(_REFIT // 2)]


@dataclass(frozen=True)
class Quantise(Stage):
    """Pull the phases onto their levels with a growing penalty, then lock them there."""

    bits: int = field(kw_only=True)

    def run(self, rows: Designs) -> Steps:
        levels, steps = 2**self.bits, self.steps
        # Roughly the score's curvature in one phase, which the penalty must come to outweigh.
        channel = rows.channel()
        growth = (
            (rows.link.derivatives(channel, rows.parameters)[1] * channel)
            .real.flatten(1)
            .sum(1)
            .abs()
        )
        scale = growth.maximum(0.1 * rows.score.abs()) / rows.shape[1]
        if rows.link.objective.is_sum_rate:
            scale = (
                rows.problem.for_streams(rows.problem.weights).sum(1) * 2 / rows.shape[1]
            ).minimum(rows.score.abs())
        each = torch.zeros_like(rows.x[0])
        each[: rows.shape.numel()] = levels
        yield from pull_onto_levels(rows, steps, each, levels, scale)
        rows.lock()


@dataclass(frozen=True)
class SearchLevels(Stage):
    """Passes of the discrete search over phase levels."""

    bits: int = field(kw_only=True)
    scalable = False

    def run(self, rows: Designs) -> Steps:
        bits, layers = self.bits, range(rows.shape[0])
        for _ in range(self.steps):
            phases = search_phases(
                rows.stack, rows.phases, bits, lambda h: rows.layout_mean(rows.score_of(h)), layers
            )
            rows.set_phases(phases)
            rows.rescore()
            yield rows.score
