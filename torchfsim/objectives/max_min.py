"""``max-min``"""

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.model.rates import LN2
from torchfsim.objectives.base import Levelled

_SOFT_MIN = 30  # order of the mean that stands for a minimum where no powers can level the rates


class MaxMin(Levelled):
    """min_k R_k / w_k. A user of weight 0 does not count."""

    def _relative(self, rates: Tensor) -> Tensor:
        return (rates / tiny(self.weights)).masked_fill(self.weights == 0, 1e30)

    def value(self, rates: Tensor) -> Tensor:
        return (-(-_SOFT_MIN * tiny(self._relative(rates)).log()).logsumexp(-1) / _SOFT_MIN).exp()

    def of_levels(self, signal: Tensor, interference: Tensor, spent: Tensor) -> Tensor:
        least = self._relative((signal / (interference + 1)).log1p() / LN2).amin(-1)
        return least * (self.weights.amax(-1) > 0)

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """s is the log SINR of the user with the largest weight."""
        share = (self.weights / tiny(self.weights.amax(-1, keepdim=True))).clamp_min(1e-9)
        nats = share * s.logaddexp(torch.zeros_like(s))
        gap = -(-nats).expm1()
        return nats + gap.log(), share * s.sigmoid() / gap, torch.zeros_like(s), torch.zeros_like(s)

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        scale = LN2 * tiny(self.weights.amax(-1, keepdim=True))
        return s.logaddexp(torch.zeros_like(s)) / scale, s.sigmoid() / scale
