"""The objective ``min-power``: the least transmit power that gives every user a target SINR.

The *score*, which solvers maximise, is −10·log10(power / budget). ``MinPower`` is for users with
one SINR each. With several antennas or subcarriers, the objective is ``PowerBelowBudget`` under a
constraint on the rates. A drop, one of B draws of the channels, is in *outage* if even the whole
budget misses the target. To *trim* a precoder is to scale it to the least power that suffices.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.config import Config
from torchfsim.model.receivers import LN2, Receivers, signal_and_interference
from torchfsim.objectives.base import MET, Levelled, Needs, Objective, Signals, SinrLevels
from torchfsim.objectives.min_rate import WithMinRate
from torchfsim.records import pick
from torchfsim.search.units import Unit

_DECIBELS = 10 / math.log(10)  # 10·log10(x) = _DECIBELS·log(x)
_ABOVE_TARGET = 1 + 1e-9  # so that rounding does not leave a trimmed design in outage
_LEAST_LOG_AMPLITUDE = -40.0  # 347 dB below the budget
_BISECTIONS = 40  # find the amplitude to 4 parts in 10¹¹


@dataclass(frozen=True, eq=False)
class PowerBelowBudget(Objective):
    """The power's distance below the budget in dB, with the ``target`` left to ``WithMinRate``."""

    target: float  # an SINR; with several streams or subcarriers, it stands for its rate
    needs = Needs.POWER
    saves_power = True

    def smooth(self, signals: Signals) -> Tensor:
        spent = signals.spent + torch.zeros_like(signals.rates[..., 0])
        return -_DECIBELS * tiny(spent).log()

    def trimmed(self, signals: Signals) -> Tensor:
        """Find the power by bisection, since every rate rises with it."""
        channel = signals.channel
        precoder = signals.precoder
        assert channel is not None and precoder is not None
        received = channel @ precoder
        target_rate = math.log1p(self.target) / LN2 * _ABOVE_TARGET
        # Bounds on the log of the factor that scales each drop's precoder
        one_per_drop = [len(received)] + [1] * (received.dim() - 1)
        low = self.weights.new_full(one_per_drop, _LEAST_LOG_AMPLITUDE)
        high = torch.zeros_like(low)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            rates = self.receivers.rates(received * middle.exp())
            met = ((rates >= target_rate) | ~self.counted).all(-1)
            low = pick(met, low, middle)
            high = pick(met, middle, high)
        return precoder * high.exp()


@dataclass(frozen=True, eq=False)
class MinPower(Levelled, PowerBelowBudget):
    """The least power that gives each user the ``target``, where each user has one SINR.

    In outage the score goes on below 0, as the weakest user's distance from the target at full
    power, so that a search can leave the outage.
    """

    # Balancing the SINRs by ``levels`` gives the power, so a search needs no variable for it.
    needs = Needs.RATES
    saves_power = False

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Objective:
        system = config.system
        receivers = Receivers.of(config)
        target = 0.0 if system.sinr_target_db is None else 10 ** (system.sinr_target_db / 10)
        target = max(target, math.expm1(LN2 * system.min_rate))
        # A score in dB has no natural size, so it is given R·d(power in dB)/dR, for a stream's
        # target rate R in nats and a power in proportion to exp(R) − 1.
        nats = math.log1p(target) / receivers.streams
        worth_db = _DECIBELS * nats / -math.expm1(-nats)
        unit = Unit(minimise=True, offset=system.power_dbm, decibels=worth_db)
        if receivers.scalar:
            return cls(weights, target, unit=unit)
        least_power = PowerBelowBudget(weights, target, receivers=receivers, unit=unit)
        return WithMinRate.around(least_power, math.log1p(target) / LN2)

    def _least_of_users(self, values: Tensor) -> Tensor:
        return values.masked_fill(~self.counted, torch.inf).amin(-1, keepdim=True)

    def _power_and_margin(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """Return two numbers [..., B, 1] for a precoder that may be scaled as a whole.

        If it sends the power P, and gives user k the signal S_k and the interference I_k, then:

        - P·γ / min_k (S_k − γ·I_k) just meets the target γ for all. It is huge if no power does.
        - min_k S_k / (I_k + P) / γ is the weakest SINR over the target, at the whole budget.
        """
        assert signals.precoder is not None
        if signals.powers:
            signal, interference = signals.powers
        else:
            assert signals.channel is not None
            signal, interference = signal_and_interference(signals.channel @ signals.precoder)
        spent = torch.as_tensor(signals.spent)[..., None]
        needed = (
            spent * self.target / tiny(self._least_of_users(signal - self.target * interference))
        )
        sinrs_at_budget = tiny(signal / tiny(interference + spent))
        return needed, self._least_of_users(sinrs_at_budget) / self.target

    def exact(self, signals: Signals) -> Tensor:
        needed, margin = self._power_and_margin(signals)
        log_score = torch.where(margin >= 1, -tiny(needed).log(), margin.log())
        return _DECIBELS * log_score[..., 0]

    def trimmed(self, signals: Signals) -> Tensor:
        assert signals.precoder is not None
        needed, _ = self._power_and_margin(signals)
        sent = (needed * _ABOVE_TARGET).clamp_max(1)[..., 0]
        amplitude = (sent / tiny(torch.as_tensor(signals.spent))).sqrt()
        return signals.precoder * amplitude[..., None, None]

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        sinrs = (LN2 * signals.rates).expm1()
        outage = self._least_of_users(sinrs)[..., 0] < MET * self.target
        power_dbm = self.unit.offset + _DECIBELS * tiny(torch.as_tensor(signals.spent)).log()
        return power_dbm, outage

    def levels(self, s: Tensor) -> SinrLevels:
        """Return the log SINRs and log power at the *level* s, the score as a natural logarithm.

        If s > 0, each SINR is the target and the power is e⁻ˢ. Otherwise the drop is in outage:
        the whole budget is sent, and each SINR is the target times eˢ.
        """
        sinr_slope = (s <= 0).to(s.dtype)
        power_slope = sinr_slope - 1
        each_user = torch.ones_like(self.weights)
        return SinrLevels(
            log_sinrs=each_user * (math.log(self.target) + s * sinr_slope),
            sinr_slopes=each_user * sinr_slope,
            log_power=s * power_slope,
            power_slope=power_slope,
        )

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        return _DECIBELS * s, torch.full_like(s, _DECIBELS)
