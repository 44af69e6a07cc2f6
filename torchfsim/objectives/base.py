"""What the solvers ask of an objective. Its *score* is always maximised.

A new one is a subclass in a file of its own, and a line in ``registry.OBJECTIVES``. One of the
rates needs only ``value``, and any other only ``smooth``.
"""

import enum
import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.model.receivers import LN2, Receivers
from torchfsim.records import Batch

UNMET = -1e30  # a design that breaks a constraint scores this or less


def power_share(decibels: float, minimise: bool) -> float:
    """The share by which a power rises, or if it is minimised falls, for a gain in dB."""
    nepers = min(decibels, 60) / 10 * math.log(10)
    return -math.expm1(-nepers) if minimise else math.expm1(nepers)


@dataclass(frozen=True, eq=False)
class Signals:
    """What an objective sees of designs [..., B], at unit noise and a budget of 1.

    A link need give no more than the objective ``needs``.
    """

    rates: Tensor  # [..., B, K]
    spent: Tensor | float = 1.0  # [..., B]
    channel: Tensor | None = None  # with the listeners' rows after the users'
    precoder: Tensor | None = None
    points: Tensor | None = None  # [B or 1, L, N, 3]


class Needs(enum.IntEnum):
    """Each includes those before it."""

    RATES = 0
    CHANNEL = 1
    POWER = 2  # the power spent
    LISTENERS = 3  # and the precoder, for what they received_by
    ANYTHING = 4


@dataclass(frozen=True, eq=False)
class Objective(Batch):
    weights: Tensor  # [B, K]
    form: Receivers | None = field(default=None, kw_only=True)  # if they are not scalar
    sharpness: float = field(default=30.0, kw_only=True)  # of what stands for a minimum or maximum
    needs: ClassVar[Needs] = Needs.RATES
    tightens: ClassVar[bool] = False  # whether ``smooth`` only tends to ``exact``, by ``tightened``
    serves_all: ClassVar[bool] = False  # whether no user may be switched off
    linear: ClassVar[bool] = False  # whether it is Σ w_k R_k, which water-filling and WMMSE serve

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> "Objective":
        """The one place where an objective reads the settings."""
        return cls(weights)

    @property
    def receivers(self) -> Receivers:
        return self.form or Receivers(self.weights.shape[-1])

    @property
    def saves_power(self) -> bool:
        """Whether it may pay to send less than the budget."""
        return self.needs >= Needs.POWER

    @property
    def courts_listeners(self) -> bool | None:
        """Whether it wants listeners lit rather than users served; None if that is not known."""
        return None

    @property
    def least_rate(self) -> float:
        return 0.0

    @property
    def counted(self) -> Tensor:
        """The users [B, K] whose rates matter. A weight of 0 pads a drop that has fewer."""
        return (self.weights > 0) | (self.weights == 0).all(-1, keepdim=True)

    def value(self, rates: Tensor) -> Tensor:
        """A smooth score [..., B] of the users' rates [..., B, K], for gradients."""
        raise NotImplementedError

    def marginals(self, rates: Tensor) -> Tensor:
        """The derivative of ``value`` in each rate, [B, K]."""
        with torch.enable_grad():
            rates = rates.detach().requires_grad_()
            return torch.autograd.grad(self.value(rates).sum(), rates)[0].nan_to_num(0, 0, 0)

    def smooth(self, signals: Signals) -> Tensor:
        """The score [..., B] that gradients climb."""
        return self.value(signals.rates)

    def exact(self, signals: Signals) -> Tensor:
        return self.smooth(signals)

    def tightened(self, signals: Signals, penalty: float) -> Self:
        """For the next round of a search that has come to ``signals``: nearer to ``exact``."""
        return self.replace(sharpness=3 * penalty)

    def of_levels(self, signal: Tensor, interference: Tensor, spent: Tensor) -> Tensor:
        """The exact score, from the users' levels [..., B, K] and the power spent [..., B, 1]."""
        return self.exact(Signals((signal / (interference + 1)).log1p() / LN2, spent[..., 0]))

    def signals(self, channel: Tensor, precoder: Tensor, points: Tensor | None = None) -> Signals:
        rates, spent = self.receivers.rates(channel @ precoder), self.receivers.spent(precoder)
        return Signals(rates, spent, channel, precoder, points)

    def overheard(self, signals: Signals) -> Tensor:
        """Each stream's power at each listener, [..., B, F, E, K·D]."""
        assert signals.channel is not None and signals.precoder is not None
        listeners = signals.channel[..., self.receivers.rows :, :]
        return self.receivers.banded(power(listeners @ signals.precoder))

    def score(self, channel: Tensor, precoder: Tensor, points: Tensor | None = None) -> Tensor:
        """The exact score [..., B] of a channel and a precoder, at unit noise and a budget of 1."""
        return self.exact(self.signals(channel, precoder, points))

    def spending(self, signal: Tensor, interference: Tensor, precoder: Tensor) -> Tensor:
        """``precoder``, which gave these levels, at the power that its score stands for."""
        return precoder

    def trimmed(self, channel: Tensor, precoder: Tensor) -> Tensor:
        """``precoder`` at the least power that meets the targets, if that is the objective."""
        return precoder

    def for_nulls(self, gains: Tensor) -> tuple["Objective", Tensor | float]:
        """What to climb while nulling, for users with ``gains`` [B, K]: an objective of the rates,
        and the share of the power budget [B, 1, 1] at which to do so."""
        return self, 1.0

    def shown(self, score: Tensor) -> Tensor:
        """A score as the value that users see, in its own unit; and the other way round."""
        return score

    def size(self, score: Tensor, start: Tensor) -> Tensor:
        """The scale of the score: its size, or if that tends to 0, its gain since the start."""
        return score.abs().maximum(score - start)

    def share(self, gain: float, score: float) -> float:
        """A gain in score as a share of the objective, which is the search gap."""
        return gain / max(score, 1e-6 * gain)

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """The value [B] of a design as it is, and whether it is in outage."""
        value = self.shown(self.exact(signals))
        return value, torch.zeros_like(value, dtype=torch.bool)


class Levelled(Objective):
    """An objective at whose optimum every user is exactly at its own level.

    One number s sets all: the users' log SINRs, the log of the power, and the score.
    """

    serves_all = True

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For s [..., B, 1]: the log SINRs, their slopes in s, the log power and its slope."""
        raise NotImplementedError

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The score [..., B, 1], and its slope in s."""
        raise NotImplementedError
