"""The stages that ``joint`` adds for atoms that can only stand on ports."""

from torchfsim.search.budget import Budget
from torchfsim.search.schedule import Schedule
from torchfsim.search.stages import Stage, Steps
from torchfsim.solvers.discrete import search_ports
from torchfsim.solvers.methods.joint.designs import Designs


class PortSchedule(Schedule):
    """Atoms slide and are rounded like any others, and then each tries the ports around it."""

    def after_rounding(self, moves: int, budget: Budget) -> list[Stage]:
        """A pass over the ports costs as much as hundreds of moves."""
        still = super().after_rounding(moves, budget)
        passes = max(round(budget.passes * moves / budget.moves), 1)
        one_pass = [*still, SearchPorts(1, budget.candidates)]
        return passes * one_pass + still


class SearchPorts(Stage):
    """Passes of the discrete search over ports, which needs a plain cascade."""

    scalable = False

    @property
    def moves_points(self) -> bool:
        return True

    def run(self, rows: Designs) -> Steps:
        for _ in range(self.steps):
            points, phases = search_ports(
                rows.problem,
                rows.points[rows.layout],
                rows.phases,
                rows.layout_score,
                rephase=not rows.locked and not rows.shared_layers,
            )
            rows.set_phases(phases)
            rows.set_points(rows.per_layout(points))
            yield rows.score
