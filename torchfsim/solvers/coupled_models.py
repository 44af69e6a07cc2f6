"""Rate models by autograd, for what ``rate_models`` has no closed form.

With the beams held, SINR_k = q_k·signal_k / (Σ_j cross_kj·q_j + 1) for powers q. A digital
precoder's beams are the dual uplink's MMSE receivers. They are optimal, so they need no gradient.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import inverse, normalised, power, tiny
from torchfsim.links import precoding
from torchfsim.links.uplink import unit
from torchfsim.model.rates import LN2
from torchfsim.objectives.base import Levelled, Objective
from torchfsim.objectives.custom import ChannelObjective
from torchfsim.records import Batch, cast

_SEARCH_STEPS, _FINAL_STEPS = 6, 60  # of Newton's method on the levels
_LONGEST = 8.0  # nepers in one such step


class _ByAutograd:
    first_step: ClassVar[float] = 0.5

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        raise NotImplementedError

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            leaves = channel.detach().requires_grad_(), amplitudes.detach().requires_grad_()
            value = self.value(*leaves)
            slope, gradient = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        return value.detach(), slope.conj_physical(), gradient


@dataclass(frozen=True, eq=False)
class Coupled(_ByAutograd, Batch):
    """Any objective of the rates, on a channel with the probes of ``robust`` or without."""

    objective: Objective
    variances: Tensor  # [B, K, probes]
    beams: Tensor | None  # [B, M, K], or None for the best ones
    free: bool  # whether the powers are; if not, they are those of ``beams``

    def coupling(self, channel: Tensor, beams: Tensor) -> tuple[Tensor, Tensor]:
        """The downlink's signal [..., K] and cross [..., user, stream]."""
        heard, users = power(channel @ beams), beams.shape[-1]
        own, others = heard[..., :users, :], 1 - torch.eye(users, device=heard.device)
        errors = cast(self.variances, heard.dtype) @ heard[..., users:, :]
        return own.diagonal(dim1=-2, dim2=-1), own * others + errors

    def _beams(self, channel: Tensor, powers: Tensor) -> Tensor:
        if self.beams is not None:
            return self.beams.to(channel.dtype)
        errors = (powers[..., None, :] @ cast(self.variances, powers.dtype))[..., 0, :]
        gram = channel.mH @ (torch.cat([powers, errors], -1)[..., None] * channel)
        served = channel[..., : powers.shape[-1], :]
        return normalised(inverse(precoding.plus_identity(gram)) @ served.mH, -2)

    def _sinr(self, channel: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """The SINRs, and each one's share of noise and interference from each stream."""
        signal, cross = self.coupling(channel, self._beams(channel.detach(), powers.detach()))
        cross = (cross.mT if self.beams is None else cross) * powers[..., None, :]
        noise = cross.sum(-1) + 1
        return powers * signal / noise, cross / noise[..., None]

    def _levelled(self, objective: Levelled, channel: Tensor, steps: int) -> tuple[Tensor, ...]:
        """The powers that put every user on its level, that level s, and ds / d log SINR."""
        users = objective.weights.shape[-1]
        counted = objective.counted
        logs = torch.zeros_like(channel.real[..., :users, 0]).masked_fill(~counted, -torch.inf)
        s, eye = torch.zeros_like(logs[..., :1]), torch.eye(users, device=logs.device)
        for _ in range(steps):
            wanted, slope, total, total_slope = objective.levels(s)
            logs = logs.log_softmax(-1) + total
            sinr, shares = self._sinr(channel, logs.exp())
            upper = torch.cat(
                [eye - shares * counted[..., None], -(slope * counted)[..., None]], -1
            )
            lower = torch.cat([logs.softmax(-1), -total_slope], -1)[..., None, :]
            answer = inverse(torch.cat([upper, lower], -2))[..., :users]
            missing = (wanted - tiny(sinr).log()) * counted
            step = (answer @ missing[..., None])[..., 0].nan_to_num(0, 0, 0)
            step = step * (
                _LONGEST / tiny(step[..., :users].abs().amax(-1, keepdim=True))
            ).clamp_max(1)
            logs, s = logs + step[..., :users], s + step[..., users:]
        return (logs.log_softmax(-1) + objective.levels(s)[2]).exp(), s, -answer[..., users, :]

    def _powers(self, amplitudes: Tensor) -> Tensor:
        return (
            unit(amplitudes.double())[0].square()
            if self.free
            else torch.ones_like(amplitudes).double()
        )

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        channel, objective = cast(channel, torch.float64), self.objective.to(dtype=torch.float64)
        if not (isinstance(objective, Levelled) and self.free):
            return objective.value(self._sinr(channel, self._powers(amplitudes))[0].log1p() / LN2)
        powers, s, effect = self._levelled(objective, channel.detach(), _SEARCH_STEPS)
        logs, slope = tiny(self._sinr(channel, powers)[0]).log(), objective.score_at(s)[1]
        # A level that Newton's method has not reached must not count as reached.
        short = (
            ((logs.detach() - objective.levels(s)[0]) * objective.counted)
            .amin(-1, keepdim=True)
            .clamp_max(0)
        )
        change = (effect * (logs - logs.detach())).sum(-1, keepdim=True).nan_to_num(0)
        return (objective.score_at(s + short)[0] + slope * change)[..., 0]

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        powers = self._powers(amplitudes)
        if isinstance(self.objective, Levelled) and self.free:
            powers = self._levelled(self.objective, channel, _FINAL_STEPS)[0]
        beams = self._beams(channel, powers)
        if self.beams is None:
            powers = precoding.dual_powers(self.coupling(channel, beams)[1], powers)
        return beams * powers[..., None, :].sqrt()

    def levels(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's signal and interference, with the estimation error as interference."""
        signal, cross = self.coupling(channel, precoder)
        return signal, cross.sum(-1)


@dataclass(frozen=True, eq=False)
class ChannelModel(_ByAutograd, Batch):
    """An objective of H alone. The precoder does not count, and is the default one."""

    objective: ChannelObjective
    per_antenna: bool
    held: Tensor | None  # the precoder, if it must stay

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return self.objective.of_channel(channel)

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return precoding.default(channel, self.per_antenna) if self.held is None else self.held
