"""A least rate for each user, as a constraint on any objective.

A search ascends the ``smooth`` score in rounds, and calls ``tightened`` between them. Designs are
compared by the ``exact`` score. There are B drops and K users.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.objectives.base import MET, Needs, Objective, Signals
from torchfsim.search.units import UNMET

# An augmented Lagrangian nears its constraints from outside, so a search aims a little above the
# required rate: its margin is min(_MARGIN / penalty, _MOST_MARGIN).
_MARGIN = 0.3
_MOST_MARGIN = 0.01


@dataclass(frozen=True, eq=False)
class WithMinRate(Objective):
    """The ``inner`` objective f, subject to R_k ≥ R_min for each user.

    The smooth score is an augmented Lagrangian of the constraints g_k = log(R_min / R_k) ≤ 0:

        f − Σ_k (λ_k e_k + ρ/2·e_k²),   e_k = max(g_k + margin, −λ_k/ρ)

    In the exact score, any design that meets the constraints beats any that does not: the latter
    scores the hugely negative ``UNMET``, times one plus its shortfall.
    """

    inner: Objective
    required_rate: float
    multipliers: Tensor  # [B, K], λ
    penalty_weight: Tensor  # [B, 1], ρ
    margin: float = 0.0  # added to log R_min
    serves_all = True
    tightens = True

    @staticmethod
    def around(inner: Objective, required_rate: float) -> "WithMinRate":
        """Return ``inner`` under the constraint, with no penalty until it is ``tightened``."""
        zeros = torch.zeros(inner.weights.shape, dtype=torch.float64, device=inner.weights.device)
        return WithMinRate(
            inner.weights,
            inner,
            required_rate,
            multipliers=zeros,
            penalty_weight=zeros[..., :1],
            receivers=inner.receivers,
            unit=inner.unit,
        )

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
        return self.required_rate

    def with_atoms_at(self, points: Tensor) -> Self:
        return self.replace(inner=self.inner.with_atoms_at(points))

    def _excess(self, rates: Tensor) -> Tensor:
        """Return g_k + margin, [..., B, K]. It is 0 for the users that do not count."""
        return (math.log(self.required_rate) + self.margin - tiny(rates).log()) * self.counted

    def _penalty(self, rates: Tensor) -> Tensor:
        excess = self._excess(rates).maximum(-self.multipliers / tiny(self.penalty_weight))
        return (excess * (self.multipliers + self.penalty_weight / 2 * excess)).sum(-1)

    def _shortfall(self, rates: Tensor) -> Tensor:
        """Return the shares of R_min that the users lack, summed: [..., B]."""
        return ((1 - rates / self.required_rate).clamp_min(0) * self.counted).sum(-1)

    def smooth(self, signals: Signals) -> Tensor:
        return self.inner.smooth(signals) - self._penalty(signals.rates)

    def exact(self, signals: Signals) -> Tensor:
        shortfall = self._shortfall(signals.rates)
        return self.inner.exact(signals).where(shortfall == 0, UNMET * (1 + shortfall))

    def tightened(self, signals: Signals, penalty: float) -> Self:
        """Set λ ← max(λ + ρ·(g + margin), 0), and ρ to ``penalty`` times the score's size."""
        score = self.inner.smooth(signals)
        multipliers = self.multipliers + self.penalty_weight * self._excess(signals.rates)
        return self.replace(
            inner=self.inner.tightened(signals, penalty),
            multipliers=multipliers.nan_to_num(0, 0, 0).clamp_min(0),
            penalty_weight=penalty * tiny(self.unit.scale(score, score))[..., None],
            margin=min(_MARGIN / penalty, _MOST_MARGIN),
        )

    def trimmed(self, signals: Signals) -> Tensor:
        return self.inner.trimmed(signals)

    def reported(self, signals: Signals) -> tuple[Tensor, Tensor]:
        falls_short = self._shortfall(signals.rates / MET) > 0
        return self.inner.reported(signals)[0], falls_short


def without_min_rate(objective: Objective) -> Objective:
    return objective.inner if isinstance(objective, WithMinRate) else objective
