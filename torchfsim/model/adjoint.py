"""Hand-written backward passes under autograd.

They work with *derivatives*: for a real f of a complex array A, that is the Z with df = Re Σ Z·dA.
It is twice the Wirtinger derivative, and the conjugate of autograd's gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfsim.records import is_traced, is_transformed

# From the derivative of an output to those of the inputs, or None if it cannot run
Backward = Callable[[Tensor], Sequence[Tensor | None] | None]


def can_use_adjoint(*inputs: Tensor) -> bool:
    """Return whether reverse-mode autograd, and nothing else, follows some of the inputs."""
    return any(map(is_traced, inputs)) and not any(map(is_transformed, inputs))


def with_adjoint(
    value: Tensor, backward: Backward, plain: Callable[..., Tensor], *inputs: Tensor | None
) -> Tensor:
    """Return ``value``, which is ``plain(*inputs)``, with ``backward`` as its backward pass.

    For higher derivatives and vectorised backward passes, autograd goes through ``plain`` instead.
    ``backward`` must not refer to ``value``, or neither would ever be freed.
    """
    return Adjoint.apply([value], backward, plain, *inputs)


class Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: list[Tensor], backward: Backward, plain: Any, *inputs: Any) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.by_hand, ctx.plain = backward, plain
        return value[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs, again = ctx.saved_tensors, torch.is_grad_enabled()
        by_hand = not (again or is_transformed(gradient))
        if by_hand and (found := ctx.by_hand(gradient.conj().resolve_conj())):
            return None, None, None, *(x if x is None else x.conj() for x in found)
        with torch.enable_grad():
            # Views, so that an input that depends on another does not pass its share on twice.
            inputs = [x if x is None else x.view_as(x) for x in inputs]
            output = ctx.plain(*inputs)
        wanted = ctx.needs_input_grad[3:]
        leaves = [x for x, needed in zip(inputs, wanted, strict=True) if needed]
        gradients = iter(
            torch.autograd.grad(
                output, leaves, gradient, create_graph=again, materialize_grads=True
            )
        )
        return None, None, None, *(next(gradients) if needed else None for needed in wanted)
