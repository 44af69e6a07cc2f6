"""An objective as a function of H and K amplitudes, with the precoder inside.

Gradients are written by hand. For a complex array A, its *slope* Z satisfies df = Re Σ Z·dA.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power, tiny
from torchfsim.links import precoding, uplink
from torchfsim.links.uplink import through_unit, unit
from torchfsim.model.rates import LN2, signal_and_interference
from torchfsim.objectives.base import Objective
from torchfsim.records import Batch, cast
from torchfsim.solvers.coupled_models import ChannelModel, Coupled


@dataclass(frozen=True, eq=False)
class BestPrecoder(Batch):
    """The rate of the dual uplink with MMSE receivers, whose powers are the squared amplitudes.

        R_k = −log2 [(I + A Aᴴ)⁻¹]_kk,   A = diag(amplitudes) H

    By uplink-downlink duality, K amplitudes reach every Pareto-optimal linear precoder, at any
    SNR and for K > M. An amplitude of zero switches a user off.
    """

    objective: Objective
    equal_powers: bool = False  # whether the amplitudes stay as they are
    first_step: ClassVar[float] = 0.5  # radians; how far a search may leap before it knows more

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """The rate [..., B] for H [..., B, K, M]; differentiable by autograd."""
        return self.objective.value(uplink.rates(channel, amplitudes))

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rate, the slope of H and the gradient of the amplitudes."""
        rates, *parts = uplink.forward(torch.view_as_real(channel), amplitudes)
        marginals = self.objective.marginals(rates)
        slope, gradient = uplink.backward(torch.view_as_real(channel), marginals, *parts)
        gradient = torch.zeros_like(gradient) if self.equal_powers else gradient
        return self.objective.value(rates), torch.view_as_complex(slope), gradient

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return precoding.from_uplink(channel, unit(amplitudes)[0].square())


@dataclass(frozen=True, eq=False)
class GivenBeams(Batch):
    """The rate with fixed beams, whose powers are the squared amplitudes if ``free``.

    It ignores the probes of ``robust``.
    """

    objective: Objective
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

    @property
    def _fits_powers(self) -> bool:
        return self.free

    def _heard(self, heard: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and its slope, from each stream's amplitude at each user."""
        signal, interference = signal_and_interference(heard)
        noise = interference + 1
        rates = (signal / noise).log1p() / LN2
        helps = self.objective.marginals(rates) / (signal + noise) * (2 / LN2)
        factors = torch.where(_own(heard), helps[..., None], (-helps * signal / noise)[..., None])
        return self.objective.value(rates), heard.conj() * factors


def _own(heard: Tensor) -> Tensor:
    return torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device)


def _whitened(beams: Tensor, gains: Tensor) -> Tensor:
    """For each user, beams [B, user, M, stream] with the same nulls, and the same signal on them.

    A precoder for users who stand close together has nearly parallel beams. Their nulls are then
    nearly one constraint, and most of a user's own beam leaks. So the own beam is cut to its part
    along the channel with the best SINR at the user's ``gains``, and the others' beams become an
    orthogonal basis of the ways to leave that channel.
    """
    beams = cast(beams, torch.float64)[:, None]
    own = _own(beams)[:, None]
    others, typical = beams * ~own, power(beams).sum(-2, keepdim=True).mean(-1, keepdim=True)
    noise = (1 / tiny(gains)[..., None, None]).maximum(1e-12 * typical)
    root = torch.linalg.cholesky_ex(precoding.plus_identity(others.mH @ others, noise)).L
    basis = torch.linalg.solve_triangular(root.mH, others, upper=True, left=False)
    mine = (beams * own).sum(-1, keepdim=True)
    best = normalised(mine - basis @ (basis.mH @ mine), -2)
    basis = (basis - best @ (best.mH @ basis)) * (typical + noise).sqrt()
    return (best @ (best.mH @ mine)).where(own, basis)


