"""The nulls that fixed beams need from the stack, as constraints.

A digital precoder cancels the interference between users by itself. With fixed beams the phases of
the *stack*, the metasurface, must do so. At a high SNR the rate is then so ill-conditioned that a
search stalls. So the *leaks*, which are the amplitudes of other users' streams at a user, become
constraints that are tightened round by round.

There are B drops, K users and M antennas. A *link* is a family of precoders, whose ``parameters``
here are the streams' amplitudes. To *focus* is to make all atoms add in phase at a user. A user's
*floor* is its noise, plus any interference from an estimation error.
"""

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
_LEAST_NOISE = 1e-12  # of a beam's power, so that a Gram matrix of parallel beams stays definite
_LEAST_SIGNAL = 1e-3  # of the focused signal; else a faded user's weight would pin the phases
# A search's first step, in radians: long while the phases still focus, and short near the nulls
_FOCUSING_STEP = 0.5
_NULLING_STEP = 0.03


def fixed_beams(link: Link) -> FixedBeams | None:
    """Return the link's beams if they cannot cancel interference, so that the stack must."""
    if isinstance(link, GivenBeams):
        return FixedBeams(link.objective, link.beams, link.free, variances=None)
    if isinstance(link, PowerControl) and link.beams is not None:
        variances = link.variances if link.variances.shape[-1] else None
        return FixedBeams(link.objective, link.beams, free=True, variances=variances)
    return link if isinstance(link, FixedBeams) else None


def _surrogate(objective: Objective, gains: Tensor) -> tuple[Objective, Tensor | float]:
    """Return an objective of the rates to maximise while nulling, and the power at which to do so.

    ``gains`` [B, K] are the users' ‖h_k‖² once focused. The power [B, 1, 1] is a share of the
    budget.
    """
    if objective.min_rate:
        return ProportionalFair(objective.weights), 1.0
    if isinstance(objective, MinPower):  # the same as max-min, at the power that will be needed
        by_user = _MARGIN * objective.target / tiny(gains) * objective.counted
        needed = by_user.sum(1).clamp_max(1)
        equal_weights = objective.counted.to(objective.weights.dtype)
        return MaxMin(equal_weights), needed[:, None, None]
    if objective.needs == Needs.RATES:
        return objective, 1.0
    return SumRate(objective.weights), 1.0


def _whitened(beams: Tensor, gains: Tensor) -> Tensor:
    """Return beams [B, user, M, stream] that give each user the same nulls and signal.

    A precoder for users who stand close together has nearly parallel beams. Their nulls are then
    nearly one constraint, and most of a user's own beam leaks. So for each user, ``best`` is the
    direction of the channel that would give the best SINR at that user's ``gains``. The user's own
    beam is cut to its part along ``best``, and the others' beams become a basis orthogonal to it.
    """
    beams = cast(beams, torch.float64)[:, None]  # [B, 1, M, stream]
    is_own = own_stream(beams)[:, None]  # [user, 1, stream]
    others = beams * ~is_own
    typical = power(beams).sum(-2, keepdim=True).mean(-1, keepdim=True)
    noise = (1 / tiny(gains)[..., None, None]).maximum(_LEAST_NOISE * typical)

    # A basis of the others' beams, which is orthonormal as far as they are above the noise
    gram = precoding.plus_identity(others.mH @ others, noise)
    root = torch.linalg.cholesky_ex(gram).L
    basis = torch.linalg.solve_triangular(root.mH, others, upper=True, left=False)

    own_beam = (beams * is_own).sum(-1, keepdim=True)
    best = normalised(own_beam - basis @ (basis.mH @ own_beam), -2)
    basis = (basis - best @ (best.mH @ basis)) * (typical + noise).sqrt()
    own_part = best @ (best.mH @ own_beam)
    return own_part.where(is_own, basis)


