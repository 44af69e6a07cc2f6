"""Adam's direction for each drop."""

import torch
from torch import Tensor

# Shorter memories than Adam's usual 0.9 and 0.999, for runs of tens of steps.
_MEAN_DECAY, _SQUARE_DECAY = 0.85, 0.99


class Adam:
    """``torch.optim.Adam`` would need leaves with a graph, and steps in place."""

    def __init__(self, like: Tensor) -> None:
        self.mean, self.square, self.count = torch.zeros_like(like), torch.zeros_like(like), 0

    def direction(self, gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num(0, 0, 0)
        self.count += 1
        self.mean = self.mean.lerp(gradient, 1 - _MEAN_DECAY)
        self.square = self.square.lerp(gradient.square(), 1 - _SQUARE_DECAY)
        size = (self.square / (1 - _SQUARE_DECAY**self.count)).sqrt()
        # The floor follows the drop's own gradient, so weak channels move as far as strong ones.
        floor = 1e-3 * size.mean(list(range(1, size.dim())), keepdim=True) + 1e-20
        return self.mean / ((size + floor) * (1 - _MEAN_DECAY**self.count))
