"""Any objective of the rates with the estimation error as interference, by autograd.

With the beams held, SINR_k = q_k·signal_k / (Σ_j cross_kj·q_j + 1) for powers q. A digital
precoder's beams are the dual uplink's MMSE receivers. They are optimal, so they need no gradient.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, normalised, power
from torchfsim.links import precoding
from torchfsim.links.base import Link
from torchfsim.links.selection import toggled
from torchfsim.links.uplink import unit
from torchfsim.model.receivers import LN2
from torchfsim.objectives.base import Signals
from torchfsim.records import cast


@dataclass(frozen=True, eq=False)
class PowerControl(Link):
    """The parameters set the powers. The channel may have the probes of ``robust``."""

    variances: Tensor  # [B, K, probes]
    beams: Tensor | None  # [B, M, K], or None for the best ones

    def coupling(self, channel: Tensor, beams: Tensor) -> tuple[Tensor, Tensor]:
        """Return the downlink's signal [..., K] and cross [..., user, stream]."""
        received, users = power(channel @ beams), beams.shape[-1]
        own, others = received[..., :users, :], 1 - identity(users, received)
        errors = cast(self.variances, received.dtype) @ received[..., users:, :]
        return own.diagonal(dim1=-2, dim2=-1), own * others + errors

    def _beams(self, channel: Tensor, powers: Tensor) -> Tensor:
        if self.beams is not None:
            return self.beams.to(channel.dtype)
        errors = (powers[..., None, :] @ cast(self.variances, powers.dtype))[..., 0, :]
        gram = channel.mH @ (torch.cat([powers, errors], -1)[..., None] * channel)
        served = channel[..., : powers.shape[-1], :]
        return normalised(inverse(precoding.plus_identity(gram)) @ served.mH, -2)

    def _sinr(self, channel: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the SINRs, and each one's share of noise and interference from each stream."""
        signal, cross = self.coupling(channel, self._beams(channel.detach(), powers.detach()))
        cross = (cross.mT if self.beams is None else cross) * powers[..., None, :]
        noise = cross.sum(-1) + 1
        return powers * signal / noise, cross / noise[..., None]

    def _powers(self, channel: Tensor, parameters: Tensor) -> Tensor:
        return unit(parameters.double())[0].square()

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        channel = cast(channel, torch.float64)
        return Signals(self._sinr(channel, self._powers(channel, parameters))[0].log1p() / LN2)

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        powers = self._powers(channel, parameters)
        beams = self._beams(channel, powers)
        if self.beams is None:
            powers = precoding.dual_powers(self.coupling(channel, beams)[1], powers)
        return beams * powers[..., None, :].sqrt()

    def _received_powers(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signal, cross = self.coupling(channel, precoder)
        return signal, cross.sum(-1)

    def other_schedules(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        return None if self.objective.serves_all else toggled(parameters)
