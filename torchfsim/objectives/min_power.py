"""``min-power``"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchfsim.algebra import power, tiny
from torchfsim.config import Config
from torchfsim.model.rates import signal_and_interference
from torchfsim.objectives.base import Levelled, Objective
from torchfsim.objectives.max_min import MaxMin

_DECIBELS = 10 / math.log(10)  # in a neper of power
_MET = 1 - 1e-6  # of a target
_MARGIN = 10  # over the power that perfect focusing would need; too much only deepens nulls


@dataclass(frozen=True, eq=False)
class MinPower(Levelled):
    """The least power that gives each user the ``target``.

    The score is that power's distance below the budget in dB. In outage it goes on below 0, as the
    weakest user's distance from the target at full power, so that a search can leave the outage.
    """

    target: float
    budget_dbm: float

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Self:
        assert config.system.sinr_target_db is not None
        return cls(weights, 10 ** (config.system.sinr_target_db / 10), config.system.power_dbm)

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

    def shown(self, score: Tensor) -> Tensor:
        return self.budget_dbm - score

    def size(self, score: Tensor, start: Tensor) -> Tensor:
        """The decibels that are worth as much as the target's whole rate."""
        return torch.full_like(score, _DECIBELS * math.log1p(self.target) * (1 + 1 / self.target))

    def share(self, gain: float, score: float) -> float:
        return -math.expm1(-gain / _DECIBELS)

    def reported(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signal, interference = signal_and_interference(channel @ precoder)
        outage = self._least(signal / (interference + 1))[..., 0] < _MET * self.target
        return self.budget_dbm + _DECIBELS * tiny(power(precoder).sum((1, 2))).log(), outage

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
