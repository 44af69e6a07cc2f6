"""Designs that were fitted once, for all drops of a run.

A *design* here is a layout (``points`` in wavelengths, for L layers of N atoms) with its phases.
The users are chosen greedily: a user's *turn* is its place in that order, from 0, and its
*separable gain* is the power of the part of its channel that is orthogonal to earlier users.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.objectives.base import Objective
from torchfsim.records import Batch, take
from torchfsim.search.effort import Calibration


@dataclass(frozen=True, eq=False)
class Portfolio(Batch):
    """E designs, each made for a number of streams. The first axis counts designs, not drops.

    Under ``solver.shared`` there is one layout, and the first phases are the shared ones.
    """

    points: Tensor  # [E, L, N, 3], or [1, L, N, 3] if they have one layout
    phases: Tensor  # [E, L, N]
    streams: Tensor  # [E], how many users each is made to serve
    efficiency: Tensor  # [E], the share of a user's separable gain that became SINR

    @staticmethod
    def of(points: Tensor, phases: Tensor) -> "Portfolio":
        """One shared design, which leaves ``joint`` no choice among designs."""
        return Portfolio(points, phases, torch.zeros(0, dtype=torch.long), phases.new_zeros(0))

    @staticmethod
    def without_phases(points: Tensor, streams: list[int]) -> "Portfolio":
        """Only the numbers of users to try, on one layout."""
        counts = torch.tensor(streams)
        phases = points.new_zeros(len(streams), 1, points.shape[2])
        return Portfolio(points, phases, counts, 1 / counts.float())

    def relative_rates(self, objective: Objective, turns: Tensor, gains: Tensor) -> Tensor:
        """Return a forecast [E, B] of each design's rate in each drop, over the best one's.

        ``turns`` and ``gains`` [B, K] are those of ``selection.greedy_order``. A design serves the
        users with the first turns, each at log(1 + efficiency · gain).
        """
        weights = objective.weights.repeat_interleave(objective.receivers.streams, 1)
        user_rates = (self.efficiency[:, None, None] * gains).log1p() * weights
        served = turns < self.streams[:, None, None]
        rates = (user_rates * served).sum(2).nan_to_num(0)
        relative = rates / tiny(rates.amax(0))
        if not objective.serves_all:
            return relative
        # The designs that leave the fewest users out come first, and their rates only break ties.
        left_out = (objective.counted.sum(1) - self.streams[:, None]).clamp_min(0)
        return relative.where(left_out > left_out.amin(0), 1 + 0.01 * relative)

    def only(self, design: int) -> "Portfolio":
        return take(self, slice(design, design + 1))

    @property
    def designs(self) -> int:
        """How many designs a drop can choose among."""
        return len(self.streams)


@dataclass(frozen=True)
class Preparation:
    """All that is computed once for a run."""

    portfolio: Portfolio | None = None
    calibration: Calibration | None = None  # what was measured on a sample of the drops
    work: int | None = None  # the one number that sets the candidates and steps of ``joint``
    one_design_each: bool = False  # whether a drop picks one of several layouts, and stays on it
    far_moves: bool = False  # whether jumps of atoms to distant places were measured to pay
    seconds: float = field(default=0.0, compare=False)  # that it took to make
