"""Links for objectives that see more than the rates, and so need the precoder at every step."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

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

_WEAK = 0.1  # of a stream that starts switched off
_NULL = 8.0  # the logarithm of a b that nulls its listener
_LARGEST = 25.0  # exponent
_EASE = 10.0  # the parameter at which users are protected only as far as their least rate needs


@dataclass(frozen=True, eq=False)
class Downlink(Link):
    """The objective of the precoder itself, by autograd in double precision."""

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
        signals, points = self.signals(channel, parameters), self.points.detach().requires_grad_()
        with torch.enable_grad():
            score = self.objective.smooth(replace(signals, points=points)).sum()
        return torch.autograd.grad(score, points)[0] if score.requires_grad else 0.0

    def scored(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        return precoder, self.objective.exact(
            self.objective.signals(channel, precoder, self.points)
        )


@dataclass(frozen=True, eq=False)
class Steered(Downlink, BandLink):
    """A digital precoder, in the form that is stationary for any objective of received powers.

        w_s = √p_s · unit((I + Σ q hᴴh + Σ b gᴴg)⁻¹ h_sᴴ) + Σ_e c_es · (I + Σ q hᴴh)⁻¹ g_eᴴ

    The h are the streams' channels behind their receive filters, and the g the listeners'. The
    inverse keeps the users' nulls as the channel changes, so the search is not stiff. p, q, b and c
    span many decades, so the parameters are their logarithms. For an objective that may see any
    entry of the precoder, the antennas count among the g of the last sum.
    """

    antennas: int
    listeners: int

    @property
    def step_scale(self) -> float:
        return self.objective.receivers.subcarriers**-0.5

    @property
    def _sizes(self) -> list[int]:
        """The number of parameters on each subcarrier for the filters, p, q, b and c."""
        receivers = self.objective.receivers
        count = receivers.users * receivers.streams
        aims = self.listeners + self.antennas * (self.objective.needs == Needs.ANYTHING)
        filters = 2 * count * receivers.antennas * (receivers.antennas > 1)
        return [filters, count, count, self.listeners, 2 * aims * count]

    def initial(self, served: Tensor) -> Tensor:
        """Start from MMSE beams. Stream d of each user starts on its antenna d."""
        receivers, sizes = self.objective.receivers, self._sizes
        eye = identity(receivers.streams, served, receivers.antennas).repeat(receivers.users, 1)
        filters = (
            torch.view_as_real(PARAMETER_SIZE * eye + 0j).flatten()[: sizes[0]].to(served.dtype)
        )
        levels = (
            PARAMETER_SIZE * (served / tiny(served.amax(-1, keepdim=True))).clamp_min(_WEAK).log()
        )
        each = torch.cat([filters.expand(*levels.shape[:-1], -1), levels], -1)
        each = torch.nn.functional.pad(each, (0, sum(sizes[2:]))) * self.step_scale
        ends = torch.full_like(each[..., :1], BACK_OFF / 2).repeat_interleave(2, -1)
        aim = without_min_rate(self.objective)
        ends[..., 0] = _EASE if isinstance(aim, Illumination) else 0
        if isinstance(aim, LinkObjective) and served.dim() > 2:  # either may suit, so try both
            ends[1::2, :, 0] = _EASE
        return torch.cat([each.tile(receivers.subcarriers), ends], -1)

    @property
    def common(self) -> int:
        return 2

    def _parts(self, parameters: Tensor) -> tuple[Tensor, ...]:
        return (self.by_subcarrier(parameters) / self.step_scale).split(self._sizes, -1)

    def amplitudes(self, parameters: Tensor) -> Tensor:
        return _grown(self._parts(parameters)[1] / PARAMETER_SIZE).norm(dim=-1)

    def serving(self, channel: Tensor, amplitudes: Tensor) -> Tensor:
        """With MMSE beams, and for secrecy also with beams that null the listeners."""
        sizes = self._sizes
        filters = torch.view_as_real(streams.eigenfilters(self.objective.receivers, channel))
        filters = filters.flatten(-4)[..., : sizes[0]].to(amplitudes.dtype)
        own = torch.cat([filters.expand(len(amplitudes), -1, -1, -1), amplitudes.log()], -1)
        own = torch.nn.functional.pad(PARAMETER_SIZE * own, (0, sum(sizes[2:])))
        if isinstance(without_min_rate(self.objective), Secrecy) and self.antennas > 1:
            own = torch.cat([own, own])
            own[len(amplitudes) :].split(sizes, -1)[3].fill_(_NULL)
        return own * self.step_scale

    def subcarrier_signals(self, channel: Tensor, parameters: Tensor) -> Tensor:
        signals, receivers = self.signals(channel, parameters), self.objective.receivers
        assert signals.channel is not None and signals.precoder is not None
        rates = receivers.subcarrier_rates(signals.channel @ signals.precoder)[..., None, :]
        if not isinstance(without_min_rate(self.objective), Secrecy):
            return rates
        return torch.cat([rates, signals.leaked_rates(receivers)], -2)

    def restarted(self, parameters: Tensor) -> Tensor:
        """Where nothing was secret, the power has fallen to nothing."""
        return torch.cat([parameters[:, -2:-1], parameters[:, -1:].clamp(-BACK_OFF, BACK_OFF)], 1)

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        objective, receivers = self.objective, self.objective.receivers
        filters, p, q, b, c = self._parts(parameters)
        size = share_of_budget(parameters[..., -1:, None, None] * objective.saves_power).sqrt()
        rows, aims = (
            receivers.by_user(channel),
            receivers.banded(channel)[..., receivers.rows :, :] * size,
        )
        if receivers.antennas > 1:
            filters = _complex(filters).unflatten(-1, (receivers.users, receivers.streams, -1))
            rows = normalised(filters, -1) @ rows
        rows = rows.flatten(-3, -2) * size
        # Users who need only their least rate can bear leaks as if their SNR were just enough.
        least = objective.min_rate
        enough = 2 ** (least / receivers.streams) * rows.shape[-3:-1].numel()
        ease = parameters[..., -2:-1, None, None] / _EASE
        rows = rows * (1 + power(rows).sum(-1, keepdim=True) / enough) ** (-ease.clamp(-1, 2) / 2)
        counted = objective.counted.repeat_interleave(receivers.streams, -1)[:, None]
        p = unit((_grown(p / PARAMETER_SIZE) * counted).flatten(-2))[0].view(p.shape)
        uplink = rows * (p * _grown(q / PARAMETER_SIZE))[..., None]
        gram = plus_identity(uplink.mH @ uplink)

        # At b = 1 a listener is either nulled like a user, if there is room, or barely noticed.
        room = self.antennas >= rows.shape[-2] + self.listeners
        room = room and isinstance(without_min_rate(objective), Secrecy)
        b = _grown(b)[..., None] / (
            receivers.subcarriers + power(aims).sum(-1, keepdim=True) * (not room)
        )
        beams = normalised(solve(gram + aims.mH @ (b * aims), rows.mH), -2) * p[..., None, :]

        if objective.needs == Needs.ANYTHING:
            eye = identity(self.antennas, aims)
            aims = torch.cat([aims, eye.expand(*aims.shape[:-2], -1, -1)], -2)
        aims = normalised(solve(gram, aims.mH), -2)
        # At c = 1 it leaks about the noise to the users.
        aims = aims * (receivers.subcarriers + power(rows @ aims).sum(-2, keepdim=True)).rsqrt()
        c = _complex(c.clamp(-_LARGEST, _LARGEST).sinh()).unflatten(-1, (-1, rows.shape[-2]))
        precoder = receivers.banded(
            streams.full_power(receivers, receivers.unbanded(beams + aims @ c))
        )
        return receivers.unbanded(precoder * size)


def _grown(exponent: Tensor) -> Tensor:
    return exponent.clamp(-_LARGEST, _LARGEST).exp()


def _complex(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., ::2], pairs[..., 1::2])


@dataclass(frozen=True, eq=False)
class GivenBeams(Downlink):
    """Fixed beams under such an objective. The norm of the parameters sets the power spent."""

    beams: Tensor  # [B, M, K], of unit norm if free
    free: bool
    first_step: ClassVar[float] = 0.01

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        beams = self.beams.to(channel.dtype)
        if not self.free:
            return beams
        shares, scale = unit(parameters)
        back_off = BACK_OFF - 4 * (scale * PARAMETER_SIZE * parameters.shape[-1] ** 0.5).log()
        size = share_of_budget(back_off * self.objective.saves_power).sqrt()
        return beams * (shares * size)[..., None, :]
