"""The objective ``max-min``: the rate of the weakest user.

At the optimum, all users have the same R_k / w_k, for their rates R and weights w. So one number s,
the *level*, gives every SINR (``levels``) and the objective (``score_at``), each with its slope in
s. Where the powers are free, a solver finds the largest s that the channel allows.
"""

import torch
from torch import Tensor

from torchfsim.algebra import soft_least, tiny
from torchfsim.model.receivers import LN2
from torchfsim.objectives.base import Levelled, Signals, SinrLevels

_NEVER_LEAST = 1e30  # the R_k / w_k of a user of weight 0
_LEAST_SHARE = 1e-9  # of the largest weight, so that every log SINR is finite


class MaxMin(Levelled):
    """min_k R_k / w_k. A user of weight 0 does not count."""

    tightens = True  # a search raises ``sharpness`` until ``smooth`` nears ``exact``
    scales_with_rates = True

    def _rates_per_weight(self, rates: Tensor) -> Tensor:
        return (rates / tiny(self.weights)).masked_fill(self.weights == 0, _NEVER_LEAST)

    def smooth(self, signals: Signals) -> Tensor:
        return soft_least(self._rates_per_weight(signals.rates), self.sharpness)

    def exact(self, signals: Signals) -> Tensor:
        has_users = self.weights.amax(-1) > 0
        return self._rates_per_weight(signals.rates).amin(-1) * has_users

    def _largest_weight(self) -> Tensor:
        return tiny(self.weights.amax(-1, keepdim=True))

    def levels(self, s: Tensor) -> SinrLevels:
        """s is the log SINR of the user with the largest weight. The whole budget is sent.

        User k's rate is then r_k = (w_k / w_max)·log(1 + eˢ) nats, and its SINR is exp(r_k) − 1.
        """
        share = (self.weights / self._largest_weight()).clamp_min(_LEAST_SHARE)
        nats = share * s.logaddexp(torch.zeros_like(s))
        signal_share = -(-nats).expm1()  # SINR / (1 + SINR), which cannot overflow
        return SinrLevels(
            log_sinrs=nats + signal_share.log(),
            sinr_slopes=share * s.sigmoid() / signal_share,
            log_power=torch.zeros_like(s),
            power_slope=torch.zeros_like(s),
        )

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        scale = LN2 * self._largest_weight()
        return s.logaddexp(torch.zeros_like(s)) / scale, s.sigmoid() / scale
