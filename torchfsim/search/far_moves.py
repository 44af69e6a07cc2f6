"""Stages that move points to anywhere in their set, beyond the peak that a gradient leads to."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfsim.randomness import uniform
from torchfsim.records import pick
from torchfsim.search.budget import Budget
from torchfsim.search.candidates import Candidates
from torchfsim.search.sets.joined import JoinedRoom
from torchfsim.search.sets.room import Room
from torchfsim.search.stages import ProjectedAdam, QuasiNewton, Stage, Steps, StepSizes

PLACES = 16  # that each point tries in one pass
_LAYOUTS, _PASSES = 4, 2  # in one round: whole layouts that are tried, and passes after them
_REDRAWN = 0.6  # the share of its points that a later round redraws in a layout
_FIT, _CLIMB = 4, 12  # steps of L-BFGS after a move, and of Adam after a round
_SHORT_STEPS = StepSizes(0.1, 0.08, 0.7, 1)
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


def far_stages(room: Room | JoinedRoom, budget: Budget, draws: Draws) -> list[Stage]:
    """Return the stages that go before a local search. All candidates go on from them."""
    count, groups = budget.candidates, sum(map(len, room.groups))
    # With few points a pass is cheap, and soon ends in a local optimum.
    passes = max(round(4 * budget.work**0.6 / groups**0.5), 1)
    fit = QuasiNewton(_FIT, count, memory=_FIT)
    # Candidates are ranked after it, so each must have climbed its nearest peak.
    climb = ProjectedAdam(_CLIMB, count, sizes=_SHORT_STEPS, feasible_set=room.layouts)
    stages: list[Stage] = [QuasiNewton(budget.still_steps, count, penalty=(10, 15))]
    for done in range(0, passes, _PASSES):
        moving: dict[str, Any] = {"room": room, "draws": draws, "passes_before": done}
        stages.append(RedrawLayouts(_LAYOUTS, count, fit=fit, **moving))
        stages.append(MovePoints(min(_PASSES, passes), count, fit=fit, **moving))
        stages += [climb] * (done + _PASSES < passes)
    return stages


@dataclass(frozen=True)
class FarMove(Stage):
    room: Room | JoinedRoom = field(kw_only=True)
    draws: Draws = field(kw_only=True)
    fit: Stage = field(kw_only=True)  # adapts x to the moved points
    passes_before: int = field(kw_only=True)
    scalable = False

    @property
    def moves_points(self) -> bool:
        return True


class RedrawLayouts(FarMove):
    """In each step, every row tries another layout, and keeps it if it is better.

    The steps take turns to redraw points and to shift the layout as a whole. In the first, the
    worse half of the candidates leave their layouts even for worse ones. After the first round,
    they start from copies of the better half.
    """

    def run(self, rows: Candidates) -> Steps:
        count, every = len(rows.x) // rows.drops, torch.arange(len(rows.x), device=rows.x.device)
        staying, ranked = -(-count // 2) * rows.drops, rows.best_rows(count)
        rows.select(ranked[every % staying] if self.passes_before else ranked)
        origin, share = rows.points[rows.layout], _REDRAWN if self.passes_before else 1.0
        for step in range(self.steps):
            x, points, score = rows.x, rows.points[rows.layout], rows.score
            stream = f"layouts/{self.passes_before}/{step}"
            numbers = self.draws.like_points(rows, stream)
            if step % 2:
                rows.set_points(self.room.shifted(points, numbers))
            else:
                chosen = self.draws.like_points(rows, f"{stream}/which")[..., :1] < share
                rows.set_points(self.room.redrawn(origin, numbers, chosen))
            self.fit.finish(rows)
            better = (rows.score > score) | ((every >= staying) & (step == 0))
            rows.x = pick(better, rows.x, x)
            rows.set_points(pick(better, rows.points, points))
            yield rows.score


class MovePoints(FarMove):
    """In each step, every point in turn goes to the best of ``PLACES`` places in its room."""

    def run(self, rows: Candidates) -> Steps:
        offsets = self.draws.like_points(rows, "places")
        for done in range(self.passes_before, self.passes_before + self.steps):
            terms = range(done * PLACES, (done + 1) * PLACES)
            multiples = offsets.new_tensor([[n * a % 1 for a in _IRRATIONAL] for n in terms])
            for layer, groups in enumerate(self.room.groups):
                if groups:
                    numbers = (offsets[:, layer] + multiples[:, None, None]) % 1
                    places = self.room.places(rows.points[rows.layout], layer, numbers)
                    self._in_turn(rows, layer, places)
            self.fit.finish(rows)
            yield rows.score

    def _in_turn(self, rows: Candidates, layer: int, places: Tensor) -> None:
        """Let each group of ``layer`` take the best of its ``places`` [C, rows, N, 3], or stay."""
        x, before, score = rows.x, rows.points[rows.layout], rows.score
        trials = rows.trials(layer, torch.cat([before[None, :, layer], places]))
        for group in self.room.groups[layer]:
            trials.move(group, self.room.allows(trials.points, layer, group, trials.places))
        rows.x = trials.x
        rows.set_points(trials.points)
        if not trials.exact:
            better = rows.score > score
            rows.x = pick(better, rows.x, x)
            rows.set_points(pick(better, rows.points, before))
