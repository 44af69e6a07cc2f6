"""L-BFGS ascent with a separate memory and step size for each drop, and no device sync."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import tiny

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]  # x [B, D] to value [B] and gradient [B, D]


class Lbfgs:
    """Each ``step`` costs one evaluation. A drop whose trial fails stays and shortens its step.

    The memory is in the compact form of Byrd, Nocedal and Schnabel (1994). The inverse of the
    triangular matrix SᵀY is updated in place, so a direction takes a few batched products and
    no loop over the pairs. A failed trial still teaches the memory its curvature.

    The objective is not stored. It refers to this object's owner, and that cycle would keep a
    chunk's tensors alive until the garbage collector came by.
    """

    def __init__(
        self, objective: Objective, x: Tensor, memory: int = 8, first: float = 0.5
    ) -> None:
        self.x, self.count = x, 0
        self.value, self.gradient = objective(x)
        drops, size = x.shape
        self.moves = x.new_zeros(drops, memory, size)
        self.turns = x.new_zeros(drops, memory, size)
        self.inverse = x.new_zeros(drops, memory, memory)
        self.curvature = x.new_zeros(drops, 1, memory)
        self.scale = first / tiny(self.gradient.abs().amax(1, keepdim=True))
        self.length = torch.ones_like(self.scale)

    def keep(self, rows: Tensor) -> None:
        """Go on with only some rows."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value[rows])

    def _direction(self) -> Tensor:
        gradient = self.gradient[:, None]
        alpha = gradient @ self.moves.mT @ self.inverse.mT
        rest = (gradient - alpha @ self.turns) * self.scale[:, None]
        beta = (alpha * self.curvature - rest @ self.turns.mT) @ self.inverse
        return (rest + beta @ self.moves)[:, 0]

    def step(self, objective: Objective) -> None:
        move = self._direction()
        move *= self.length.minimum(1.5 / move.abs().amax(1, keepdim=True))
        move.nan_to_num_(0, 0, 0)
        value, gradient = objective(self.x + move)
        turn = (self.gradient - gradient).nan_to_num_(0, 0, 0)
        self._remember(move, turn)
        better = (value > self.value)[:, None]
        self.value = torch.fmax(value, self.value)
        self.x = self.x.addcmul(move, better.to(move.dtype))
        self.gradient = self.gradient.addcmul(turn, better.to(move.dtype), value=-1)
        self.length = torch.where(better, (self.length * 4).clamp_max(1), self.length * 0.5)

    def _remember(self, move: Tensor, turn: Tensor) -> None:
        slot = self.count % self.moves.shape[1]
        self.count += 1
        curvature = (move * turn).sum(1, keepdim=True)
        size = (turn * turn).sum(1, keepdim=True)
        usable = (curvature > 1e-14) & (size > 1e-20)
        rho = torch.where(usable, 1 / curvature, 0)
        self.scale = torch.where(usable, curvature / size, self.scale * 2).clamp_max(1e12)
        self.moves[:, slot], self.turns[:, slot] = move, turn
        self.inverse[:, slot], self.inverse[:, :, slot] = 0, 0
        column = turn[:, None] @ self.moves.mT @ self.inverse.mT
        self.inverse[:, :, slot] = -rho * column[:, 0]
        self.inverse[:, slot, slot], self.curvature[:, 0, slot] = rho[:, 0], curvature[:, 0]
