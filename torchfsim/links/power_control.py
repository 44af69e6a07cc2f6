"""Any objective of the rates with the estimation error as interference, by autograd.

For K users with the channels h_k, unit beams v_j from M antennas, and powers q, at unit noise:

    SINR_k = q_k·signal_k / (Σ_j cross_kj·q_j + 1),   signal_k = |h_k v_k|²
    cross_kj = |h_k v_j|² (if j ≠ k) + Σ_r variances_kr·|probe_r v_j|²

In a robust design, the *probes* are further rows of the channel, after the users'. Probe r is the
channel of a user whose estimated coefficient r is 1 and whose others are 0. So the sum over r is
the mean interference that the estimation error causes. Axis B runs over drops.

A digital precoder's beams are the dual uplink's MMSE receivers. They are optimal, so they need no
gradient. The q are then the uplink's powers, and cross is transposed.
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
    """A search sets the ``parameters``. Their squares, scaled to a sum of 1, are the powers q."""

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
        """Return the fixed beams, or the users' unit columns of (I + Hᴴ Q H)⁻¹ Hᴴ.

        The diagonal Q holds q_k for each user, and Σ_k q_k·variances_kr for each probe.
        """
        if self.beams is not None:
            return self.beams.to(channel.dtype)
        variances = cast(self.variances, powers.dtype)
        probe_powers = (powers[..., None, :] @ variances)[..., 0, :]
        row_powers = torch.cat([powers, probe_powers], -1)
        gram = channel.mH @ (row_powers[..., None] * channel)
        served = channel[..., : powers.shape[-1], :]
        return normalised(inverse(precoding.plus_identity(gram)) @ served.mH, -2)

    def _sinr(self, channel: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the SINRs, and each stream's share [..., user, stream] of their denominators."""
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

    def other_user_sets(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        return None if self.objective.serves_all else toggled(parameters)
