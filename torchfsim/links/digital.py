"""A digital precoder: the best linear one, through uplink-downlink duality.

This is a ``Link``: a search sets only its real ``parameters`` [B, K], from which the whole precoder
[B, M, K] follows. There are B drops, K single-antenna users and M antennas. The power budget and
the noise are both 1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.links import precoding, selection, uplink
from torchfsim.links.base import WMMSE_STEPS, Link
from torchfsim.links.uplink import unit
from torchfsim.objectives.base import Signals
from torchfsim.objectives.sum_rate import rate_weights
from torchfsim.records import pick


@dataclass(frozen=True, eq=False)
class Digital(Link):
    """The rate of the dual uplink with MMSE receivers, whose powers are the squared parameters.

        R_k = −log2 [(I + A Aᴴ)⁻¹]_kk,   A = diag(parameters / ‖parameters‖) H

    By uplink-downlink duality, K parameters reach every Pareto-optimal linear precoder, at any
    SNR and for K > M. A parameter of zero switches a user off.
    """

    holds_powers: bool = False  # if set, the parameters get no gradient, and so keep their values

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        return Signals(uplink.rates(channel, parameters))

    def derivatives(self, channel: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the score, the Z with d score = Re Σ Z·dH, and the parameters' gradient."""
        rates, backward = uplink.vjp(channel, parameters)
        derivative, gradient = backward(rate_weights(self.objective, rates))
        if self.holds_powers:
            gradient = torch.zeros_like(gradient)
        return self.objective.smooth(Signals(rates)), derivative, gradient

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        amplitudes, _ = unit(parameters)
        return precoding.from_uplink(channel, amplitudes.square())

    def polished(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """For the sum rate, switch to the best subset of users if it wins, and polish by WMMSE."""
        if not self.objective.is_sum_rate:
            return self.precoder(channel, parameters)
        weights = self.objective.weights
        subset = selection.best_subset(channel, weights, parameters)
        present_value, subset_value = self.value(channel, torch.stack([parameters, subset]))
        precoder = self.precoder(channel, pick(subset_value > present_value, subset, parameters))
        return precoding.wmmse(channel, precoder, weights, WMMSE_STEPS)

    def other_user_sets(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        """Return parameters [C, B, K]: with one user on or off, and the best zero-forcing set."""
        if self.objective.serves_all:
            return None
        subset = selection.best_subset(channel, self.objective.weights, parameters)
        return torch.cat([selection.toggled(parameters), subset[None]])
