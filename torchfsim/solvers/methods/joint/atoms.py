"""The stages that ``joint`` adds for atoms that can only stand on ports.

*Ports* are one grid of places that all atoms of a layer share. A *move* is a gradient step on the
positions, and a *pass* lets every atom try other ports once. ``rows`` are the competing designs.
"""

from torchfsim.search.budget import Budget
from torchfsim.search.schedule import Schedule
from torchfsim.search.stages import Stage, Steps
from torchfsim.solvers.discrete import search_ports
from torchfsim.solvers.methods.joint.designs import Designs


class PortSchedule(Schedule):
    """Atoms slide and are rounded like any others, and then each tries the ports around it."""

    def after_rounding(self, moves: int, budget: Budget) -> list[Stage]:
        """Return passes over the ports, with steps for still atoms before and after each.

        A pass costs as much as hundreds of moves, so these ``moves`` get only their share of them.
        """
        still = super().after_rounding(moves, budget)
        passes = max(round(budget.passes * moves / budget.moves), 1)
        one_pass = [*still, SearchPorts(steps=1, keep=budget.candidates)]
        return passes * one_pass + still


class SearchPorts(Stage):
    """Passes of the discrete search over ports, which needs a stack without reflections."""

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