@dataclass(frozen=True, eq=False)
class Nulling(FixedBeams):
    """``FixedBeams`` with the leaks between users split off, in an augmented Lagrangian.

    User k is taken to get the ``leaks`` z, at a cost of c·|z|² with c = SINR / (signal + noise).
    The constraint is that z equals what the phases really leak, h. Eliminating z leaves the
    penalty |h + shift|² with the weight 1 / (1/ρ + 1/c). At a high SNR that is the usual Lagrangian
    with weight ρ, and z is 0. At a low one it is the rate's own cost, and nothing is nulled that is
    not worth it. A user whose parameter is 0 is not served. The score is

        objective(rates with the leaks z) − Σ_k weight_k Σ_{j≠k} (|h + shift|² − |shift|²)_kj / ln 2
    """

    focused_signal: Tensor  # [B, K], about the signal that focusing can give
    leaks: Tensor  # z, [B, user, stream]
    shift: Tensor  # [B, K, K], the multipliers over ρ
    weight: Tensor  # [B, K], of the penalty
    # Whether the first round is over. In that round the powers are held, or users would be switched
    # off before the phases have separated them.
    first_round_done: bool
    views: Tensor | None  # [B, user, M, stream], the ``_whitened`` beams if they are not ``free``
    null_loss: Tensor  # [B, K], a beam's power over the part of it that is left on the nulls

    @property
    def first_step(self) -> float:  # type: ignore[override]
        return _NULLING_STEP if self.first_round_done else _FOCUSING_STEP

    @staticmethod
    def first_round(link: Link, rows: Tensor, parameters: Tensor, penalty: float) -> "Nulling":
        """Return the first round for a link with fixed beams, with ρ set by ``penalty``.

        ``rows`` come from ``selection.reachable``. Their norms estimate ‖h_k‖ once focused.
        """
        fixed = fixed_beams(link)
        assert fixed
        rows = rows[:, : parameters.shape[-1]]  # only the users' rows
        gains = power(rows).sum(-1)
        objective, share = _surrogate(link.objective, gains)
        fixed = fixed.replace(objective=objective, beams=fixed.beams * share**0.5)

        powers = power(fixed.precoder(rows, parameters)).sum(1)
        views = None
        null_loss = torch.ones_like(parameters)
        if not fixed.free:
            views = _whitened(fixed.beams, gains).to(rows.dtype)
            useful_powers = power(views.diagonal(dim1=1, dim2=3)).sum(1)
            null_loss = tiny(powers) / tiny(useful_powers)
            powers = useful_powers

        # The weight is 1 / (1/ρ + 1/c), with c for the focused signal and no leaks.
        signal = tiny(gains * powers)
        served = parameters != 0
        weight = served / (signal * null_loss / penalty + 1 + 1 / signal)
        weight = weight * rate_weights(objective, signal.log1p() / LN2)
        zeros = torch.zeros_like(torch.diag_embed(signal + 0j))
        return Nulling(
            objective,
            fixed.beams,
            fixed.free,
            fixed.variances,
            focused_signal=signal,
            leaks=zeros,
            shift=zeros,
            weight=weight,
            first_round_done=False,
            views=views,
            null_loss=null_loss,
        )

    def seen(self, precoder: Tensor) -> Tensor:
        """Return the beams for which each user's leaks are taken, [B, user or 1, M, stream]."""
        return precoder[:, None] if self.views is None else self.views

    def received_by(self, channel: Tensor, precoder: Tensor) -> Tensor:
        if self.views is None:
            return super().received_by(channel, precoder)
        return (channel[..., : precoder.shape[-1], :, None] * self.views).sum(-2)

    def _to_channel(self, derivative: Tensor, precoder: Tensor) -> Tensor:
        if self.views is None:
            return super()._to_channel(derivative, precoder)
        return (self.views * derivative[:, :, None]).sum(-1)

    @property
    def _fits_powers(self) -> bool:
        return self.free and self.first_round_done

    def _signal_noise_and_rate(
        self, received: Tensor, floor: Tensor | float, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each user's signal, its noise with the leaks, and its rate."""
        served = parameters != 0
        signal = power(received.diagonal(dim1=-2, dim2=-1)) * served
        noise = floor + power(self.leaks).sum(-1)
        return signal, noise, (signal / noise).log1p() / LN2

    def _value_and_derivative(
        self, received: Tensor, floor: Tensor | float, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        signal, noise, rates = self._signal_noise_and_rate(received, floor, parameters)
        is_own = own_stream(received)
        served = parameters != 0
        signal_slope = rate_weights(self.objective, rates) * served / (signal + noise)
        price = signal_slope * signal / noise

        shifted = received + self.shift
        penalties = (power(shifted) - power(self.shift)) * ~is_own
        cost = self.weight * penalties.sum(-1)
        value = self.objective.smooth(Signals(rates)) - cost.sum(-1) / LN2
        power_slopes = torch.where(is_own, signal_slope[..., None], -self.weight[..., None])
        return value, shifted.conj() * (power_slopes * (2 / LN2)), price

    def price(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return c [B, K], what the objective loses, in nats, for each unit of leaked power."""
        precoder = self.precoder(channel, parameters)
        received = self.received_by(channel, precoder)
        floor = self.floor(channel, precoder)
        return self._value_and_derivative(received, floor, parameters)[2]

    def updated(self, channel: Tensor, parameters: Tensor, penalty: float) -> "Nulling":
        """Return the next round: new multipliers and leaks, and the weight for ``penalty``.

        The multipliers are λ = weight·(h + shift), and the leaks z = λ/c. The new ρ is ``penalty``
        times the objective's slope in the user's rate, over its signal times its ``null_loss``.
        """
        precoder = self.precoder(channel, parameters)
        received = self.received_by(channel, precoder)
        leak_weights = self.weight[..., None] * ~own_stream(received)
        multipliers = (received + self.shift) * leak_weights
        leaks = multipliers / tiny(self.price(channel, parameters))[..., None]
        with_leaks = self.replace(leaks=leaks)

        floor = self.floor(channel, precoder)
        signal, _, rates = with_leaks._signal_noise_and_rate(received, floor, parameters)
        signal = signal.maximum(_LEAST_SIGNAL * self.focused_signal)
        inverse_rho = signal * self.null_loss / tiny(penalty * rate_weights(self.objective, rates))
        price = with_leaks.price(channel, parameters)
        weight = price / (1 + price * inverse_rho)
        shift = multipliers * inverse_rho[..., None]
        return with_leaks.replace(shift=shift, weight=weight, first_round_done=True)
