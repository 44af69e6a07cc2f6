"""The objective ``illumination``: the power that reaches the listeners, such as sensing targets.

A *listener* is a receiver that is not served. There are B drops and E listeners.
"""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.algebra import soft_least, tiny
from torchfsim.config import Config
from torchfsim.objectives.base import Needs, Objective, Signals
from torchfsim.search.units import Unit

_SOFTENING = 3  # powers differ by larger factors than rates do, so their minimum is smoothed more


@dataclass(frozen=True, eq=False)
class Illumination(Objective):
    """The power of all streams at the weakest listener, in dBm."""

    noise_dbm: float
    needs = Needs.LISTENERS
    tightens = True  # a search raises ``sharpness``, so that ``smooth`` tends to ``exact``

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Objective:
        return cls(weights, config.system.noise_dbm, unit=Unit(decibels=10))

    def _received(self, signals: Signals) -> Tensor:
        """Return each listener's SNR, as the mean over the subcarriers, [..., B, E]."""
        return signals.at_listeners(self.receivers).sum(-1).mean(-2)

    def smooth(self, signals: Signals) -> Tensor:
        """Replace the minimum by (Σ SNR^−p)^(−1/p), with p in proportion to ``sharpness``."""
        weakest = soft_least(self._received(signals), self.sharpness / _SOFTENING)
        return self.noise_dbm + 10 * weakest.log10()

    def exact(self, signals: Signals) -> Tensor:
        return self.noise_dbm + 10 * tiny(self._received(signals).amin(-1)).log10()
