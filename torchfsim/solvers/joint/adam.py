"""Adam's direction for each drop."""

import torch
from torch import Tensor

_SQUARE_DECAY = 0.99  # a shorter memory than the usual 0.999, for runs of tens of steps


class Adam:
    """``torch.optim.Adam`` would need leaves with a graph, and steps in place.

    ``floor`` is the share of the mean gradient below which a coordinate's step shrinks. It follows
    the drop's own gradient, so weak channels move as far as strong ones.
    """

    def __init__(self, like: Tensor, momentum: float, floor: float) -> None:
        self.mean, self.square, self.count = torch.zeros_like(like), torch.zeros_like(like), 0
        self.momentum, self.floor = momentum, floor

    def moved(self, x: Tensor, gradient: Tensor, length: float) -> tuple[Tensor, Tensor]:
        """``x`` after a step of about ``length``, and the metric that scaled the step."""
        gradient = gradient.nan_to_num(0, 0, 0)
        self.count += 1
        self.mean.lerp_(gradient, 1 - self.momentum)
        self.square.mul_(_SQUARE_DECAY).addcmul_(gradient, gradient)
        size = self.square.sqrt()
        size.add_(size.mean(list(range(1, size.dim())), keepdim=True).add_(1e-20), alpha=self.floor)
        terms = (1 - _SQUARE_DECAY**self.count) / (1 - _SQUARE_DECAY)
        length *= terms**0.5 / (1 - self.momentum**self.count)
        return x.addcdiv(self.mean, size, value=length), size
