"""What the atoms add to a search: they stand still, slide, or hop between ports."""

import copy
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchfsim.records import broadcast, pick
from torchfsim.solvers.discrete import search_ports
from torchfsim.solvers.joint.budget import Budget
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.stages import Climb, Pace, Rails, Roam, Stage, Steps

_LOOSE, _FIRM, _FINAL = (5, 8), (10, 15), (10, 60)  # a loose penalty lets the search travel
_ADAPT, _LAND = Pace(0.25, 0.04), Pace(0.02, 0.002)
_RELAXED_STEPS = 25


@dataclass(frozen=True)
class Atoms:
    """Atoms that slide on ``rails``. Without any they stand still, and only the phases roam."""

    rails: Rails | None

    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]:
        """Among few candidates, still rounds decide. Many race for a part of the moves too."""
        climb, moves = Climb(budget.climbs, stiffness=_FIRM), budget.moves
        race: list[Stage] = [replace(climb, keep=budget.contenders)]
        if budget.finalists == 1:
            race.append(climb)
        else:
            race += self.travel(moves // 8, budget.finalists, budget)
            race += self.travel(moves // 4, 1, budget)
            moves -= moves // 4
        return [*before, *race, *self.travel(moves, 1, budget), replace(climb, stiffness=_FINAL)]

    def travel(self, moves: int, keep: int, budget: Budget) -> list[Stage]:
        """What to do with that many of the budget's moves."""
        if not moves:
            return []
        return [Roam(moves, keep, pace=Pace.over(moves), rails=self.rails, stiffness=_LOOSE)]

    def adaptation(self, budget: Budget, keep: int) -> list[Stage]:
        """Short steps, to suit phases that can no longer change."""
        if not self.rails or self.rails.lattice:  # rounding would undo them
            return []
        return [
            Roam(3 * budget.moves // 4, keep, pace=_ADAPT, rails=self.rails, stiffness=(30, 1000)),
            Roam(budget.moves // 4, pace=_LAND, rails=self.rails),
        ]


@dataclass(frozen=True)
class AtomsOnPorts(Atoms):
    rails: Rails

    def travel(self, moves: int, keep: int, budget: Budget) -> list[Stage]:
        """A pass over the ports costs as much as hundreds of moves."""
        passes = round(budget.passes * moves / max(budget.moves, 1))
        climb = Climb(budget.climbs, budget.candidates, stiffness=_FIRM)
        stages = [SearchPorts(1, budget.candidates, rails=self.rails), climb] * passes
        return [*stages[:-1], replace(climb, keep=keep)] if moves else []


@dataclass(frozen=True)
class SearchPorts(Stage):
    """Passes of the discrete search over ports.

    Without a plain cascade a port's worth has no cheap form. The atoms then slide and are rounded.
    """

    rails: Rails = field(kw_only=True)
    elastic = False

    @property
    def moves_atoms(self) -> bool:
        return True

    def run(self, rows: Candidates) -> Steps:
        count = len(rows.x)
        for _ in range(self.steps):
            if not rows.stack.plain:
                yield self._relaxed(rows)
                continue
            points, phases = search_ports(
                rows.problem,
                broadcast(rows.points, count),
                rows.phases,
                lambda channel: rows.by_layout(rows.score_of(channel)),
                rephase=not rows.locked and not rows.shared_layers,
            )
            rows.set_phases(phases)
            rows.set_points(points if rows.shared_layers is None else points[:: rows.drops])
            yield rows.score

    def _relaxed(self, rows: Candidates) -> Tensor:
        trial = copy.copy(rows)
        for rails in (self.rails, None):
            Roam(_RELAXED_STEPS, pace=Pace(0.25, 0.1, 0.6, 1), rails=rails).finish(trial)
        better = rows.by_layout(trial.score - rows.score) > 0
        rows.x = pick(better, trial.x, rows.x)
        rows.set_points(
            pick(better[:: len(better) // len(trial.points)], trial.points, rows.points)
        )
        return rows.score
