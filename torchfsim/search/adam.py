"""Adam's step for each drop."""

import torch
from torch import Tensor

from torchfsim.kernels.loop import Loop
from torchfsim.kernels.switch import fusable

_SQUARE_DECAY = 0.99  # a shorter memory than the usual 0.999, for runs of tens of steps
_STEP = Loop(
    "ascent.adam",
    "real[B,D] real[B,D] real[B,D]! real[B,D]! float float float float -> real[B,D] real[B,D]",
)


@fusable
def _step(
    x: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, numbers: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``numbers`` are the length, 1 − momentum and the floor; as a tensor, they compile once."""
    length, fresh, floor = numbers[0]
    gradient = gradient.nan_to_num(0, 0, 0)
    mean, square = mean.lerp(gradient, fresh), (square * _SQUARE_DECAY).addcmul_(gradient, gradient)
    size = square.sqrt()
    typical = size.mean(1, keepdim=True).add_(1e-20)
    metric = size.div_(typical).add_(floor)
    return x.addcmul(mean / metric, length / typical), metric, mean, square


class Adam:
    """``torch.optim.Adam`` would need leaves with a graph, and steps in place.

    ``floor`` is the share of the mean gradient below which a coordinate's step shrinks. It follows
    the drop's own gradient, so weak channels move as far as strong ones.
    """

    def __init__(self, like: Tensor, lengths: list[float], momentum: float, floor: float) -> None:
        self.mean, self.square = like.new_zeros(2, len(like), like.shape[1:].numel())
        self._rows = [
            (
                length * ((1 - _SQUARE_DECAY**n) / (1 - _SQUARE_DECAY)) ** 0.5 / (1 - momentum**n),
                1 - momentum,
                floor,
            )
            for n, length in enumerate(lengths, 1)
        ]
        self._numbers = torch.tensor(self._rows, dtype=like.dtype).to(like.device).view(-1, 1, 3)
        self._count = 0

    def moved(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """``x`` after a step of about the next length, and the metric that scaled the step."""
        step, self._count = self._count, self._count + 1
        given = x.flatten(1), gradient.flatten(1), self.mean, self.square
        found = _STEP(*given, *self._rows[step], _SQUARE_DECAY)
        if not found:
            *found, self.mean, self.square = _step(*given, self._numbers[step])
        return found[0].view_as(x), found[1].view_as(x)
