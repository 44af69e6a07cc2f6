"""``min-power``"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import power, tiny
from torchfsim.config import Config
from torchfsim.model.receivers import LN2, Receivers, signal_and_interference
from torchfsim.objectives.base import Levelled, Needs, Objective, Signals, power_share
from torchfsim.objectives.max_min import MaxMin
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.records import pick

_DECIBELS = 10 / math.log(10)  # in a neper of power
_MET = 1 - 1e-6  # of a target
_MARGIN = 10  # over the power that perfect focusing would need; too much only deepens nulls


@dataclass(frozen=True, eq=False)
class LeastPower(Objective):
    """The power's distance below the budget in dB, with the ``target`` left to ``WithMinRate``."""

    target: float  # an SINR; with several streams or subcarriers, it stands for its rate
    budget_dbm: float
    needs = Needs.POWER

    def smooth(self, signals: Signals) -> Tensor:
        spent = signals.spent + torch.zeros_like(signals.rates[..., 0])
        return -_DECIBELS * tiny(spent).log()

    def trimmed(self, channel: Tensor, precoder: Tensor) -> Tensor:
        """By bisection, since every rate rises with the power."""
        received, least = channel @ precoder, math.log1p(self.target) / LN2 * (1 + 1e-9)
        low = self.weights.new_full((len(received),) + (1,) * (received.dim() - 1), -40.0)
        high = torch.zeros_like(low)  # nepers of amplitude
        for _ in range(40):
            middle = (low + high) / 2
            rates = self.receivers.rates(received * middle.exp())
            met = ((rates >= least) | ~self.counted).all(-1)
            low, high = pick(met, low, middle), pick(met, middle, high)
        return precoder * high.exp()

    def shown(self, score: Tensor) -> Tensor:
        return self.budget_dbm - score

    def size(self, score: Tensor, start: Tensor) -> Tensor:
        """The decibels that are worth as much as the target's whole rate."""
        nats = math.log1p(self.target) / self.receivers.streams
        return torch.full_like(score, _DECIBELS * nats / -math.expm1(-nats))

    def share(self, gain: float, score: float) -> float:
        return power_share(gain, minimise=True)


@dataclass(frozen=True, eq=False)
class MinPower(Levelled, LeastPower):
    """The least power that gives each user the ``target``, where an SINR is all that it has.

    In outage the score goes on below 0, as the weakest user's distance from the target at full
    power, so that a search can leave the outage.
    """

    needs = Needs.RATES  # its levels set the power

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Objective:
        system, receivers = config.system, Receivers.of(config)
        target = 0.0 if system.sinr_target_db is None else 10 ** (system.sinr_target_db / 10)
        target = max(target, math.expm1(LN2 * system.min_rate))
        if receivers.scalar:
            return cls(weights, target, system.power_dbm)
        least = LeastPower(weights, target, system.power_dbm, form=receivers)
        return WithMinRate.around(least, math.log1p(target) / LN2)

    def _needed(self, signal: Tensor, interference: Tensor) -> Tensor:
        """The factor on all powers that just meets every target; huge if none does."""
        return self.target / tiny(self._least(signal - self.target * interference))

    def _least(self, values: Tensor) -> Tensor:
        return values.masked_fill(~self.counted, torch.inf).amin(-1, keepdim=True)

    def of_levels(self, signal: Tensor, interference: Tensor, spent: Tensor) -> Tensor:
        needed = self._needed(signal, interference) * spent
        short = self._least(tiny(signal / tiny(interference + spent))) / self.target
        return _DECIBELS * torch.where(short >= 1, -tiny(needed).log(), short.log())[..., 0]

    def spending(self, signal: Tensor, interference: Tensor, precoder: Tensor) -> Tensor:
        most = 1 / tiny(power(precoder).sum((1, 2))[:, None])
        return (
            precoder
            * (self._needed(signal, interference) * (1 + 1e-9)).minimum(most).sqrt()[..., None]
        )

    def for_nulls(self, gains: Tensor) -> tuple[Objective, Tensor]:
        """The same as max-min, at the power that will be needed."""
        needed = (_MARGIN * self.target / tiny(gains) * self.counted).sum(1).clamp_max(1)
        return MaxMin(self.counted.to(self.weights.dtype)), needed[:, None, None]

    def exact(self, signals: Signals) -> Tensor:
        assert signals.channel is not None and signals.precoder is not None
        levels = signal_and_interference(signals.channel @ signals.precoder)
        return self.of_levels(*levels, torch.as_tensor(signals.spent)[..., None])

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        outage = self._least((LN2 * signals.rates).expm1())[..., 0] < _MET * self.target
        return self.budget_dbm + _DECIBELS * tiny(torch.as_tensor(signals.spent)).log(), outage

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """s is the score in nepers."""
        outage, ones = (s <= 0).to(s.dtype), torch.ones_like(self.weights)
        return (
            ones * (math.log(self.target) + s * outage),
            ones * outage,
            s * (outage - 1),
            outage - 1,
        )

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        return _DECIBELS * s, torch.full_like(s, _DECIBELS)
