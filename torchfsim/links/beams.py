"""Fixed beams: one antenna for each stream, or a precoder that must stay as it is."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.links import precoding
from torchfsim.links.base import WMMSE_STEPS, Link
from torchfsim.links.uplink import through_unit, unit
from torchfsim.model.rates import LN2, signal_and_interference


@dataclass(frozen=True, eq=False)
class FixedBeams(Link):
    """The rate with fixed beams, whose powers are the squared amplitudes if ``free``.

    It ignores the probes of ``robust``.
    """

    beams: Tensor  # [B, M, K], of unit norm if free
    free: bool
    first_step: ClassVar[float] = 0.01

    def hear(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """Each stream's amplitude at each user, [..., B, user, stream]."""
        return channel[..., : amplitudes.shape[-1], :] @ self.precoder(channel, amplitudes)

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return self._heard(self.hear(channel, amplitudes), amplitudes)[0]

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        probes, channel = channel[:, amplitudes.shape[-1] :], channel[:, : amplitudes.shape[-1]]
        precoder = self.precoder(channel, amplitudes)
        value, slope = self._heard(channel @ precoder, amplitudes)
        gradient = torch.zeros_like(amplitudes)
        if self._fits_powers:
            raw = (slope * (channel @ self.beams.to(channel.dtype))).real.sum(-2)
            gradient = through_unit(raw, *unit(amplitudes))
        return value, torch.cat([slope @ precoder.mT, torch.zeros_like(probes)], 1), gradient

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        beams = self.beams.to(channel.dtype)
        return beams * unit(amplitudes)[0][..., None, :] if self.free else beams

    def polished(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        precoder = self.precoder(channel, amplitudes)
        if not (self.free and self.objective.linear):
            return precoder
        return precoding.wmmse(channel, precoder, self.objective.weights, WMMSE_STEPS, True)

    @property
    def selects(self) -> bool:
        return self.free and not self.objective.serves_all

    @property
    def fixed_beams(self) -> tuple[Tensor, bool]:
        return self.beams, self.free

    @property
    def _fits_powers(self) -> bool:
        return self.free

    def _heard(self, heard: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and its slope, from each stream's amplitude at each user."""
        signal, interference = signal_and_interference(heard)
        noise = interference + 1
        rates = (signal / noise).log1p() / LN2
        helps = self.objective.marginals(rates) / (signal + noise) * (2 / LN2)
        factors = torch.where(
            own_stream(heard), helps[..., None], (-helps * signal / noise)[..., None]
        )
        return self.objective.value(rates), heard.conj() * factors


def own_stream(heard: Tensor) -> Tensor:
    """The mask [user, stream] of what is signal."""
    return torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device)
