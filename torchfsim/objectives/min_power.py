"""``min-power``"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.config import Config
from torchfsim.model.receivers import LN2, Receivers, signal_and_interference
from torchfsim.objectives.base import MET, Levelled, Needs, Objective, Signals
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.records import pick
from torchfsim.search.units import Unit

_DECIBELS = 10 / math.log(10)  # in a neper of power


@dataclass(frozen=True, eq=False)
class LeastPower(Objective):
    """The power's distance below the budget in dB, with the ``target`` left to ``WithMinRate``."""

    target: float  # an SINR; with several streams or subcarriers, it stands for its rate
    needs, saves_power = Needs.POWER, True

    def smooth(self, signals: Signals) -> Tensor:
        spent = signals.spent + torch.zeros_like(signals.rates[..., 0])
        return -_DECIBELS * tiny(spent).log()

    def trimmed(self, signals: Signals) -> Tensor:
        """Find the power by bisection, since every rate rises with it."""
        channel, precoder = signals.channel, signals.precoder
        assert channel is not None and precoder is not None
        received, least = channel @ precoder, math.log1p(self.target) / LN2 * (1 + 1e-9)
        low = self.weights.new_full((len(received),) + (1,) * (received.dim() - 1), -40.0)
        high = torch.zeros_like(low)  # nepers of amplitude
        for _ in range(40):
            middle = (low + high) / 2
            rates = self.receivers.rates(received * middle.exp())
            met = ((rates >= least) | ~self.counted).all(-1)
            low, high = pick(met, low, middle), pick(met, middle, high)
        return precoder * high.exp()


@dataclass(frozen=True, eq=False)
class MinPower(Levelled, LeastPower):
    """The least power that gives each user the ``target``, where an SINR is all that it has.

    In outage the score goes on below 0, as the weakest user's distance from the target at full
    power, so that a search can leave the outage.
    """

    needs, saves_power = Needs.RATES, False  # its levels set the power

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Objective:
        system, receivers = config.system, Receivers.of(config)
        target = 0.0 if system.sinr_target_db is None else 10 ** (system.sinr_target_db / 10)
        target = max(target, math.expm1(LN2 * system.min_rate))
        # These decibels are worth as much as the target's whole rate.
        nats = math.log1p(target) / receivers.streams
        unit = Unit(True, system.power_dbm, _DECIBELS * nats / -math.expm1(-nats))
        if receivers.scalar:
            return cls(weights, target, unit=unit)
        least = LeastPower(weights, target, receivers=receivers, unit=unit)
        return WithMinRate.around(least, math.log1p(target) / LN2)

    def _least(self, values: Tensor) -> Tensor:
        return values.masked_fill(~self.counted, torch.inf).amin(-1, keepdim=True)

    def _needed(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """Return the power [..., B, 1] that just meets every target, which is huge if none does,
        and the weakest user's SINR over the target at the whole budget."""
        assert signals.precoder is not None
        signal, interference = signals.powers or signal_and_interference(
            signals.channel @ signals.precoder  # type: ignore[operator]
        )
        spent = torch.as_tensor(signals.spent)[..., None]
        needed = spent * self.target / tiny(self._least(signal - self.target * interference))
        return needed, self._least(tiny(signal / tiny(interference + spent))) / self.target

    def exact(self, signals: Signals) -> Tensor:
        needed, reached = self._needed(signals)
        return _DECIBELS * torch.where(reached >= 1, -tiny(needed).log(), reached.log())[..., 0]

    def trimmed(self, signals: Signals) -> Tensor:
        assert signals.precoder is not None
        share = (self._needed(signals)[0] * (1 + 1e-9)).clamp_max(1)
        return (
            signals.precoder
            * (share[..., 0] / tiny(torch.as_tensor(signals.spent))).sqrt()[..., None, None]
        )

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        outage = self._least((LN2 * signals.rates).expm1())[..., 0] < MET * self.target
        return self.unit.offset + _DECIBELS * tiny(torch.as_tensor(signals.spent)).log(), outage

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
