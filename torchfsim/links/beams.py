"""Fixed beams: one antenna for each stream, or a precoder that must stay as it is.

    R_k = log2(1 + |h_k p_k|² / (Σ_{j≠k} |h_k p_j|² + floor_k))

Here h_k is user k's channel and p_j stream j's beam, for B drops, K users and M antennas. The
*floor* is the noise of 1. A robust design adds the mean interference from the estimation error:

    floor_k = 1 + Σ_r variances_kr Σ_j |probe_r p_j|²

The *probes* are further rows of the channel, after the users'. Probe r is the channel of a user
whose estimated coefficient r is 1 and whose others are 0.

The *value* is the objective of the rates. Its *derivative* in a complex array A is the Z with
d value = Re Σ Z·dA, and is named ``of_`` that array.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.links import precoding
from torchfsim.links.base import WMMSE_STEPS, Link
from torchfsim.links.selection import toggled
from torchfsim.links.uplink import through_unit, unit
from torchfsim.model.receivers import LN2, signal_and_interference
from torchfsim.objectives.base import Signals
from torchfsim.objectives.sum_rate import rate_weights


@dataclass(frozen=True, eq=False)
class FixedBeams(Link):
    """Beams that stay as they are. If ``free``, a search's ``parameters`` set their amplitudes."""

    beams: Tensor  # [B, M, K], of unit norm if free
    free: bool
    variances: Tensor | None  # [B, K, probes], if the channel has probes
    first_step: ClassVar[float] = 0.01  # radians that a search may go before it knows the curvature

    def received_by(self, channel: Tensor, precoder: Tensor) -> Tensor:
        """Return each stream's amplitude at each user, [..., B, user, stream]."""
        return channel[..., : precoder.shape[-1], :] @ precoder

    def _to_channel(self, derivative: Tensor, precoder: Tensor) -> Tensor:
        """Return the derivative in the users' channels, from that in ``received_by``."""
        return derivative @ precoder.mT

    def floor(self, channel: Tensor, precoder: Tensor) -> Tensor | float:
        """Return each user's noise, with the interference that the estimation error will cause."""
        if self.variances is None:
            return 1.0
        probes = channel[..., precoder.shape[-1] :, :]
        probed = power(probes @ precoder).sum(-1, keepdim=True)
        return 1 + (self.variances @ probed)[..., 0]

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        precoder = self.precoder(channel, parameters)
        signal, interference = signal_and_interference(self.received_by(channel, precoder))
        sinr = signal / (interference + self.floor(channel, precoder))
        return Signals(sinr.log1p() / LN2)

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        precoder = self.precoder(channel, parameters)
        received = self.received_by(channel, precoder)
        floor = self.floor(channel, precoder)
        return self._value_and_derivative(received, floor, parameters)[0]

    def derivatives(self, channel: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        precoder = self.precoder(channel, parameters)
        received = self.received_by(channel, precoder)
        floor = self.floor(channel, precoder)
        value, of_received, price = self._value_and_derivative(received, floor, parameters)
        of_channel = self._to_channel(of_received, precoder)
        if self.variances is not None:
            probed = channel[:, precoder.shape[-1] :] @ precoder
            of_probed = probed.conj() * (self.variances.mT @ price[..., None] * (-2 / LN2))
            of_received = torch.cat([of_received, of_probed], 1)
            of_channel = torch.cat([of_channel, of_probed @ precoder.mT], 1)
        rows = of_channel.shape[1]  # of the users and the probes. Unserved receivers' rows follow.

        gradient = torch.zeros_like(parameters)
        if self._fits_powers:
            at_unit_power = channel[:, :rows] @ self.beams.to(channel.dtype)
            of_amplitudes = (of_received * at_unit_power).real.sum(-2)
            gradient = through_unit(of_amplitudes, *unit(parameters))
        listeners = channel.shape[1] - rows
        return value, torch.nn.functional.pad(of_channel, (0, 0, 0, listeners)), gradient

    def _value_and_derivative(
        self, received: Tensor, floor: Tensor | float, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value, its derivative in ``received``, and the nats lost per unit of noise."""
        signal, interference = signal_and_interference(received)
        noise = interference + floor
        rates = (signal / noise).log1p() / LN2
        # The nats that a unit of signal power gains, and that a unit of interference or noise costs
        signal_slope = rate_weights(self.objective, rates) / (signal + noise)
        price = signal_slope * signal / noise
        slopes = torch.where(own_stream(received), signal_slope[..., None], -price[..., None])
        factors = slopes * (2 / LN2)
        return self.objective.smooth(Signals(rates)), received.conj() * factors, price

    @property
    def _fits_powers(self) -> bool:
        return self.free

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        beams = self.beams.to(channel.dtype)
        if not self.free:
            return beams
        amplitudes, _ = unit(parameters)
        return beams * amplitudes[..., None, :]

    def polished(self, channel: Tensor, parameters: Tensor) -> Tensor:
        precoder = self.precoder(channel, parameters)
        if not (self.free and self.objective.is_sum_rate and self.variances is None):
            return precoder
        return precoding.wmmse(
            channel, precoder, self.objective.weights, WMMSE_STEPS, per_antenna=True
        )

    def _received_powers(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signal, interference = signal_and_interference(self.received_by(channel, precoder))
        return signal, interference + (self.floor(channel, precoder) - 1)

    def other_user_sets(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        return toggled(parameters) if self.free and not self.objective.serves_all else None


def own_stream(received: Tensor) -> Tensor:
    """Return the mask [user, stream] of what is signal."""
    return torch.eye(received.shape[-1], dtype=torch.bool, device=received.device)
