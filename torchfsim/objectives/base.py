"""What the solvers ask of an objective. Its *score* is always maximised.

A new objective is a subclass in its own file, and a line in ``registry.OBJECTIVES``. It defines
``smooth``, and its *tags*: the class attributes from ``needs`` on. A *link* is a family of
precoders, which turns the channel into the ``Signals`` that an objective reads.

Shapes use B drops, F subcarriers, K users with D streams each, and E listeners. A *listener* is a
receiver that is not served, such as an eavesdropper or a target to illuminate.
"""

import enum
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.model.receivers import LN2, Receivers
from torchfsim.records import Batch
from torchfsim.search.units import Unit


@dataclass(frozen=True, eq=False)
class Signals:
    """What an objective sees of designs [..., B], at unit noise and a budget of 1.

    A link need give no more than the objective ``needs``.
    """

    rates: Tensor  # [..., B, K]
    spent: Tensor | float = 1.0  # [..., B], the transmit power
    channel: Tensor | None = None  # with the listeners' rows after the users'
    precoder: Tensor | None = None
    points: Tensor | None = None  # [B or 1, L, N, 3], the atoms' places in wavelengths
    powers: tuple[Tensor, Tensor] | None = None  # of each user's signal and interference
    leaked: Tensor | None = None  # [..., B, E, K], the mean over F of ``leaked_rates``, if known

    @staticmethod
    def of_powers(signal: Tensor, interference: Tensor, precoder: Tensor) -> "Signals":
        """Return the signals of single-antenna users that receive these powers [B, K]."""
        rates = (signal / (interference + 1)).log1p() / LN2
        spent = power(precoder).sum((1, 2))
        return Signals(rates, spent, precoder=precoder, powers=(signal, interference))

    def at_listeners(self, receivers: Receivers) -> Tensor:
        """Return each stream's power at each listener, [..., B, F, E, K·D]."""
        assert self.channel is not None and self.precoder is not None
        listener_channel = self.channel[..., receivers.rows :, :]
        return receivers.banded(power(listener_channel @ self.precoder))

    def leaked_rates(self, receivers: Receivers) -> Tensor:
        """Return each listener's rate for each user's streams, [..., B, F, E, K]."""
        received = self.at_listeners(receivers)
        is_users_stream = receivers.owners(received.device).T.to(received.dtype)  # [K·D, K]
        signal = received @ is_users_stream
        interference = received @ (1 - is_users_stream)
        return (signal / (interference + 1)).log1p() / LN2


MET = 1 - 1e-6  # the share of a target that counts as meeting it, which allows for rounding
_SHARPNESS_PER_PENALTY = 3  # turns a search's rising penalty into the order of a smoothed minimum


class Needs(enum.IntEnum):
    """What an objective reads of its ``Signals``. Each includes those before it."""

    RATES = 0
    CHANNEL = 1
    POWER = 2  # the power spent
    LISTENERS = 3  # the precoder too, for what the listeners receive
    ANYTHING = 4  # the atoms' points too


@dataclass(frozen=True, eq=False)
class Objective(Batch):
    """A score for designs, with tags that tell the solvers which links and methods suit it."""

    weights: Tensor  # [B, K]
    receivers: Receivers = field(default=None, kw_only=True)  # type: ignore[assignment]
    unit: Unit = field(default=Unit(), kw_only=True)  # turns the score into the reported value
    sharpness: float = field(default=30.0, kw_only=True)  # of a smoothed minimum or maximum
    needs: ClassVar[Needs] = Needs.RATES
    tightens: ClassVar[bool] = False  # whether ``smooth`` only tends to ``exact``, by ``tightened``
    serves_all: ClassVar[bool] = False  # whether no user may be switched off
    saves_power: ClassVar[bool] = False  # whether it may pay to send less than the budget
    # Whether it is in proportion to the rates, and so falls by the share that the pilots take
    scales_with_rates: ClassVar[bool] = False
    is_sum_rate: ClassVar[bool] = False  # whether it is Σ w_k R_k, for which there are closed forms

    def __post_init__(self) -> None:
        if self.receivers is None:
            object.__setattr__(self, "receivers", Receivers(self.weights.shape[-1]))

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> "Objective":
        """Build it. This is the one place where an objective reads the settings."""
        return cls(weights)

    @property
    def counted(self) -> Tensor:
        """The mask [B, K] of the users whose rates matter.

        A weight of 0 pads a drop that has fewer users. If all its weights are 0, all users count.
        """
        return (self.weights > 0) | (self.weights == 0).all(-1, keepdim=True)

    @property
    def min_rate(self) -> float:
        """The rate that each user must get, as a constraint beside the score."""
        return 0.0

    def with_atoms_at(self, points: Tensor) -> Self:
        """Return the objective for atoms at ``points``, where a solver is given only H."""
        return self

    def smooth(self, signals: Signals) -> Tensor:
        """Return the score [..., B] whose gradient a search follows."""
        raise NotImplementedError

    def exact(self, signals: Signals) -> Tensor:
        """Return the score [..., B] by which designs are compared and reported."""
        return self.smooth(signals)

    def tightened(self, signals: Signals, penalty: float) -> Self:
        """Return a copy with ``smooth`` nearer to ``exact``, for a search that is at ``signals``.

        A search calls this between its rounds, with a ``penalty`` that rises from round to round.
        """
        return self.replace(sharpness=_SHARPNESS_PER_PENALTY * penalty)

    def trimmed(self, signals: Signals) -> Tensor:
        """Return the precoder, at the least power that meets the targets if that is the aim."""
        assert signals.precoder is not None
        return signals.precoder

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """Return the value [B] of a design as it is, and whether it is in outage."""
        value = self.unit.shown(self.exact(signals))
        return value, torch.zeros_like(value, dtype=torch.bool)

    def signals(self, channel: Tensor, precoder: Tensor, points: Tensor | None = None) -> Signals:
        """Return all that an objective may read of a ``precoder`` on the end-to-end ``channel``."""
        rates = self.receivers.rates(channel @ precoder)
        spent = self.receivers.spent(precoder)
        return Signals(rates, spent, channel, precoder, points)


class SinrLevels(NamedTuple):
    """What a ``Levelled`` objective asks for at one level s. Each slope is the derivative in s."""

    log_sinrs: Tensor  # [..., B, K]
    sinr_slopes: Tensor
    log_power: Tensor  # [..., B, 1], as a share of the budget
    power_slope: Tensor


class Levelled(Objective):
    """An objective whose optimum balances the SINRs: each user's is exactly at a level of its own.

    One number s sets the users' SINRs, the power and the score. ``links/levelling.py`` finds the
    largest s that a channel allows.
    """

    serves_all = True

    def levels(self, s: Tensor) -> SinrLevels:
        """Return the log SINRs and the log power for s [..., B, 1], each with its slope in s."""
        raise NotImplementedError

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return the score [..., B, 1], and its slope in s."""
        raise NotImplementedError
