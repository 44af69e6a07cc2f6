"""A digital precoder: the best linear one, through uplink-downlink duality."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.links import precoding, selection, uplink
from torchfsim.links.base import WMMSE_STEPS, Link
from torchfsim.links.uplink import unit
from torchfsim.objectives.base import Signals
from torchfsim.records import pick


@dataclass(frozen=True, eq=False)
class Digital(Link):
    """The rate of the dual uplink with MMSE receivers, whose powers are the squared amplitudes.

        R_k = −log2 [(I + A Aᴴ)⁻¹]_kk,   A = diag(amplitudes) H

    By uplink-downlink duality, K amplitudes reach every Pareto-optimal linear precoder, at any
    SNR and for K > M. An amplitude of zero switches a user off.
    """

    equal_powers: bool = False  # whether the amplitudes stay as they are

    def signals(self, channel: Tensor, amplitudes: Tensor) -> Signals:
        return Signals(uplink.rates(channel, amplitudes))

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rates, pull = uplink.vjp(channel, amplitudes)
        slope, gradient = pull(self.objective.marginals(rates))
        gradient = torch.zeros_like(gradient) if self.equal_powers else gradient
        return self.objective.value(rates), slope, gradient

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return precoding.from_uplink(channel, unit(amplitudes)[0].square())

    def polished(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        if not self.objective.linear:
            return self.precoder(channel, amplitudes)
        weights = self.objective.weights
        subset = selection.best_subset(channel, weights, amplitudes)
        now, other = self.value(channel, torch.stack([amplitudes, subset]))
        precoder = self.precoder(channel, pick(other > now, subset, amplitudes))
        return precoding.wmmse(channel, precoder, weights, WMMSE_STEPS)

    @property
    def selects(self) -> bool:
        return not self.objective.serves_all

    def selections(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        subset = selection.best_subset(channel, self.objective.weights, amplitudes)
        return torch.cat([selection.toggled(amplitudes), subset[None]])
