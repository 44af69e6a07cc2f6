"""L-BFGS ascent with a separate memory and step size for each row, and no device sync.

Each *row* of x [B, D] is an independent problem. The memory holds *pairs* of a past move s and the
change y by which the gradient fell. ``_TRIAL`` and ``_OUTCOME`` are compiled CPU versions of
``_trial`` and ``_outcome``. In their signatures, S counts the pairs and ``!`` means in place.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.kernels.loop import Loop
from torchfsim.kernels.switch import fusable

Function = Callable[[Tensor], tuple[Tensor, Tensor]]  # x [B, D] to value [B] and gradient [B, D]
LONGEST_STEP = 1.5  # radians in one step; a phase that moves further passes another optimum
_MEMORY = "real[B,S,D]! real[B,S,D]! real[B,S,S]! real[B,1,S]! real[B,1]! real[B,1]!"
_TRIAL = Loop("ascent.trial", f"real[B,D] real[B,D] {_MEMORY} float -> real[B,D] real[B,D]")
_OUTCOME = Loop(
    "ascent.outcome",
    f"real[B,D] real[B,D] real[B,D] real[B,D] bool[B] {_MEMORY} float -> real[B,D] real[B,D]",
)


@fusable
def _trial(
    x: Tensor,
    gradient: Tensor,
    moves: Tensor,
    changes: Tensor,
    inverse: Tensor,
    curvature: Tensor,
    scale: Tensor,
    length: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the point to try, and the move there: the two-loop recursion in matrix form.

    ``moves`` S and ``changes`` Y are [B, pairs, D], and ``inverse`` is that of the upper triangle
    of S Yᵀ, whose diagonal is ``curvature``. ``scale`` is the inverse Hessian outside those pairs.
    """
    alpha = gradient[:, None] @ moves.mT @ inverse.mT
    rest = (gradient[:, None] - alpha @ changes).mul_(scale[:, None])
    beta = (alpha * curvature - rest @ changes.mT) @ inverse
    direction = rest.add_(beta @ moves)[:, 0]
    length = length.minimum(LONGEST_STEP / direction.abs().amax(1, keepdim=True))
    move = direction.mul_(length).nan_to_num_(0, 0, 0)
    return x + move, move


@fusable
def _outcome(
    x: Tensor,
    gradient: Tensor,
    move: Tensor,
    new_gradient: Tensor,
    better: Tensor,
    moves: Tensor,
    inverse: Tensor,
    curvatures: Tensor,
    scale: Tensor,
    length: Tensor,
    slot: Tensor,
) -> tuple[Tensor, ...]:
    """The state after a trial. The mask ``slot`` [1, 1, pairs] marks the pair to replace."""
    change = (gradient - new_gradient).nan_to_num_(0, 0, 0)
    curvature = (move * change).sum(1, keepdim=True)
    size = (change * change).sum(1, keepdim=True)
    usable = (curvature > 1e-30) & (size > 1e-34)  # an objective may have any unit
    rho = torch.where(usable, 1 / curvature, 0)[..., None]
    inverse = inverse.masked_fill(slot | slot.mT, 0)
    column = (change[:, None] @ moves.mT @ inverse.mT).neg_().masked_fill_(slot, 1)
    better = better[:, None]
    taken = better.to(move.dtype)
    x = x.addcmul(move, taken)
    gradient = gradient.addcmul(change, taken, value=-1)
    inverse = torch.where(slot, (rho * column).mT, inverse)
    curvatures = torch.where(slot, curvature[..., None], curvatures)
    # Only a success may lengthen the step, or a trial across a cusp would repeat for ever.
    scale = torch.where(usable, curvature / size, scale * (1 + taken)).clamp_max_(1e25)
    length = torch.where(better, (length * 4).clamp_max_(1), length * 0.5)
    return x, gradient, change, inverse, curvatures, scale, length


class Lbfgs:
    """Each ``step`` costs one evaluation. A row whose trial fails stays and shortens its step.

    The memory is in the compact form of Byrd, Nocedal and Schnabel (1994). The inverse of the
    triangular part of S Yᵀ is kept, so a direction takes a few batched products and no loop over
    the pairs. A failed trial still teaches the memory its curvature.

    The function is not stored. It refers to this object's owner, and that cycle would keep the
    batch's tensors alive until the garbage collector came by.
    """

    def __init__(self, function: Function, x: Tensor, memory: int = 8, first: float = 0.5) -> None:
        """No entry of ``x`` moves further than ``first`` in the first step."""
        self.x = x
        self.first = first
        self.count = 0  # of the steps
        self.value, self.gradient = function(x)
        rows, size = x.shape
        self.moves = x.new_zeros(rows, memory, size)
        self.changes = x.new_zeros(rows, memory, size)
        self.inverse = x.new_zeros(rows, memory, memory)
        self.curvature = x.new_zeros(rows, 1, memory)
        self.scale = self._first_scale()
        self.length = torch.ones_like(self.scale)
        self.slots = torch.eye(memory, dtype=torch.bool, device=x.device)[:, None, None].unbind()

    def resume(self, function: Function, x: Tensor, forget: Tensor) -> None:
        """Go on at ``x`` with a similar ``function``. Rows in the mask ``forget`` begin anew."""
        self.x = x
        self.value, self.gradient = function(x)
        self.inverse = self.inverse.masked_fill(forget[:, None, None], 0)
        self.scale = self._first_scale().where(forget[:, None], self.scale)
        self.length = torch.ones_like(self.scale)

    def _first_scale(self) -> Tensor:
        return self.first / tiny(self.gradient.abs().amax(1, keepdim=True))

    def keep(self, rows: Tensor) -> None:
        """Go on with only some rows."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value[rows])

    def step(self, function: Function) -> None:
        """Try one move. The fused loops return None where they cannot run, as on a GPU."""
        slot = self.count % len(self.slots)  # of the oldest pair
        self.count += 1
        present = self.x, self.gradient
        memory = self.moves, self.changes, self.inverse, self.curvature, self.scale, self.length
        trial, move = _TRIAL(*present, *memory, LONGEST_STEP) or _trial(*present, *memory)
        value, gradient = function(trial)
        result = *present, move, gradient, value > self.value
        self.value = torch.fmax(value, self.value)
        if found := _OUTCOME(*result, *memory, slot):  # It updates the memory in place.
            self.x, self.gradient = found
            return
        self.x, self.gradient, change, *after = _outcome(
            *result, self.moves, *memory[2:], self.slots[slot]
        )
        self.inverse, self.curvature, self.scale, self.length = after
        self.moves[:, slot] = move
        self.changes[:, slot] = change
