"""An augmented Lagrangian for constraints in any unit, with its own scales in each row.

A *row* is one candidate design for one drop, and C counts its constraints. The *scale* of the value
or of a constraint is about how much it changes near the row's design.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.records import Batch

_MARGIN = 0.02  # the search aims inside each constraint, by this share of its scale over the weight
# Far from feasible, the excess says little about the true multiplier. One that has grown too large
# takes many rounds to shrink again.
_MOST_EXCESS = 0.3
_MOST_VIOLATION = 1e4  # in scales; this bound gives a scale even to a flat, broken constraint
_LEAST_VALUE_SCALE = 1e-6  # of the value itself, so that the penalty is not lost in its rounding
# A constraint that holds with much room changes quickly, as an SINR does at a null. With such a
# scale it would cost little to break it again, so a scale grows at most by this factor in a round.
_MOST_GROWTH = 10
_STEADY = 2  # a scale is kept until it is off by this factor, so that the multipliers can settle


@dataclass(frozen=True, eq=False)
class Lagrangian(Batch):
    """Turns a value f and constraints c ≥ 0 into one score, whatever their units are.

    With the multipliers λ:

        excess e = max(margin / weight − c / constraint_scale, −λ / weight)
        score = f − value_scale · Σ e·(λ + weight·e / 2)
    """

    value_scale: Tensor  # [rows, 1]
    constraint_scales: Tensor  # [rows, C]
    multipliers: Tensor  # [rows, C]
    weight: Tensor  # [rows, 1]

    def _excess(self, constraints: Tensor) -> Tensor:
        excess = _MARGIN / self.weight - constraints / self.constraint_scales
        return excess.maximum(-self.multipliers / self.weight)

    def score(self, value: Tensor, constraints: Tensor) -> Tensor:
        excess = self._excess(constraints)
        cost = excess * (self.multipliers + self.weight / 2 * excess)
        return value - (self.value_scale * cost).sum(1)

    def violation(self, constraints: Tensor) -> Tensor:
        """Return [rows, C]: how far each constraint is broken, in units of its scale."""
        return (-constraints / self.constraint_scales).clamp_min(0)

    def with_new_multipliers(self, constraints: Tensor) -> "Lagrangian":
        excess = self._excess(constraints).clamp_max(_MOST_EXCESS)
        multipliers = self.multipliers + self.weight * excess
        return self.replace(multipliers=multipliers.nan_to_num(0, 0, 0))

    def with_local_scales(self, outputs: Tensor, nearby: Tensor) -> "Lagrangian":
        """Take as each scale how much its output changes around where the row stands.

        Args:
            outputs: [rows, 1 + C], the value and then the constraints.
            nearby: [places, rows, 1 + C], the same at some places around each row.
        """
        changes = nearby - outputs
        finite_changes = changes.where(changes.isfinite(), torch.nan)
        scales = finite_changes.square().nanmean(0).sqrt().nan_to_num(0)
        outputs = outputs.nan_to_num(0, 0, 0)
        value_scale = scales[:, :1].maximum(_LEAST_VALUE_SCALE * outputs[:, :1].abs())
        constraint_scales = scales[:, 1:].maximum(-outputs[:, 1:] / _MOST_VIOLATION)
        constraint_scales = constraint_scales.minimum(_MOST_GROWTH * self.constraint_scales)
        return self.replace(
            value_scale=_steadied(value_scale, self.value_scale),
            constraint_scales=_steadied(constraint_scales, self.constraint_scales),
        )

    def scale_change(self, earlier: "Lagrangian") -> Tensor:
        """Return [rows]: the largest factor by which a scale differs from the ``earlier`` one."""
        value_ratio = self.value_scale / earlier.value_scale
        ratios = torch.cat([value_ratio, self.constraint_scales / earlier.constraint_scales], 1)
        return ratios.maximum(1 / ratios).amax(1)


def _steadied(new: Tensor, old: Tensor) -> Tensor:
    """Return the ``old`` scale where the ``new`` one is near it, or could not be measured."""
    is_near = (new < _STEADY * old) & (old < _STEADY * new)
    return old.where(is_near | (new == 0), new)
