"""Adam's ascent step for each *row* of a batch, where a row is an independent problem.

With the running mean m of the gradient, and the root r of the running sum of its squares:

    metric = r / mean(r) + floor,    x ← x + length · m / (metric · mean(r))

mean(r) is over the row's entries. A projection after the step takes ``metric`` as its weights.
"""

from torch import Tensor

from torchfsim.kernels.switch import fusable

_SQUARE_DECAY = 0.99  # a shorter memory than the usual 0.999, for runs of tens of steps


@fusable
def _step(
    x: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, numbers: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``numbers`` [1, 3] holds the length, 1 − momentum and the floor.

    As floats, each new value would make ``torch.compile`` compile this function again.
    """
    length, new_share, floor = numbers[0]
    gradient = gradient.nan_to_num(0, 0, 0)
    mean = mean.lerp(gradient, new_share)
    square = (square * _SQUARE_DECAY).addcmul_(gradient, gradient)
    size = square.sqrt()
    typical = size.mean(1, keepdim=True).add_(1e-20)
    metric = size.div_(typical).add_(floor)
    return x.addcmul(mean / metric, length / typical), metric, mean, square


class Adam:
    """Adam's ascent steps of the given ``lengths``, for each row on its own and without a graph.

    ``floor`` is the share of the mean gradient below which a coordinate's step shrinks. That mean
    is taken in each row, so the steps do not depend on the score's unit.
    """

    def __init__(self, like: Tensor, lengths: list[float], momentum: float, floor: float) -> None:
        self.mean, self.square = like.new_zeros(2, len(like), like.shape[1:].numel())
        unbiased = []
        for step, length in enumerate(lengths, 1):
            # Both running sums begin at 0, so these are the weights of their terms so far.
            square_weight = (1 - _SQUARE_DECAY**step) / (1 - _SQUARE_DECAY)
            mean_weight = 1 - momentum**step
            unbiased.append(length * square_weight**0.5 / mean_weight)
        numbers = like.new_tensor([(length, 1 - momentum, floor) for length in unbiased])
        self._numbers = iter(numbers.view(-1, 1, 3))

    def moved(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``x`` after a step of about the next length, and the metric that scaled it."""
        moved, metric, self.mean, self.square = _step(
            x.flatten(1), gradient.flatten(1), self.mean, self.square, next(self._numbers)
        )
        return moved.view_as(x), metric.view_as(x)
