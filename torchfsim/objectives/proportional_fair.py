"""``proportional-fair``"""

from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.objectives.base import Objective


class ProportionalFair(Objective):
    """Σ_k w_k log R_k, as the weighted geometric mean of the rates."""

    serves_all = True

    def value(self, rates: Tensor) -> Tensor:
        return ((tiny(rates).log() * self.weights).sum(-1) / tiny(self.weights.sum(-1))).exp()
