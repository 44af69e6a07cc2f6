"""BFGS ascent with a dense matrix and a step length for each row, and no device sync.

Each *row* of x [rows, D] is an independent problem. ``function(x)`` returns the values [rows] and
their gradients. ``pick(mask, a, b)`` takes a in the rows of the mask, and b in the others.
"""

import torch
from torch import Tensor

from torchfsim.algebra import identity, tiny
from torchfsim.records import pick
from torchfsim.search.lbfgs import LONGEST_STEP, Function

_LEAST_CURVATURE = 0.2  # as a share of the predicted one (Powell, 1978)


class Bfgs:
    """Like ``Lbfgs``, but it forgets no curvature, so it can follow a narrow and curved ridge.

    H = scale·matrix [rows, D, D] estimates the inverse of minus the Hessian. A row tries the move
    s = length·H·gradient, over which its gradient falls by y. Then H becomes

        (I − s yᵀ / sᵀy) H (I − y sᵀ / sᵀy) + s sᵀ / sᵀy.

    Each ``step`` costs one evaluation. A row whose trial fails stays and halves its length, but
    still learns the curvature.
    """

    def __init__(self, function: Function, x: Tensor, first: float = 0.5) -> None:
        """No entry of ``x`` moves further than ``first`` in the first step."""
        self.first = first
        self.matrix = identity(x.shape[1], x).repeat(len(x), 1, 1)
        self.scale = x.new_ones(len(x), 1)
        self.is_new = torch.ones_like(self.scale, dtype=torch.bool)  # until H is first updated
        self.resume(function, x, forget=self.is_new[:, 0])

    def resume(self, function: Function, x: Tensor, forget: Tensor) -> None:
        """Go on at ``x`` with a similar ``function``. Rows in the mask ``forget`` begin anew."""
        self.x = x
        self.value, self.gradient = function(x)
        self.matrix.masked_fill_(forget[:, None, None], 0)
        self.matrix.diagonal(dim1=1, dim2=2).masked_fill_(forget[:, None], 1)
        first_scale = self.first / tiny(self.gradient.abs().amax(1, keepdim=True))
        self.scale = pick(forget, first_scale, self.scale)
        self.is_new = self.is_new | forget[:, None]
        self.length = torch.ones_like(self.scale)
        self.direction = self._times(self.gradient)

    def _times(self, vector: Tensor) -> Tensor:
        """Return H·vector for each row."""
        return self.scale * (vector[:, None] @ self.matrix)[:, 0]

    def step(self, function: Function) -> None:
        length = self.length.minimum(LONGEST_STEP / self.direction.abs().amax(1, keepdim=True))
        move = (length * self.direction).nan_to_num(0, 0, 0)
        value, gradient = function(self.x + move)
        better = (value > self.value) & gradient.isfinite().all(1)
        # The step's only product with the matrix. H·y and the next direction follow from it.
        direction = self._times(gradient)

        # Where the gradient falls far less than H predicts, or rises, y is mixed with that
        # prediction. So H stays positive definite, and grows by at most 1 / _LEAST_CURVATURE.
        predicted = length * self.gradient
        share = _measured_share(_dot(move, self.gradient - gradient), _dot(move, predicted))
        change = torch.lerp(predicted, self.gradient - gradient, share)
        h_change = torch.lerp(move, self.direction - direction, share)

        self.x = pick(better, self.x + move, self.x)
        self.value = pick(better, value, self.value)
        self.gradient = pick(better, gradient, self.gradient)
        self.direction = pick(better, direction, self.direction)
        self.length = pick(better, (4 * self.length).clamp_max(1), length.nan_to_num(0) / 2)
        self._update(move, change, h_change)

    def _update(self, move: Tensor, change: Tensor, h_change: Tensor) -> None:
        """Update H and the direction H·gradient from s = ``move``, y = ``change`` and H·y."""
        curvature = _dot(move, change)
        # The first scale is a guess. Replace it by a measured one (Shanno and Phua, 1978).
        correction = curvature / _dot(change, h_change)
        usable = (curvature > 0) & (correction > 0) & correction.isfinite()
        correction = correction.where(usable & self.is_new, 1)
        self.is_new = self.is_new & ~usable
        self.scale = correction * self.scale
        h_change = correction * h_change

        # Multiplied out, the update adds s uᵀ + u sᵀ to H.
        u = ((1 + _dot(change, h_change) / curvature) / 2 * move - h_change) / curvature
        u = u.where(usable, 0).nan_to_num(0, 0, 0)
        left = torch.stack([move, u], 2) / self.scale[:, None]
        self.matrix.baddbmm_(left, torch.stack([u, move], 1))
        added = move * _dot(u, self.gradient) + u * _dot(move, self.gradient)
        self.direction = correction * self.direction + added


def _measured_share(curvature: Tensor, predicted: Tensor) -> Tensor:
    """Return the largest t ≤ 1 with lerp(predicted, curvature, t) ≥ _LEAST_CURVATURE·predicted."""
    share = (1 - _LEAST_CURVATURE) * predicted / (predicted - curvature)
    return share.where(curvature < _LEAST_CURVATURE * predicted, 1)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)
