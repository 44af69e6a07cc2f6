"""Leaving some drops out of a gradient."""

from typing import TypeVar

from torch import Tensor

from torchfsim.records import Batch, broadcast, pick

T = TypeVar("T", bound=Batch)


class GradientMask:
    """Makes the gradient of the tensors that it watches zero, in the drops that are not ``kept``.

    Masking the loss is not enough. The backward pass multiplies that zero by the drop's NaN, which
    gives NaN, and sums it into every parameter that the drops share. The mask ``kept`` [B] may be
    narrowed until the backward pass.
    """

    def __init__(self, kept: Tensor) -> None:
        self.kept = kept

    def watch(self, value: Tensor) -> Tensor:
        """Return ``value`` [B or 1, ...]. If it has a gradient, each drop gets a row of its own."""
        if not value.requires_grad:
            return value
        rows = broadcast(value, len(self.kept))
        if rows.requires_grad:
            rows.register_hook(self._masked)
        return rows

    def watch_all(self, record: T) -> T:
        return record.replace(**{k: self.watch(v) for k, v in record.tensors().items()})

    def _masked(self, gradient: Tensor | None) -> Tensor | None:
        return None if gradient is None else pick(self.kept, gradient, gradient.new_zeros(()))
