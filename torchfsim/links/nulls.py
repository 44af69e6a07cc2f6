"""The nulls that fixed beams need from the stack, as constraints."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power, tiny
from torchfsim.links import precoding
from torchfsim.links.base import Link
from torchfsim.links.beams import FixedBeams, own_stream
from torchfsim.links.downlink import GivenBeams
from torchfsim.links.power_control import PowerControl
from torchfsim.model.receivers import LN2
from torchfsim.objectives.base import Needs, Objective, Signals
from torchfsim.objectives.max_min import MaxMin
from torchfsim.objectives.min_power import MinPower
from torchfsim.objectives.proportional_fair import ProportionalFair
from torchfsim.objectives.sum_rate import SumRate, rate_weights
from torchfsim.records import cast

_MARGIN = 10  # over the power that perfect focusing would need; too much only deepens nulls


def fixed_beams(link: Link) -> FixedBeams | None:
    """Return the link's beams if they cannot cancel interference, so that the stack must."""
    if isinstance(link, GivenBeams):
        return FixedBeams(link.objective, link.beams, link.free, None)
    if isinstance(link, PowerControl) and link.beams is not None:
        variances = link.variances if link.variances.shape[-1] else None
        return FixedBeams(link.objective, link.beams, True, variances)
    return link if isinstance(link, FixedBeams) else None


def _surrogate(objective: Objective, gains: Tensor) -> tuple[Objective, Tensor | float]:
    """Return an objective of the rates to maximise while nulling, for users with ``gains`` [B, K],
    and the share of the power budget [B, 1, 1] at which to do so."""
    if objective.min_rate:
        return ProportionalFair(objective.weights), 1.0
    if isinstance(objective, MinPower):  # the same as max-min, at the power that will be needed
        needed = (_MARGIN * objective.target / tiny(gains) * objective.counted).sum(1).clamp_max(1)
        return MaxMin(objective.counted.to(objective.weights.dtype)), needed[:, None, None]
    return objective if objective.needs == Needs.RATES else SumRate(objective.weights), 1.0


def _whitened(beams: Tensor, gains: Tensor) -> Tensor:
    """Return beams [B, user, M, stream] that give each user the same nulls and signal.

    A precoder for users who stand close together has nearly parallel beams. Their nulls are then
    nearly one constraint, and most of a user's own beam leaks. So the own beam is cut to its part
    along the channel with the best SINR at the user's ``gains``, and the others' beams become an
    orthogonal basis of the ways to leave that channel.
    """
    beams = cast(beams, torch.float64)[:, None]
    own = own_stream(beams)[:, None]
    others, typical = beams * ~own, power(beams).sum(-2, keepdim=True).mean(-1, keepdim=True)
    noise = (1 / tiny(gains)[..., None, None]).maximum(1e-12 * typical)
    root = torch.linalg.cholesky_ex(precoding.plus_identity(others.mH @ others, noise)).L
    basis = torch.linalg.solve_triangular(root.mH, others, upper=True, left=False)
    mine = (beams * own).sum(-1, keepdim=True)
    best = normalised(mine - basis @ (basis.mH @ mine), -2)
    basis = (basis - best @ (best.mH @ basis)) * (typical + noise).sqrt()
    return (best @ (best.mH @ mine)).where(own, basis)


