"""Links for objectives that see more than the rates, and so need the precoder at every step.

A *link* is a family of precoders. A search sets its real ``parameters``, which pick one precoder,
and maximises the *score*. A *back-off* β is a parameter that sets the power to exp(−β²/4).

There are B drops, F subcarriers, M antennas, K users with R antennas and D streams each, and
E listeners, which receive without being served. The power budget and the noise are both 1.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchfsim.algebra import identity, normalised, power, tiny
from torchfsim.links import streams
from torchfsim.links.allocation import BandLink
from torchfsim.links.base import PARAMETER_SIZE, Link
from torchfsim.links.dual import BACK_OFF, share_of_budget
from torchfsim.links.precoding import plus_identity, solve
from torchfsim.links.uplink import unit
from torchfsim.objectives.base import Needs, Signals
from torchfsim.objectives.custom import LinkObjective
from torchfsim.objectives.illumination import Illumination
from torchfsim.objectives.min_rate import without_min_rate
from torchfsim.objectives.secrecy import Secrecy
from torchfsim.records import cast

_WEAK = 0.1  # the amplitude of a stream that starts switched off; at zero it would have no gradient
_NULL = 8.0  # the logarithm of a b that nulls its listener
_LARGEST_EXPONENT = 25.0  # keeps the products of several exponentials finite
_FULL_TOLERANCE = 10.0  # the parameter that gives τ = 1; it is large, so that τ changes slowly
_TOLERANCE_RANGE = (-1, 2)  # of τ, which may overshoot the range from 0 to 1 on either side
_BACK_OFF_SLOPE = 4  # so that a modest change of the parameters' norm spans any power


@dataclass(frozen=True, eq=False)
class Downlink(Link):
    """The objective of the precoder itself, by autograd in double precision."""

    # The atoms' places, kept only for an objective that may read them
    points: Tensor | None = field(default=None, kw_only=True)
    polishes: ClassVar[bool] = False

    def at(self, points: Tensor) -> Self:
        return self.replace(points=points) if self.objective.needs == Needs.ANYTHING else self

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        channel = cast(channel, torch.float64)
        precoder = self.precoder(channel, parameters.double())
        return self.objective.signals(channel, precoder, self.points)

    def point_gradient(self, channel: Tensor, parameters: Tensor) -> Tensor | float:
        """Return the score's gradient in the ``points``, other than through the channel."""
        if self.points is None:
            return 0.0
        signals = self.signals(channel, parameters)
        points = self.points.detach().requires_grad_()
        with torch.enable_grad():
            score = self.objective.smooth(replace(signals, points=points)).sum()
        return torch.autograd.grad(score, points)[0] if score.requires_grad else 0.0

    def _total_amplitude(self, back_off: Tensor) -> Tensor:
        """Return the root of the power spent: 1, unless the objective may gain by sending less."""
        if not self.objective.saves_power:
            return torch.ones_like(back_off)
        return share_of_budget(back_off).sqrt()

    def scored(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signals = self.objective.signals(channel, precoder, self.points)
        return precoder, self.objective.exact(signals)


class _SteeredParts(NamedTuple):
    """Each subcarrier's parameters [..., F, ·], by their part in the formula of ``Steered``."""

    filters: Tensor  # the users' receive filters, if R > 1
    amplitudes: Tensor  # a
    uplink_factors: Tensor  # q
    null_weights: Tensor  # b
    steering: Tensor  # c


@dataclass(frozen=True, eq=False)
class Steered(Downlink, BandLink):
    """A digital precoder, in the form that the optimum has for any objective of received powers.

    On each subcarrier, stream s has the beam

        w_s = a_s · unit((G + Σ_e b_e g_eᴴg_e)⁻¹ h_sᴴ) + Σ_e c_es · u_e / √(F + Σ_t |h_t u_e|²)
        G = I + Σ_t (a_t q_t)² h_tᴴh_t,   u_e = unit(G⁻¹ g_eᴴ),   Σ a² = 1 over the band

    where t runs over the streams and unit(·) scales to norm 1. All beams together are then scaled
    to the power P. The first term is an MMSE beam with the amplitude a, and a·q is the stream's
    amplitude in the dual uplink. It avoids the listeners by b. The second term steers power towards
    them by c. The inverses keep the users' nulls as the channel changes, which keeps the search
    well conditioned.

    g_e is listener e's channel times √P. With x_s for stream s's channel behind its receive
    filter, also times √P,

        h_s = x_s · (1 + ‖x_s‖² / n)^(−τ/2),   n = F·K·D · 2^(min_rate / D)

    At the *tolerance* τ = 0, users are protected from interference as their SNR asks. At τ = 1,
    they are protected only as far as ``min_rate`` needs, which leaves more for the listeners.

    a, q, b and c span many decades, so each subcarrier's parameters are their logarithms, or for
    c its inverse sinh. ``_null_weights`` gives the unit of b. Two last parameters set τ and P. If
    the objective may read any entry of the precoder, the second term also has a u for each antenna,
    with a row of the identity as its g.
    """

    antennas: int
    listeners: int

    @property
    def step_scale(self) -> float:
        return self.objective.receivers.subcarriers**-0.5

    @property
    def common(self) -> int:
        return 2  # for τ and P

    @property
    def _is_secrecy(self) -> bool:
        return isinstance(without_min_rate(self.objective), Secrecy)

    @property
    def _sizes(self) -> list[int]:
        """The number of reals on each subcarrier for each of the ``_SteeredParts``."""
        receivers = self.objective.receivers
        stream_count = receivers.users * receivers.streams
        filters = 2 * stream_count * receivers.antennas if receivers.antennas > 1 else 0
        targets = self.listeners
        if self.objective.needs == Needs.ANYTHING:
            targets += self.antennas
        return [filters, stream_count, stream_count, self.listeners, 2 * targets * stream_count]

    def _parts(self, parameters: Tensor) -> _SteeredParts:
        local = self.by_subcarrier(parameters) / self.step_scale
        return _SteeredParts(*local.split(self._sizes, -1))

    def _with_mmse_beams(self, filters_and_amplitudes: Tensor) -> Tensor:
        """Complete a subcarrier's parameters with zeros, which give q = 1, b at its unit, c = 0."""
        missing = sum(self._sizes) - filters_and_amplitudes.shape[-1]
        return torch.nn.functional.pad(filters_and_amplitudes, (0, missing))

    def initial(self, served: Tensor) -> Tensor:
        """Start from MMSE beams. Stream d of each user starts on its antenna d."""
        receivers = self.objective.receivers
        eye = identity(receivers.streams, served, receivers.antennas).repeat(receivers.users, 1)
        filters = torch.view_as_real(PARAMETER_SIZE * eye + 0j).flatten()
        filters = filters[: self._sizes[0]].to(served.dtype)  # none, if R = 1
        filters = filters.expand(*served.shape[:-1], -1)
        amplitudes = served / tiny(served.amax(-1, keepdim=True))
        log_amplitudes = PARAMETER_SIZE * amplitudes.clamp_min(_WEAK).log()
        local = self._with_mmse_beams(torch.cat([filters, log_amplitudes], -1)) * self.step_scale

        back_off = torch.full_like(local[..., :1], BACK_OFF / 2)
        objective = without_min_rate(self.objective)
        is_illumination = isinstance(objective, Illumination)
        tolerance = torch.full_like(back_off, _FULL_TOLERANCE if is_illumination else 0)
        if isinstance(objective, LinkObjective) and served.dim() > 2:
            tolerance[1::2] = _FULL_TOLERANCE  # Every other candidate design starts at τ = 1.
        return torch.cat([local.tile(receivers.subcarriers), tolerance, back_off], -1)

    def amplitudes(self, parameters: Tensor) -> Tensor:
        return _bounded_exp(self._parts(parameters).amplitudes / PARAMETER_SIZE).norm(dim=-1)

    def serving(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """Return parameters [C, B, F, ·] for MMSE beams with C sets of stream ``amplitudes``.

        For secrecy, C more follow, whose beams null the listeners.
        """
        option_count = len(amplitudes)
        filters = torch.view_as_real(streams.eigenfilters(self.objective.receivers, channel))
        filters = filters.flatten(-4)[..., : self._sizes[0]].to(amplitudes.dtype)
        filters = filters.expand(option_count, -1, -1, -1)
        local = self._with_mmse_beams(PARAMETER_SIZE * torch.cat([filters, amplitudes.log()], -1))
        if self._is_secrecy and self.antennas > 1:
            local = torch.cat([local, local])
            second_half = _SteeredParts(*local[option_count:].split(self._sizes, -1))
            second_half.null_weights.fill_(_NULL)
        return local * self.step_scale

    def subcarrier_signals(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return rates [B, F, ·, K]: at the users, and for secrecy then at each listener."""
        signals = self.signals(channel, parameters)
        receivers = self.objective.receivers
        assert signals.channel is not None and signals.precoder is not None
        rates = receivers.subcarrier_rates(signals.channel @ signals.precoder)[..., None, :]
        if not self._is_secrecy:
            return rates
        return torch.cat([rates, signals.leaked_rates(receivers)], -2)

    def restarted(self, parameters: Tensor) -> Tensor:
        """Keep τ, but limit the back-off: where nothing was secret, the power has fallen to 0."""
        tolerance = parameters[:, -2:-1]
        back_off = parameters[:, -1:].clamp(-BACK_OFF, BACK_OFF)
        return torch.cat([tolerance, back_off], 1)

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        receivers = self.objective.receivers
        parts = self._parts(parameters)
        root_power = self._total_amplitude(parameters[..., -1:, None, None])
        users = receivers.by_user(channel)
        listeners = receivers.banded(channel)[..., receivers.rows :, :] * root_power  # g
        rows = self._behind_filters(users, parts.filters) * root_power  # x
        rows = self._with_tolerance(rows, parameters[..., -2:-1, None, None])  # h

        amplitudes = self._stream_amplitudes(parts.amplitudes)
        uplink_amplitudes = amplitudes * _bounded_exp(parts.uplink_factors / PARAMETER_SIZE)
        uplink = rows * uplink_amplitudes[..., None]
        gram = plus_identity(uplink.mH @ uplink)  # G

        null_weights = self._null_weights(parts.null_weights, listeners)
        with_listeners = gram + listeners.mH @ (null_weights * listeners)
        beams = normalised(solve(with_listeners, rows.mH), -2) * amplitudes[..., None, :]
        beams = beams + self._steered_beams(parts.steering, gram, rows, listeners)

        at_full_power = streams.full_power(receivers, receivers.unbanded(beams))
        return receivers.unbanded(receivers.banded(at_full_power) * root_power)

    def _behind_filters(self, users: Tensor, filters: Tensor) -> Tensor:
        """Return each stream's channel [..., F, K·D, M], from the users' [..., F, K, R, M]."""
        receivers = self.objective.receivers
        if receivers.antennas > 1:
            shape = receivers.users, receivers.streams, receivers.antennas
            filters = _pairs_as_complex(filters).unflatten(-1, shape)
            users = normalised(filters, -1) @ users
        return users.flatten(-3, -2)

    def _with_tolerance(self, rows: Tensor, parameter: Tensor) -> Tensor:
        """Return h = x·(1 + ‖x‖²/n)^(−τ/2), where n is about the gain that ``min_rate`` needs."""
        receivers = self.objective.receivers
        streams_in_band = receivers.subcarriers * receivers.users * receivers.streams
        needed_gain = 2 ** (self.objective.min_rate / receivers.streams) * streams_in_band
        tolerance = parameter / _FULL_TOLERANCE
        surplus = 1 + power(rows).sum(-1, keepdim=True) / needed_gain
        return rows * surplus ** (-tolerance.clamp(*_TOLERANCE_RANGE) / 2)

    def _stream_amplitudes(self, logs: Tensor) -> Tensor:
        """Return the amplitudes a [..., F, K·D]: unit norm over the band, 0 at a weight of 0."""
        counted = self.objective.counted.repeat_interleave(self.objective.receivers.streams, -1)
        amplitudes = _bounded_exp(logs / PARAMETER_SIZE) * counted[:, None]
        scaled, _ = unit(amplitudes.flatten(-2))
        return scaled.view(logs.shape)

    def _null_weights(self, logs: Tensor, listeners: Tensor) -> Tensor:
        """Return b [..., F, E, 1].

        Under secrecy, with antennas to spare, it is exp(log)/F: a log of 0 nulls a listener as if
        it were a user. Otherwise it is exp(log)/(F + ‖g‖²), and a log of 0 barely avoids it.
        """
        receivers = self.objective.receivers
        weights = _bounded_exp(logs)[..., None]
        can_null_all = self.antennas >= receivers.users * receivers.streams + self.listeners
        if self._is_secrecy and can_null_all:
            return weights / receivers.subcarriers
        return weights / (receivers.subcarriers + power(listeners).sum(-1, keepdim=True))

    def _steered_beams(
        self, steering: Tensor, gram: Tensor, rows: Tensor, targets: Tensor
    ) -> Tensor:
        """Return the second term of the beams, [..., F, M, K·D], for the listeners ``targets``."""
        if self.objective.needs == Needs.ANYTHING:
            antennas = identity(self.antennas, targets).expand(*targets.shape[:-2], -1, -1)
            targets = torch.cat([targets, antennas], -2)
        directions = normalised(solve(gram, targets.mH), -2)  # u
        # Scaled so that c = 1 leaks about the noise to the users
        leaked = power(rows @ directions).sum(-2, keepdim=True)
        directions = directions * (self.objective.receivers.subcarriers + leaked).rsqrt()
        steering = steering.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).sinh()
        return directions @ _pairs_as_complex(steering).unflatten(-1, (-1, rows.shape[-2]))


def _bounded_exp(exponent: Tensor) -> Tensor:
    return exponent.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()


def _pairs_as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., ::2], pairs[..., 1::2])


@dataclass(frozen=True, eq=False)
class GivenBeams(Downlink):
    """Fixed beams, for an objective that sees more than the rates.

    If they are ``free``, the parameters x set the streams' amplitudes as x/‖x‖. Their norm sets the
    power spent, through the back-off BACK_OFF + 4·log(‖x‖ / its first value).
    """

    beams: Tensor  # [B, M, K], of unit norm if free
    free: bool
    first_step: ClassVar[float] = 0.01  # radians that a search may go before it knows the curvature

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        beams = self.beams.to(channel.dtype)
        if not self.free:
            return beams
        shares, scale = unit(parameters)
        shrinkage = scale * PARAMETER_SIZE * parameters.shape[-1] ** 0.5  # the first ‖x‖ over ‖x‖
        back_off = BACK_OFF - _BACK_OFF_SLOPE * shrinkage.log()
        amplitudes = shares * self._total_amplitude(back_off)
        return beams * amplitudes[..., None, :]
