"""What the phase shifters add to a search, if they are discrete or must stay as they are.

A search is a list of stages, each with its ``steps`` and the number of candidates to ``keep`` for
each drop. ``rows`` are those competing designs, and the last few are the *finalists*. In *still*
steps the atoms stand still, and in *moves* they do not. ``layouts`` is their feasible set, or None
if they cannot move. The *link's parameters* set the precoder, as the users' powers do. A stage's
``penalty`` is the first and the last weight of the objective's penalty, if it has one.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchfsim.search.budget import Budget
from torchfsim.search.levels import pull_onto_levels
from torchfsim.search.sets import FeasibleSet
from torchfsim.search.stages import ProjectedAdam, QuasiNewton, Stage, Steps, StepSizes
from torchfsim.solvers.discrete import search_phases
from torchfsim.solvers.methods.joint.designs import Designs

_REFIT_STEPS = 12  # of L-BFGS, which are enough for the link's parameters alone
# These two are multiples of a budget's ``still_steps``:
_QUANTISING_ROUNDS = 4  # the least time in which the phases are pulled onto their levels
_SMOOTH_ROUNDS_OF_MOVES = 2  # after that, further moves add under 0.1 % to a smooth score
_LONG_STEPS = StepSizes(0.25, 0.1)  # Adam's steps, in radians and in wavelengths
_SHORT_STEPS = StepSizes(0.25, 0.04)
_FINE_STEPS = StepSizes(0.02, 0.002)


def _adapting(layouts: FeasibleSet | None, budget: Budget, keep: int) -> list[Stage]:
    """Return short moves that suit the atoms to phases that can no longer change."""
    if not layouts or layouts.discrete:  # the rounding would undo them
        return []
    adam = partial(ProjectedAdam, feasible_set=layouts)
    first = adam(3 * budget.moves // 4, keep, sizes=_SHORT_STEPS, penalty=(30, 1000))
    return [first, adam(budget.moves // 4, sizes=_FINE_STEPS)]


def for_held_phases(
    stages: list[Stage], layouts: FeasibleSet | None, budget: Budget
) -> list[Stage]:
    """Return the ``stages`` for held phases. A still stage then fits only the link's parameters."""
    shortened: list[Stage] = []
    for stage in stages:
        for_the_powers = QuasiNewton(_REFIT_STEPS, stage.keep, penalty=stage.penalty)
        shortened.append(stage if stage.moves_points else for_the_powers)
    return [*shortened, *_adapting(layouts, budget, keep=1), QuasiNewton(budget.still_steps)]


def for_discrete_phases(
    stages: list[Stage], layouts: FeasibleSet | None, budget: Budget, bits: int, smooth: bool
) -> list[Stage]:
    """Return the stages for continuous phases, followed by those that put them on their levels.

    The fewer the levels, the less the ranking with continuous phases says. So with one bit all
    candidates are quantised, and with two bits half of them. They share the finalists' steps.

    A ``smooth`` score has no penalty and no nulls to restore. It converges soon after the rounding,
    so from there on one finalist and a few moves are enough.
    """
    quantised = max(budget.finalists, math.ceil(budget.candidates / 2 ** (bits - 1)))
    stages = [
        replace(
            stage,
            steps=_shared_out(stage.steps, budget, quantised),
            keep=max(stage.keep, quantised),
        )
        for stage in stages
    ]
    quantising_steps = _QUANTISING_ROUNDS * budget.still_steps
    if smooth:
        moves = min(budget.moves, _SMOOTH_ROUNDS_OF_MOVES * budget.still_steps)
        budget = replace(budget, finalists=1, moves=moves)
    else:
        quantising_steps += _shared_out(budget.moves // 2, budget, quantised)
    stages.append(Quantise(quantising_steps, quantised, bits=bits, penalty=(30, 100)))
    return [*stages, *_after_quantising(layouts, budget, bits, quantised)]


def _shared_out(steps: int, budget: Budget, candidates: int) -> int:
    """Return the steps for each of so many ``candidates``, if they share the finalists' steps."""
    share = steps * budget.finalists // candidates
    return max(share, min(steps, budget.still_steps))


def _after_quantising(
    layouts: FeasibleSet | None, budget: Budget, bits: int, candidates: int
) -> list[Stage]:
    """Return the stages in which so many ``candidates`` make up for their phases' rounding."""
    finalists = budget.finalists
    stages: list[Stage] = []
    if layouts and not layouts.discrete and budget.moves:
        # A move changes the phase of an atom's wave too, after which other levels may suit.
        adam = partial(ProjectedAdam, sizes=_LONG_STEPS, feasible_set=layouts, penalty=(30, 100))
        for survivors in (max(candidates // 2, finalists), finalists):
            stages.append(SearchLevels(math.ceil(budget.passes / 2), candidates, bits=bits))
            stages.append(adam(budget.moves // 4, survivors))
    stages.append(SearchLevels(budget.passes, finalists, bits=bits))
    return [*stages, *_adapting(layouts, budget, finalists), QuasiNewton(_REFIT_STEPS // 2)]


@dataclass(frozen=True)
class Quantise(Stage):
    """Pull the phases onto their levels with a growing penalty, then lock them there."""

    bits: int = field(kw_only=True)

    def run(self, rows: Designs) -> Steps:
        levels = 2**self.bits
        levels_of_entry = torch.zeros_like(rows.x[0])  # the link's parameters have none
        levels_of_entry[: rows.shape.numel()] = levels
        yield from pull_onto_levels(rows, self.steps, levels_of_entry, levels, _curvature(rows))
        rows.lock()


def _curvature(rows: Designs) -> Tensor:
    """Return roughly the score's curvature in one phase, which the penalty must come to outweigh.

    It is the score's slope in the channel's amplitude, shared among the atoms of a layer.
    """
    atoms = rows.shape[1]
    if rows.link.objective.is_sum_rate:  # At a high SNR, that slope is about 2 for each stream.
        weights = rows.problem.for_streams(rows.problem.weights)
        return (weights.sum(1) * 2 / atoms).minimum(rows.score.abs())
    channel = rows.channel()
    _, derivative, _ = rows.link.derivatives(channel, rows.parameters)
    slope = (derivative * channel).real.flatten(1).sum(1).abs()
    return slope.maximum(0.1 * rows.score.abs()) / atoms


@dataclass(frozen=True)
class SearchLevels(Stage):
    """Passes of the discrete search over phase levels."""

    bits: int = field(kw_only=True)
    scalable = False

    def run(self, rows: Designs) -> Steps:
        layers = range(rows.shape[0])
        for _ in range(self.steps):
            phases = search_phases(rows.stack, rows.phases, self.bits, rows.layout_score, layers)
            rows.set_phases(phases)
            rows.rescore()
            yield rows.score
