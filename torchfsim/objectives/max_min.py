"""``max-min``"""

import torch
from torch import Tensor

from torchfsim.algebra import soft_least, tiny
from torchfsim.model.receivers import LN2
from torchfsim.objectives.base import Levelled, Signals


class MaxMin(Levelled):
    """min_k R_k / w_k. A user of weight 0 does not count."""

    tightens = True  # where no powers can level the rates
    scales_with_rates = True

    def _relative(self, rates: Tensor) -> Tensor:
        return (rates / tiny(self.weights)).masked_fill(self.weights == 0, 1e30)

    def smooth(self, signals: Signals) -> Tensor:
        return soft_least(self._relative(signals.rates), self.sharpness)

    def exact(self, signals: Signals) -> Tensor:
        return self._relative(signals.rates).amin(-1) * (self.weights.amax(-1) > 0)

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """s is the log SINR of the user with the largest weight."""
        share = (self.weights / tiny(self.weights.amax(-1, keepdim=True))).clamp_min(1e-9)
        nats = share * s.logaddexp(torch.zeros_like(s))
        gap = -(-nats).expm1()
        return nats + gap.log(), share * s.sigmoid() / gap, torch.zeros_like(s), torch.zeros_like(s)

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        scale = LN2 * tiny(self.weights.amax(-1, keepdim=True))
        return s.logaddexp(torch.zeros_like(s)) / scale, s.sigmoid() / scale
