"""Hand-written backward passes under autograd.

They work with *derivatives*: for a real f of a complex array A, that is the Z with df = Re Σ Z·dA.
It is twice the Wirtinger derivative, and the conjugate of autograd's gradient. Each such pass has
a ``plain`` twin, which computes the same value by operators that autograd can differentiate.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfsim.records import is_traced, is_transformed

# From the derivative of an output to those of the inputs, or None if it cannot run
Backward = Callable[[Tensor], Sequence[Tensor | None] | None]


def can_use_adjoint(*inputs: Tensor) -> bool:
    """Return whether reverse-mode autograd records an input, and no other transform does.

    Forward mode, ``torch.func`` and the compiler all need plain operators.
    """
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
    """The node of ``with_adjoint``. The value comes in a list, so that it is not an input."""

    @staticmethod
    def forward(ctx: Any, value: list[Tensor], backward: Backward, plain: Any, *inputs: Any) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.by_hand = backward
        ctx.plain = plain
        return value[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        higher_order = torch.is_grad_enabled()
        derivatives = None
        if not (higher_order or is_transformed(gradient)):
            derivatives = ctx.by_hand(gradient.conj().resolve_conj())
        if derivatives:
            gradients = [each if each is None else each.conj() for each in derivatives]
        else:
            needed = ctx.needs_input_grad[3:]  # without value, backward and plain
            gradients = _by_autograd(ctx.plain, inputs, needed, gradient, higher_order)
        return None, None, None, *gradients


def _by_autograd(
    plain: Callable[..., Tensor],
    inputs: Sequence[Any],
    needed: Sequence[bool],
    gradient: Tensor,
    create_graph: bool,
) -> list[Tensor | None]:
    """Run ``plain`` again, and return the gradient of each input that is ``needed``."""
    with torch.enable_grad():
        # Views, so that an input that depends on another does not pass its share on twice.
        inputs = [each if each is None else each.view_as(each) for each in inputs]
        output = plain(*inputs)
    leaves = list(itertools.compress(inputs, needed))
    gradients = torch.autograd.grad(
        output, leaves, gradient, create_graph=create_graph, materialize_grads=True
    )
    in_order = iter(gradients)
    return [next(in_order) if is_needed else None for is_needed in needed]
