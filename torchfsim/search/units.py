"""How a score, which a search maximises, stands for the value that a user sees."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

UNMET = -1e30  # a candidate that breaks a constraint scores this or less
# These keep a share finite where the score is about 0:
_LEAST_SCORE = 1e-6  # as a share of the gain
_MOST_DECIBELS = 60


@dataclass(frozen=True)
class Unit:
    """The value is the score, or ``offset`` minus the score if it is to be minimised."""

    minimise: bool = False
    offset: float = 0.0
    # A value in dB has an arbitrary zero, so this many dB stand in for its size. None if not in dB.
    decibels: float | None = None

    def shown(self, score: Tensor) -> Tensor:
        """Return the value of a score, or the reverse. It is NaN where a constraint is broken."""
        value = self.offset - score if self.minimise else score
        return value.masked_fill(score <= UNMET, torch.nan)

    def scale(self, score: Tensor, start: Tensor) -> Tensor:
        """Return the size of the score, or if that tends to 0, its gain since the ``start``."""
        if self.decibels:
            return torch.full_like(score, self.decibels)
        return score.abs().maximum(score - start.where(start > UNMET, score))

    def share(self, gain: float, score: float) -> float:
        """Return gain / score, or for a ``gain`` in dB the relative change of the linear power."""
        if not self.decibels:
            return gain / max(score, _LEAST_SCORE * gain) if gain else 0.0
        nepers = min(gain, _MOST_DECIBELS) / 10 * math.log(10)
        return -math.expm1(-nepers) if self.minimise else math.expm1(nepers)
