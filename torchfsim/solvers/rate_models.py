"""An objective as a function of H and K amplitudes, with the precoder inside.

Gradients are written by hand. For a complex array A, its *slope* Z satisfies df = Re Σ Z·dA.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import power, tiny
from torchfsim.model.rates import LN2, signal_and_interference, user_rates
from torchfsim.records import Batch, cast
from torchfsim.solvers import precoding
from torchfsim.solvers.objectives import Objective


def unit(amplitudes: Tensor) -> tuple[Tensor, Tensor]:
    """Free amplitudes scaled to the power budget, and the scale used."""
    scale = tiny(amplitudes.square().sum(-1, keepdim=True)).rsqrt()
    return amplitudes * scale, scale


def _through_unit(gradient: Tensor, scaled: Tensor, scale: Tensor) -> Tensor:
    return (gradient - scaled * (gradient * scaled).sum(-1, keepdim=True)) * scale


@dataclass(frozen=True, eq=False)
class BestPrecoder(Batch):
    """The rate of the dual uplink with MMSE receivers, whose powers are the squared amplitudes.

        R_k = −log2 [(I + A Aᴴ)⁻¹]_kk,   A = diag(amplitudes) H

    By uplink-downlink duality, K amplitudes reach every Pareto-optimal linear precoder, at any
    SNR and for K > M. An amplitude of zero switches a user off.
    """

    objective: Objective

    def _errors(self, channel: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
        # At 60 dB, float32 would lose the identity beside A Aᴴ. These matrices are only K×K.
        rows = cast(channel * scaled[..., None], torch.float64)
        gram = precoding.plus_identity(rows @ rows.mH)
        return rows, torch.linalg.inv_ex(gram).inverse

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """The rate [..., B] for H [..., B, K, M]; differentiable by autograd."""
        errors = self._errors(channel, unit(amplitudes)[0])[1].diagonal(dim1=-2, dim2=-1).real
        return self.objective.value(-errors.log2())

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rate, the slope of H and the gradient of the amplitudes."""
        scaled, scale = unit(amplitudes)
        rows, inverse = self._errors(channel, scaled)
        errors = inverse.diagonal(dim1=-2, dim2=-1).real
        rates = -errors.log2()
        worth = self.objective.marginals(rates) / errors * (2 / LN2)
        pull = (inverse * worth[:, None]) @ (inverse @ rows)
        slope = pull.conj_physical().to(channel.dtype)
        gradient = _through_unit((slope * channel).real.sum(-1), scaled, scale)
        return self.objective.value(rates), slope * scaled[..., None], gradient

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        return precoding.from_uplink(channel, unit(amplitudes)[0].square())


@dataclass(frozen=True, eq=False)
class GivenBeams(Batch):
    """The rate with fixed beams, whose powers are the squared amplitudes if ``free``.

    A ``noise`` above 1 softens the problem. While it does, the powers get no gradient: users
    would be switched off before the phases have had time to separate them.
    """

    objective: Objective
    beams: Tensor  # [B, M, K], of unit norm if free
    free: bool
    noise: Tensor  # [B, 1]

    def value(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        precoder = self.precoder(channel, amplitudes) * self.noise.rsqrt()[..., None]
        return self.objective.value(user_rates(channel, precoder, 1.0))

    def slopes(self, channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        precoder = self.precoder(channel, amplitudes)
        heard = channel @ precoder
        signal, interference = signal_and_interference(heard)
        noise = interference + self.noise
        nats = (signal / noise).log1p()
        helps = self.objective.marginals(nats / LN2) / (signal + noise) * (2 / LN2)
        own = torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device)
        slope = heard.conj() * torch.where(
            own, helps[..., None], (-helps * signal / noise)[..., None]
        )
        gradient = torch.zeros_like(amplitudes)
        if self.free:
            raw = (slope * (channel @ self.beams.to(channel.dtype))).real.sum(-2)
            gradient = _through_unit(raw, *unit(amplitudes)) * (self.noise <= 1)
        rate = self.objective.value(nats) / LN2
        return rate, slope @ precoder.mT, gradient

    def precoder(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        beams = self.beams.to(channel.dtype)
        return beams * unit(amplitudes)[0][..., None, :] if self.free else beams


RateModel = BestPrecoder | GivenBeams


def rate_model(objective: Objective, precoder: Tensor, per_antenna: bool, free: bool) -> RateModel:
    """The model for a precoder that is ``free`` to change, or else stays as it is."""
    noise = torch.ones_like(precoder.real[:, 0, :1])
    if not free:
        return GivenBeams(objective, precoder, False, noise)
    if per_antenna:
        beams = precoding.diagonal(precoder.mT) * precoder.shape[-1] ** 0.5
        return GivenBeams(objective, beams, True, noise)
    return BestPrecoder(objective)


def amplitudes_of(precoder: Tensor) -> Tensor:
    return power(precoder).sum(-2).sqrt()
