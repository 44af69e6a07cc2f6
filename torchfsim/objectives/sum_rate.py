"""The objective ``sum-rate``, and the sum rate that stands in for another objective locally."""

import torch
from torch import Tensor

from torchfsim.objectives.base import Objective, Signals


class SumRate(Objective):
    """Σ_k w_k R_k, for the users' weights w and rates R. Water-filling and WMMSE apply to it."""

    scales_with_rates = True
    is_sum_rate = True

    def smooth(self, signals: Signals) -> Tensor:
        return (signals.rates * self.weights).sum(-1)


def rate_weights(objective: Objective, rates: Tensor) -> Tensor:
    """Return ∂score/∂R_k at ``rates``, [B, K]: the weights of a sum rate with that gradient."""
    if objective.is_sum_rate:
        return objective.weights
    with torch.enable_grad():
        rates = rates.detach().requires_grad_()
        score = objective.smooth(Signals(rates)).sum()
        return torch.autograd.grad(score, rates)[0].nan_to_num(0, 0, 0)
