"""Fixed beams: one antenna for each stream, or a precoder that must stay as it is."""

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
    """Beams that stay as they are. If ``free``, the squared parameters set their powers."""

    beams: Tensor  # [B, M, K], of unit norm if free
    free: bool
    variances: Tensor | None  # [B, K, probes], if the channel has the probes of ``robust``
    first_step: ClassVar[float] = 0.01

    def received_by(self, channel: Tensor, precoder: Tensor) -> Tensor:
        """Return each stream's amplitude at each user, [..., B, user, stream]."""
        return channel[..., : precoder.shape[-1], :] @ precoder

    def _back(self, derivative: Tensor, precoder: Tensor) -> Tensor:
        """Return the derivative in the users' channels, from that in ``received_by``."""
        return derivative @ precoder.mT

    def floor(self, channel: Tensor, precoder: Tensor) -> Tensor | float:
        """Return each user's noise, with the interference that the estimation error will cause."""
        if self.variances is None:
            return 1.0
        probed = power(channel[..., precoder.shape[-1] :, :] @ precoder).sum(-1, keepdim=True)
        return 1 + (self.variances @ probed)[..., 0]

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        precoder = self.precoder(channel, parameters)
        signal, leaks = signal_and_interference(self.received_by(channel, precoder))
        return Signals((signal / (leaks + self.floor(channel, precoder))).log1p() / LN2)

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        precoder = self.precoder(channel, parameters)
        received, floor = self.received_by(channel, precoder), self.floor(channel, precoder)
        return self._value_and_derivative(received, floor, parameters)[0]

    def derivatives(self, channel: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        precoder = self.precoder(channel, parameters)
        received, floor = self.received_by(channel, precoder), self.floor(channel, precoder)
        value, derivative, price = self._value_and_derivative(received, floor, parameters)
        back, gradient = self._back(derivative, precoder), torch.zeros_like(parameters)
        if self.variances is not None:
            probed = channel[:, precoder.shape[-1] :] @ precoder
            probed = probed.conj() * (self.variances.mT @ price[..., None] * (-2 / LN2))
            derivative, back = (
                torch.cat([derivative, probed], 1),
                torch.cat([back, probed @ precoder.mT], 1),
            )
        if self._fits_powers:
            raw = derivative * (channel[:, : derivative.shape[1]] @ self.beams.to(channel.dtype))
            gradient = through_unit(raw.real.sum(-2), *unit(parameters))
        listeners = channel.shape[1] - back.shape[1]
        return value, torch.nn.functional.pad(back, (0, 0, 0, listeners)), gradient

    def _value_and_derivative(
        self, received: Tensor, floor: Tensor | float, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value, its derivative in ``received``, and the nats lost per unit of noise."""
        signal, interference = signal_and_interference(received)
        noise = interference + floor
        rates = (signal / noise).log1p() / LN2
        helps = rate_weights(self.objective, rates) / (signal + noise)
        price = helps * signal / noise
        factors = torch.where(own_stream(received), helps[..., None], -price[..., None]) * (2 / LN2)
        return self.objective.smooth(Signals(rates)), received.conj() * factors, price

    @property
    def _fits_powers(self) -> bool:
        return self.free

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        beams = self.beams.to(channel.dtype)
        return beams * unit(parameters)[0][..., None, :] if self.free else beams

    def polished(self, channel: Tensor, parameters: Tensor) -> Tensor:
        precoder = self.precoder(channel, parameters)
        if not (self.free and self.objective.is_sum_rate and self.variances is None):
            return precoder
        return precoding.wmmse(channel, precoder, self.objective.weights, WMMSE_STEPS, True)

    def _received_powers(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signal, leaks = signal_and_interference(self.received_by(channel, precoder))
        return signal, leaks + (self.floor(channel, precoder) - 1)

    def other_schedules(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        return toggled(parameters) if self.free and not self.objective.serves_all else None


def own_stream(received: Tensor) -> Tensor:
    """Return the mask [user, stream] of what is signal."""
    return torch.eye(received.shape[-1], dtype=torch.bool, device=received.device)
