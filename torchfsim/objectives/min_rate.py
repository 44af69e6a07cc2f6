"""A least rate for each user, as a constraint on any objective."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.objectives.base import MET, Needs, Objective, Signals
from torchfsim.search.units import UNMET

_MARGIN, _WIDEST = 0.3, 0.01  # a search aims above the rate by this share over its penalty


@dataclass(frozen=True, eq=False)
class WithMinRate(Objective):
    """The smooth score is an augmented Lagrangian of the constraints log(least / R_k) ≤ 0.

    In the exact score, any design that meets them beats any that does not.
    """

    inner: Objective
    least: float
    multipliers: Tensor  # [B, K]
    weight: Tensor  # [B, 1], of the penalty
    margin: float = 0.0
    serves_all = tightens = True

    @staticmethod
    def around(inner: Objective, least: float) -> "WithMinRate":
        zeros = torch.zeros(inner.weights.shape, dtype=torch.float64, device=inner.weights.device)
        state = inner.weights, inner, least, zeros, zeros[..., :1]
        return WithMinRate(*state, receivers=inner.receivers, unit=inner.unit)

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return self.inner.needs

    @property
    def saves_power(self) -> bool:  # type: ignore[override]
        return self.inner.saves_power

    @property
    def scales_with_rates(self) -> bool:  # type: ignore[override]
        return self.inner.scales_with_rates

    @property
    def min_rate(self) -> float:
        return self.least

    def with_atoms_at(self, points: Tensor) -> Self:
        return self.replace(inner=self.inner.with_atoms_at(points))

    def _excess(self, rates: Tensor) -> Tensor:
        return (math.log(self.least) + self.margin - tiny(rates).log()) * self.counted

    def _penalty(self, rates: Tensor) -> Tensor:
        excess = self._excess(rates).maximum(-self.multipliers / tiny(self.weight))
        return (excess * (self.multipliers + self.weight / 2 * excess)).sum(-1)

    def _short(self, rates: Tensor) -> Tensor:
        return ((1 - rates / self.least).clamp_min(0) * self.counted).sum(-1)

    def smooth(self, signals: Signals) -> Tensor:
        return self.inner.smooth(signals) - self._penalty(signals.rates)

    def exact(self, signals: Signals) -> Tensor:
        short = self._short(signals.rates)
        return self.inner.exact(signals).where(short == 0, UNMET * (1 + short))

    def tightened(self, signals: Signals, penalty: float) -> Self:
        score = self.inner.smooth(signals)
        multipliers = (self.multipliers + self.weight * self._excess(signals.rates)).nan_to_num(
            0, 0, 0
        )
        return self.replace(
            inner=self.inner.tightened(signals, penalty),
            multipliers=multipliers.clamp_min(0),
            weight=penalty * tiny(self.unit.scale(score, score))[..., None],
            margin=min(_MARGIN / penalty, _WIDEST),
        )

    def trimmed(self, signals: Signals) -> Tensor:
        return self.inner.trimmed(signals)

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        falls_short = self._short(signals.rates / MET) > 0
        return self.inner.reported(signals)[0], falls_short


def without_min_rate(objective: Objective) -> Objective:
    return objective.inner if isinstance(objective, WithMinRate) else objective
