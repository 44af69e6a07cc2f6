"""Designs that were fitted once, for all drops of a run."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.records import Batch, take


@dataclass(frozen=True, eq=False)
class Portfolio(Batch):
    """E designs, each made for a number of streams. The first axis counts designs, not drops.

    Under ``solver.shared`` there is one layout, and the first phases are the shared ones.
    """

    points: Tensor  # [E, L, N, 3], or [1, L, N, 3] if they have one layout
    phases: Tensor  # [E, L, N]
    streams: Tensor  # [E], how many users each is made to serve
    efficiency: Tensor  # [E], the share of a user's separable gain that became SINR
    shortfall: float = 0.0  # the bits a stream that a drop loses if its atoms take few steps

    @staticmethod
    def of(points: Tensor, phases: Tensor) -> "Portfolio":
        """One shared design, which leaves ``joint`` no choice among designs."""
        return Portfolio(points, phases, torch.zeros(0, dtype=torch.long), torch.zeros(0))

    def only(self, design: int) -> "Portfolio":
        return take(self, slice(design, design + 1))

    @property
    def designs(self) -> int:
        """How many designs a drop can choose among."""
        return len(self.streams)
