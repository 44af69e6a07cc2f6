"""``sum-rate``"""

import torch
from torch import Tensor

from torchfsim.objectives.base import Objective, Signals


class SumRate(Objective):
    """Σ_k w_k R_k, which water-filling and WMMSE serve."""

    scales_with_rates = True
    is_sum_rate = True

    def smooth(self, signals: Signals) -> Tensor:
        return (signals.rates * self.weights).sum(-1)


def rate_weights(objective: Objective, rates: Tensor) -> Tensor:
    """Return the weights [B, K] of the sum rate that touches an objective of the rates there."""
    if objective.is_sum_rate:
        return objective.weights
    with torch.enable_grad():
        rates = rates.detach().requires_grad_()
        score = objective.smooth(Signals(rates)).sum()
        return torch.autograd.grad(score, rates)[0].nan_to_num(0, 0, 0)
