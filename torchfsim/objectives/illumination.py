"""``illumination``"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import soft_least, tiny
from torchfsim.config import Config
from torchfsim.objectives.base import Needs, Objective, Signals, power_share

_DECADE = 10.0  # dB; the scale of the score, whose zero is arbitrary


@dataclass(frozen=True, eq=False)
class Illumination(Objective):
    """The power of all streams at the weakest listener, in dBm."""

    noise_dbm: float
    needs = Needs.LISTENERS
    tightens = True

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Objective:
        return cls(weights, config.system.noise_dbm)

    @property
    def saves_power(self) -> bool:
        return False

    @property
    def courts_listeners(self) -> bool:
        return True

    def _received(self, signals: Signals) -> Tensor:
        return self.overheard(signals).sum(-1).mean(-2)

    def smooth(self, signals: Signals) -> Tensor:
        return self.noise_dbm + 10 * soft_least(self._received(signals), self.sharpness / 3).log10()

    def exact(self, signals: Signals) -> Tensor:
        return self.noise_dbm + 10 * tiny(self._received(signals).amin(-1)).log10()

    def size(self, score: Tensor, start: Tensor) -> Tensor:
        return torch.full_like(score, _DECADE)

    def share(self, gain: float, score: float) -> float:
        return power_share(gain, minimise=False)
