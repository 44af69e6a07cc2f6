"""What the atoms add to a search: they stand still, slide, or hop between ports."""

from dataclasses import dataclass, replace

from torchfsim.records import broadcast
from torchfsim.search.budget import Budget
from torchfsim.search.stages import (
    ProjectedAdam,
    QuasiNewton,
    Rails,
    RevertIfWorse,
    Stage,
    Steps,
    StepSizes,
)
from torchfsim.solvers.discrete import search_ports
from torchfsim.solvers.joint.candidates import Candidates

_LOOSE, _FIRM, _FINAL = (5, 8), (10, 15), (10, 60)  # a loose penalty lets the search travel
_DETOUR, _ADAPT, _LAND = StepSizes(0.25, 0.1), StepSizes(0.25, 0.04), StepSizes(0.02, 0.002)


@dataclass(frozen=True)
class Atoms:
    """Atoms that slide on ``rails``. Without any they stand still, and only the phases roam."""

    rails: Rails | None

    def stages(self, before: list[Stage], budget: Budget) -> list[Stage]:
        """Among few candidates, still rounds decide. Many race for a part of the moves too."""
        climb, moves = (
            QuasiNewton(budget.still_steps, penalty=_FIRM, memory=budget.memory),
            budget.moves,
        )
        race: list[Stage] = [replace(climb, keep=budget.contenders)]
        if budget.finalists == 1:
            race.append(climb)
        else:
            race += self.travel(moves // 8, budget.finalists, budget)
            race += self.travel(moves // 4, 1, budget)
            moves -= moves // 4
        return [*before, *race, *self.travel(moves, 1, budget), replace(climb, penalty=_FINAL)]

    def travel(self, moves: int, keep: int, budget: Budget) -> list[Stage]:
        """What to do with that many of the budget's moves."""
        if not moves:
            return []
        roam = ProjectedAdam(
            moves, keep, sizes=StepSizes.over(moves), rails=self.rails, penalty=_LOOSE
        )
        if not (self.rails and self.rails.lattice):
            return [roam]
        everyone = budget.candidates
        landing = self.landing(moves, budget)
        return [
            RevertIfWorse(1, everyone),
            replace(roam, keep=everyone),
            *landing,
            RevertIfWorse(1, keep),
        ]

    def landing(self, moves: int, budget: Budget) -> list[Stage]:
        """What mends the rounding onto a lattice."""
        return [QuasiNewton(budget.still_steps, budget.candidates, penalty=_FIRM)]

    @property
    def _slide_finely(self) -> bool:
        """Rounding onto a lattice would undo what they do for phases that cannot follow."""
        return self.rails is not None and not self.rails.lattice

    def detour(self, budget: Budget, keep: int) -> list[Stage]:
        """Moves under locked phases, after which other levels may suit."""
        if not (self._slide_finely and budget.moves):
            return []
        return [
            ProjectedAdam(
                budget.moves // 4, keep, sizes=_DETOUR, rails=self.rails, penalty=(30, 100)
            )
        ]

    def adaptation(self, budget: Budget, keep: int) -> list[Stage]:
        """Short steps, to suit phases that can no longer change."""
        if not self._slide_finely:
            return []
        return [
            ProjectedAdam(
                3 * budget.moves // 4, keep, sizes=_ADAPT, rails=self.rails, penalty=(30, 1000)
            ),
            ProjectedAdam(budget.moves // 4, sizes=_LAND, rails=self.rails),
        ]


@dataclass(frozen=True)
class AtomsOnPorts(Atoms):
    """They slide and are rounded like any others, and then each tries the ports around it."""

    def landing(self, moves: int, budget: Budget) -> list[Stage]:
        """A pass over the ports costs as much as hundreds of moves."""
        climb = super().landing(moves, budget)
        passes = max(round(budget.passes * moves / budget.moves), 1)
        return [*climb, SearchPorts(1, budget.candidates)] * passes + climb


class SearchPorts(Stage):
    """Passes of the discrete search over ports, which needs a plain cascade."""

    elastic = False

    @property
    def moves_points(self) -> bool:
        return True

    def run(self, rows: Candidates) -> Steps:
        for _ in range(self.steps):
            points, phases = search_ports(
                rows.problem,
                broadcast(rows.points, len(rows.x)),
                rows.phases,
                lambda channel: rows.by_layout(rows.score_of(channel)),
                rephase=not rows.locked and not rows.shared_layers,
            )
            rows.set_phases(phases)
            rows.set_points(points if rows.shared_layers is None else points[:: rows.drops])
            yield rows.score