@dataclass(frozen=True, eq=False)
class Nulling(FixedBeams):
    """``FixedBeams`` with the leaks between users split off, in an augmented Lagrangian.

    User k is taken to get the ``leaks`` z, at a cost of c·|z|² with c = SINR / (signal + noise).
    The constraint is that z equals what the phases really leak, h. Eliminating z leaves the
    penalty |h + shift|² with the weight 1 / (1/ρ + 1/c). At a high SNR that is the usual Lagrangian
    with weight ρ, and z is 0. At a low one it is the rate's own cost, and nothing is nulled that is
    not worth it. A user whose parameter is 0 is not served.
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
    def first_round(link: Link, rows: Tensor, parameters: Tensor, penalty: float) -> "Nulling":
        """Return the first round for a link with fixed beams and its ``reachable`` rows."""
        model, rows = fixed_beams(link), rows[:, : parameters.shape[-1]]  # without probes
        assert model
        gains, views, slack = power(rows).sum(-1), None, torch.ones_like(parameters)
        objective, share = _surrogate(link.objective, gains)
        model = model.replace(objective=objective, beams=model.beams * share**0.5)
        shares = power(model.precoder(rows, parameters)).sum(1)
        if not model.free:
            views = _whitened(model.beams, gains).to(rows.dtype)
            whole, shares = shares, power(views.diagonal(dim1=1, dim2=3)).sum(1)
            slack = tiny(whole) / tiny(shares)
        reach = tiny(gains * shares)
        weight = (parameters != 0) / (reach * slack / penalty + 1 + 1 / reach)
        weight = weight * rate_weights(objective, reach.log1p() / LN2)
        zeros = torch.zeros_like(torch.diag_embed(reach + 0j))
        state = reach, zeros, zeros, weight, False, views, slack
        return Nulling(objective, model.beams, model.free, model.variances, *state)

    def seen(self, precoder: Tensor) -> Tensor:
        """Return the beams that each user receives, [B, user or 1, M, stream]."""
        return precoder[:, None] if self.views is None else self.views

    def received_by(self, channel: Tensor, precoder: Tensor) -> Tensor:
        if self.views is None:
            return super().received_by(channel, precoder)
        return (channel[..., : precoder.shape[-1], :, None] * self.views).sum(-2)

    def _back(self, derivative: Tensor, precoder: Tensor) -> Tensor:
        if self.views is None:
            return super()._back(derivative, precoder)
        return (self.views * derivative[:, :, None]).sum(-1)

    @property
    def _fits_powers(self) -> bool:
        return self.free and self.focused

    def _levels(
        self, received: Tensor, floor: Tensor | float, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each user's signal, its noise with the leaks, and its rate."""
        signal = power(received.diagonal(dim1=-2, dim2=-1)) * (parameters != 0)
        noise = floor + power(self.leaks).sum(-1)
        return signal, noise, (signal / noise).log1p() / LN2

    def _value_and_derivative(
        self, received: Tensor, floor: Tensor | float, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        (signal, noise, rates), own = (
            self._levels(received, floor, parameters),
            own_stream(received),
        )
        helps = rate_weights(self.objective, rates) * (parameters != 0) / (signal + noise)
        shifted = received + self.shift
        cost = self.weight * ((power(shifted) - power(self.shift)) * ~own).sum(-1)
        factors = torch.where(own, helps[..., None], -self.weight[..., None]) * (2 / LN2)
        value = self.objective.smooth(Signals(rates)) - cost.sum(-1) / LN2
        return value, shifted.conj() * factors, helps * signal / noise

    def price(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return c [B, K], what the objective loses, in nats, for each unit of leaked power."""
        precoder = self.precoder(channel, parameters)
        received, floor = self.received_by(channel, precoder), self.floor(channel, precoder)
        return self._value_and_derivative(received, floor, parameters)[2]

    def updated(self, channel: Tensor, parameters: Tensor, penalty: float) -> "Nulling":
        """Return the next round: new multipliers and leaks, and the weight for ``penalty``."""
        precoder = self.precoder(channel, parameters)
        received = self.received_by(channel, precoder)
        force = (received + self.shift) * (self.weight[..., None] * ~own_stream(received))
        model = self.replace(leaks=force / tiny(self.price(channel, parameters))[..., None])
        signal, _, rates = model._levels(received, self.floor(channel, precoder), parameters)
        worth = rate_weights(self.objective, rates)
        # A user whose signal has faded must not get a weight so large that it pins the phases.
        give = signal.maximum(1e-3 * self.reach) * self.slack / tiny(penalty * worth)
        price = model.price(channel, parameters)
        weight = price / (1 + price * give)
        return model.replace(shift=force * give[..., None], weight=weight, focused=True)
