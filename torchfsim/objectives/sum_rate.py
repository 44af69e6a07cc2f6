"""``sum-rate``"""

from torch import Tensor

from torchfsim.objectives.base import Objective


class SumRate(Objective):
    """Σ_k w_k R_k."""

    linear = True

    def value(self, rates: Tensor) -> Tensor:
        return (rates * self.weights).sum(-1)

    def marginals(self, rates: Tensor) -> Tensor:
        return self.weights
