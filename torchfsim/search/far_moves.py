"""Stages that move points to anywhere in their set, beyond the peak that a gradient leads to.

*Points* are the atoms' positions, and a *layout* [L, N, 3] is all points of one design. A *row* is
one candidate design for one drop. Its other unknowns, such as phases, are x. A *pass* gives every
point one turn to move, and the places that are *open* to it are those that the others leave free.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.randomness import uniform
from torchfsim.records import pick
from torchfsim.search.budget import Budget
from torchfsim.search.candidates import Candidates
from torchfsim.search.redrawing import Parts, Redrawn, RedrawParts
from torchfsim.search.sets.joined import JoinedOpenPlaces
from torchfsim.search.sets.open_places import OpenPlaces
from torchfsim.search.stages import ProjectedAdam, QuasiNewton, Stage, Steps, StepSizes

PLACES = 16  # that each point tries in one pass
_LAYOUTS = 4  # whole layouts that are tried in a round
_PASSES = 2  # over the single points, after those layouts
_REDRAWN_SHARE = 0.6  # of a layout's points, in every round but the first
_FIT_STEPS = 4  # of L-BFGS after a move
_ADAM_STEPS = 12  # after a round
_SHORT_STEPS = StepSizes(x=0.1, points=0.08, momentum=0.7, warm_up=1)
# Multiples of these, modulo 1, cover x and z more evenly than random numbers (the R2 sequence).
_IRRATIONAL = (0.7548776662, 0.6180339887, 0.5698402910)


@dataclass(frozen=True, eq=False)
class Draws:
    """Random numbers that depend only on the ``seed`` and on each drop's ``index`` [B]."""

    seed: int
    index: Tensor

    def like_points(self, rows: Candidates, stream: str) -> Tensor:
        """Return U(0, 1) for each coordinate of each row's points."""
        shape = len(rows.x) // rows.drops, *rows.points.shape[1:]
        numbers = uniform(self.seed, f"far moves/{stream}", self.index, *shape)
        return numbers.transpose(0, 1).flatten(0, 1).to(rows.points.dtype)


def far_stages(
    open_places: OpenPlaces | JoinedOpenPlaces, budget: Budget, draws: Draws
) -> list[Stage]:
    """Return the stages that go before a local search. All candidates go on from them.

    Each round tries whole layouts, and then other places for single points.
    """
    everyone = budget.candidates
    groups = sum(map(len, open_places.groups))
    # With few points a pass is cheap, and soon ends in a local optimum.
    passes = max(round(4 * budget.work**0.6 / groups**0.5), 1)
    fit = QuasiNewton(_FIT_STEPS, everyone, memory=_FIT_STEPS)
    atoms = SinglePoints(open_places, draws)
    stages: list[Stage] = [QuasiNewton(budget.still_steps, everyone, penalty=(10, 15))]
    for done in range(0, passes, _PASSES):
        stages += [
            RedrawLayouts(
                _LAYOUTS,
                everyone,
                open_places=open_places,
                draws=draws,
                fit=fit,
                passes_before=done,
            ),
            RedrawParts(min(_PASSES, passes), everyone, parts=atoms, fit=fit, passes_before=done),
        ]
        if done + _PASSES < passes:
            # The next round ranks the candidates, so each must have reached its nearest peak.
            stages.append(
                ProjectedAdam(
                    _ADAM_STEPS, everyone, sizes=_SHORT_STEPS, feasible_set=open_places.layouts
                )
            )
    return stages


@dataclass(frozen=True)
class RedrawLayouts(Stage):
    """In each step, every row tries another layout, and keeps it if it is better.

    The steps take turns to redraw points and to shift the layout as a whole. In the first step,
    the worse half of the candidates accept the new layout even if it is worse. In every round but
    the first, that half is replaced beforehand by copies of the better half.
    """

    open_places: OpenPlaces | JoinedOpenPlaces = field(kw_only=True)
    draws: Draws = field(kw_only=True)
    fit: Stage = field(kw_only=True)  # adapts x to the moved points
    passes_before: int = field(kw_only=True)  # over the single points, in earlier rounds
    scalable = False

    @property
    def moves_points(self) -> bool:
        return True

    def run(self, rows: Candidates) -> Steps:
        candidates = len(rows.x) // rows.drops
        better_half = math.ceil(candidates / 2) * rows.drops  # the number of its rows
        every = torch.arange(len(rows.x), device=rows.x.device)
        ranked = rows.best_rows(candidates)
        is_first_round = self.passes_before == 0
        rows.select(ranked if is_first_round else ranked[every % better_half])
        origin = rows.points[rows.layout]
        for step in range(self.steps):
            x = rows.x
            points = rows.points[rows.layout]
            score = rows.score
            stream = f"layouts/{self.passes_before}/{step}"
            numbers = self.draws.like_points(rows, stream)
            if step % 2:
                rows.set_points(self.open_places.shifted(points, numbers))
            else:
                share = 1.0 if is_first_round else _REDRAWN_SHARE
                chosen = self.draws.like_points(rows, f"{stream}/which")[..., :1] < share
                rows.set_points(self.open_places.redrawn(origin, numbers, chosen))
            self.fit.finish(rows)
            taken = rows.score > score
            if step == 0:
                taken |= every >= better_half
            rows.x = pick(taken, rows.x, x)
            rows.set_points(pick(taken, rows.points, points))
            yield rows.score


@dataclass(frozen=True)
class SinglePoints(Parts):
    """Each point in turn stays, or goes to the best of ``PLACES`` places that are open to it."""

    open_places: OpenPlaces | JoinedOpenPlaces
    draws: Draws
    are_points = True

    def redrawn(self, rows: Candidates, number: int) -> Iterator[Redrawn]:
        """Yield the rows after the points of each layer have moved."""
        offsets = self.draws.like_points(rows, "places")
        terms = range(number * PLACES, (number + 1) * PLACES)
        sequence = offsets.new_tensor([[n * a % 1 for a in _IRRATIONAL] for n in terms])
        for layer, groups in enumerate(self.open_places.groups):
            if groups:
                numbers = (offsets[:, layer] + sequence[:, None, None]) % 1  # [PLACES, rows, N, 3]
                yield self._moved(rows, layer, numbers)

    def _moved(self, rows: Candidates, layer: int, numbers: Tensor) -> Redrawn:
        """Move the points of one layer. Its trials are large, and are freed before the next's."""
        points = rows.points[rows.layout]
        places = self.open_places.places(points, layer, numbers)
        trials = rows.trials(layer, torch.cat([points[None, :, layer], places]))
        for group in self.open_places.groups[layer]:
            allowed = self.open_places.allows(trials.points, layer, group, trials.places)
            trials.move(group, allowed)
        return Redrawn(trials.x, trials.points, may_be_worse=not trials.exact)
