"""``proportional-fair``"""

from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.objectives.base import Objective, Signals


class ProportionalFair(Objective):
    """Σ_k w_k log R_k, as the weighted geometric mean of the rates."""

    serves_all = True
    scales_with_rates = True

    def smooth(self, signals: Signals) -> Tensor:
        logs = (tiny(signals.rates).log() * self.weights).sum(-1)
        return (logs / tiny(self.weights.sum(-1))).exp()