@dataclass(frozen=True, eq=False)
class Nulling(GivenBeams):
    """``GivenBeams`` with the leaks between users split off, in an augmented Lagrangian.

    User k is taken to hear the ``leaks`` z, at a cost of c·|z|² with c = SINR / (signal + noise).
    The constraint is that z equals what the phases really leak, h. Eliminating z leaves the
    penalty |h + shift|² with the weight 1 / (1/ρ + 1/c). At a high SNR that is the usual Lagrangian
    with weight ρ, and z is 0. At a low one it is the rate's own cost, and nothing is nulled that is
    not worth it. A user with zero amplitude is not served, and needs no nulls.
    """

    reach: Tensor  # [B, K], about the signal that focusing can give
    leaks: Tensor  # [B, K, K]
    shift: Tensor  # [B, K, K], the multipliers over ρ
    weight: Tensor  # [B, K]
    focused: bool  # until then the powers stay, or users would go off before they are separated
    views: Tensor | None  # [B, K, M, K], frozen beams as ``_whitened`` shows them to each user
    slack: Tensor  # [B, K], a beam's power over the part of it that is left on the nulls

    @property
    def first_step(self) -> float:  # type: ignore[override]
        return 0.03 if self.focused else 0.5

    @staticmethod
    def opening(model: GivenBeams, rows: Tensor, amplitudes: Tensor, stiffness: float) -> "Nulling":
        """The first round, for users with the ``rows`` of ``selection.reachable``."""
        gains, views, slack = power(rows).sum(-1), None, torch.ones_like(amplitudes)
        shares = power(model.precoder(rows, amplitudes)).sum(1)
        if not model.free:
            views = _whitened(model.beams, gains).to(rows.dtype)
            whole, shares = shares, power(views.diagonal(dim1=1, dim2=3)).sum(1)
            slack = tiny(whole) / tiny(shares)
        reach = tiny(gains * shares)
        weight = (amplitudes != 0) / (reach * slack / stiffness + 1 + 1 / reach)
        weight = weight * model.objective.marginals(reach.log1p() / LN2)
        zeros = torch.zeros_like(torch.diag_embed(reach + 0j))
        state = zeros, zeros, weight, False
        return Nulling(model.objective, model.beams, model.free, reach, *state, views, slack)

    def seen(self, amplitudes: Tensor) -> Tensor:
        """The beams that each user hears, [B, user or 1, M, stream]."""
        return self.precoder(self.beams, amplitudes)[:, None] if self.views is None else self.views

    def hear(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        if self.views is None:
            return super().hear(channel, amplitudes)
        return (channel[..., : amplitudes.shape[-1], :, None] * self.views).sum(-2)

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.views is None:
            return super().slopes(channel, amplitudes)
        value, slope = self._heard(self.hear(channel, amplitudes), amplitudes)
        probes = torch.zeros_like(channel[:, amplitudes.shape[-1] :])
        slope = torch.cat([(self.views * slope[:, :, None]).sum(-1), probes], 1)
        return value, slope, torch.zeros_like(amplitudes)

    @property
    def _fits_powers(self) -> bool:
        return self.free and self.focused

    def price(self, heard: Tensor, amplitudes: Tensor) -> Tensor:
        """c [B, K]: what the objective loses, in nats, for each unit of leaked power."""
        signal, noise = self._levels(heard, amplitudes)
        worth = self.objective.marginals((signal / noise).log1p() / LN2)
        return worth * signal / noise / (signal + noise)

    def updated(self, channel: Tensor, amplitudes: Tensor, stiffness: float) -> "Nulling":
        """The next round: new multipliers and leaks, and the weight for ``stiffness``."""
        heard = self.hear(channel, amplitudes)
        force = (heard + self.shift) * (self.weight[..., None] * ~_own(heard))
        model = self.replace(leaks=force / tiny(self.price(heard, amplitudes))[..., None])
        signal, noise = model._levels(heard, amplitudes)
        worth = self.objective.marginals((signal / noise).log1p() / LN2)
        # A user whose signal has faded must not get a weight so large that it pins the phases.
        give = signal.maximum(1e-3 * self.reach) * self.slack / tiny(stiffness * worth)
        price = model.price(heard, amplitudes)
        weight = price / (1 + price * give)
        return model.replace(shift=force * give[..., None], weight=weight, focused=True)

    def _levels(self, heard: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        signal = power(heard.diagonal(dim1=-2, dim2=-1)) * (amplitudes != 0)
        return signal, 1 + power(self.leaks).sum(-1)

    def _heard(self, heard: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        signal, noise = self._levels(heard, amplitudes)
        rates, own = (signal / noise).log1p() / LN2, _own(heard)
        helps = self.objective.marginals(rates) * (amplitudes != 0) / (signal + noise)
        shifted = heard + self.shift
        cost = self.weight * ((power(shifted) - power(self.shift)) * ~own).sum(-1)
        factors = torch.where(own, helps[..., None], -self.weight[..., None]) * (2 / LN2)
        return self.objective.value(rates) - cost.sum(-1) / LN2, shifted.conj() * factors


RateModel = BestPrecoder | GivenBeams | Coupled | ChannelModel


def rate_model(
    objective: Objective, precoder: Tensor, per_antenna: bool, free: bool
) -> BestPrecoder | GivenBeams:
    """The model for a precoder that is ``free`` to change, or else stays as it is."""
    if not free:
        return GivenBeams(objective, precoder, False)
    if per_antenna:
        beams = precoding.diagonal(precoder.mT) * precoder.shape[-1] ** 0.5
        return GivenBeams(objective, beams, True)
    return BestPrecoder(objective)


def amplitudes_of(precoder: Tensor) -> Tensor:
    return power(precoder).sum(-2).sqrt()
