"""What a method is asked for."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchfsim.config import Config
from torchfsim.config.solver import SolverSettings
from torchfsim.model.scenario.channels import Channels
from torchfsim.solvers.setup.portfolio import Portfolio, Preparation

DEFAULT_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Request:
    """To steer a method, change its request. The settings stay as the user gave them.

    Attributes:
        settings: For the method's own constants, such as its precision or its population.
        blocks: The letters of what to optimise, in order: P positions, B beamforming and T phases.
        iterations: The limit on the iterations, or None for the method's default.
        warm: Whether the start was given or searched for, so that its choice of users counts.
        work: The one number that sets the candidates and steps of ``joint``, if it is known.
        far_moves: Whether atoms also jump to distant places, because that was measured to pay.
        portfolio: The layouts and phases that were found once, for all drops to start from.
        given: For a user's method, the known channels in SI units.
        usable: For a user's method, the mask [B] of the drops whose channels are finite.
    """

    settings: SolverSettings
    blocks: str
    iterations: int | None = None
    warm: bool = False
    work: int | None = None
    far_moves: bool = False
    portfolio: Portfolio | None = None
    given: Channels | None = None
    usable: Tensor | None = None

    @staticmethod
    def of(config: Config, has_start: bool = False) -> "Request":
        """Return what the settings ask for. ``has_start`` says whether a start was loaded."""
        solver = config.solver
        # ``solver.blocks`` is the order without the shared blocks. With a limit on the travel, each
        # drop's atoms may still move that far from a shared layout, so P stays in.
        blocks = solver.order if config.surface.max_travel_m else solver.blocks
        warm = has_start or solver.init != "random"
        return Request(solver, blocks, solver.iterations, warm, solver.work)

    def after(self, preparation: Preparation) -> "Request":
        """Return the request with what the set-up has found."""
        return replace(
            self,
            work=preparation.work or self.work,
            far_moves=preparation.far_moves,
            portfolio=preparation.portfolio,
        )

    @property
    def iteration_limit(self) -> int:
        return DEFAULT_ITERATIONS if self.iterations is None else self.iterations
