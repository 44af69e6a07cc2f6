"""The objective ``proportional-fair``, a compromise between the sum rate and fairness."""

from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.objectives.base import Objective, Signals


class ProportionalFair(Objective):
    """exp(Σ_k w_k log R_k / Σ_k w_k), the weighted geometric mean of the rates.

    It has the optimum of Σ_k w_k log R_k, and the unit of a rate.
    """

    serves_all = True  # no user may be switched off
    scales_with_rates = True  # it falls by the share of the symbols that the pilots take

    def smooth(self, signals: Signals) -> Tensor:
        logs = (tiny(signals.rates).log() * self.weights).sum(-1)
        return (logs / tiny(self.weights.sum(-1))).exp()
