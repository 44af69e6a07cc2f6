"""Any objective of the rates with the estimation error as interference, by autograd.

With the beams held, SINR_k = q_k·signal_k / (Σ_j cross_kj·q_j + 1) for powers q. A digital
precoder's beams are the dual uplink's MMSE receivers. They are optimal, so they need no gradient.
The q are then the uplink's powers, and cross is transposed.

For a robust design, the channel has further rows after the users', its *probes*. The power that
they receive, weighted by the ``variances``, is the interference that the error will cause.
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
    """The squared parameters, scaled to a sum of 1, are the powers q."""

    variances: Tensor  # [B, K, probes]
    beams: Tensor | None  # [B, M, K], or None for the best ones

    def coupling(self, channel: Tensor, beams: Tensor) -> tuple[Tensor, Tensor]:
        """Return the downlink's signal [..., K] and cross [..., user, stream]."""
        received = power(channel @ beams)
        users = beams.shape[-1]
        at_users = received[..., :users, :]
        other_streams = 1 - identity(users, received)
        errors = cast(self.variances, received.dtype) @ received[..., users:, :]
        return at_users.diagonal(dim1=-2, dim2=-1), at_users * other_streams + errors

    def _beams(self, channel: Tensor, powers: Tensor) -> Tensor:
        """Return the fixed beams, or the unit columns of (I + Hᴴ Q H)⁻¹ Hᴴ. Q includes probes."""
        if self.beams is not None:
            return self.beams.to(channel.dtype)
        variances = cast(self.variances, powers.dtype)
        probe_powers = (powers[..., None, :] @ variances)[..., 0, :]
        row_powers = torch.cat([powers, probe_powers], -1)
        gram = channel.mH @ (row_powers[..., None] * channel)
        served = channel[..., : powers.shape[-1], :]
        return normalised(inverse(precoding.plus_identity(gram)) @ served.mH, -2)

    def _sinr(self, channel: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the SINRs, and each one's share of noise and interference from each stream."""
        beams = self._beams(channel.detach(), powers.detach())
        signal, cross = self.coupling(channel, beams)
        if self.beams is None:  # in the dual uplink
            cross = cross.mT
        cross = cross * powers[..., None, :]
        noise = cross.sum(-1) + 1
        return powers * signal / noise, cross / noise[..., None]

    def _powers(self, channel: Tensor, parameters: Tensor) -> Tensor:
        amplitudes, _ = unit(parameters.double())
        return amplitudes.square()

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        channel = cast(channel, torch.float64)
        sinr, _ = self._sinr(channel, self._powers(channel, parameters))
        return Signals(sinr.log1p() / LN2)

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        powers = self._powers(channel, parameters)
        beams = self._beams(channel, powers)
        if self.beams is None:
            _, cross = self.coupling(channel, beams)
            powers = precoding.dual_powers(cross, powers)  # from the uplink's to the downlink's
        return beams * powers[..., None, :].sqrt()

    def _received_powers(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signal, cross = self.coupling(channel, precoder)
        return signal, cross.sum(-1)

    def other_schedules(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        return None if self.objective.serves_all else toggled(parameters)
