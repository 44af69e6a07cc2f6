"""Helpers for frozen dataclasses whose tensors have the drop axis first.

A *drop* is one draw of the channels, and a *record* is such a dataclass. A tensor is *shared* if
its first axis has length 1, so that it serves all B drops. ``rows`` are indices along that axis.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A record of tensors. A drop axis of length 1 stands for a value that all drops share."""

    def tensors(self) -> dict[str, Tensor]:
        """Return the tensors that are present, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with ``change`` applied to every tensor, also in nested records."""
        changed: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                changed[name] = change(value)
            elif isinstance(value, Batch):
                changed[name] = value._map(change)
        return self.replace(**changed)

    def copy(self) -> Self:
        return self._map(lambda value: value.detach().clone())

    def usable_by_autograd(self) -> Self:
        """Return it with copies of any tensors from inference mode, which autograd refuses."""
        return self._map(lambda value: value.clone() if value.is_inference() else value)

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """Return a copy on ``device``, with all tensors in the precision ``dtype``."""
        return self._map(lambda value: cast(value, dtype).to(device))


def as_tensor(value: Any) -> Tensor:
    """Convert a user's array, of any strides, or a list, which keeps double precision."""
    return value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, order="C"))


def cast(value: Tensor, dtype: torch.dtype | None) -> Tensor:
    """Return ``value`` in the real precision ``dtype``. Integers and masks stay as they are."""
    if dtype is None or not (value.is_complex() or value.is_floating_point()):
        return value
    return value.to(dtype.to_complex() if value.is_complex() else dtype)


def drop_count(record: Batch) -> int:
    return max(len(value) for value in record.tensors().values())


def finite_rows(value: Tensor) -> Tensor:
    """Return the mask [B] of the drops that hold only finite numbers, without a large copy."""
    value = value.detach()
    reals = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
    if not reals.numel():
        return torch.ones(len(value), dtype=torch.bool, device=value.device)
    reals = reals.reshape(len(value), -1)
    return reals.amin(1).isfinite() & reals.amax(1).isfinite()


def take(record: Any, rows: Tensor | slice) -> Any:
    """Return the drops ``rows`` of a record. Shared tensors stay shared."""
    return record._map(lambda value: value if len(value) == 1 else value[rows])


def take_unshared(record: Any, rows: Tensor | slice) -> Any:
    """Like ``take``, for a record that shares nothing: a tensor of length 1 is indexed too."""
    return record._map(lambda value: value[rows])


def put(record: Any, rows: Tensor, part: Any) -> Any:
    """Return ``record``, which must share nothing, with the drops ``rows`` taken from ``part``."""
    old = record.tensors()
    new = part.tensors()
    merged = {name: old[name].index_copy(0, rows, new[name]) for name in old}
    return record.replace(**merged)


def join(parts: Sequence[Any]) -> Any:
    """Concatenate records that share nothing."""
    if len(parts) == 1:
        return parts[0]
    tables = [part.tensors() for part in parts]
    joined = {name: torch.cat([table[name] for table in tables]) for name in tables[0]}
    return parts[0].replace(**joined)


def pick(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Return, for each drop, ``new`` where ``mask`` [B] holds and ``old`` elsewhere."""
    other_axes = [1] * (new.dim() - 1)
    return torch.where(mask.view(-1, *other_axes), new, old)


def broadcast(value: Tensor, drops: int) -> Tensor:
    """Return one entry for each of so many ``drops``: for 4, [a, b] becomes [a, a, b, b].

    A single entry is expanded, as a view.
    """
    if 1 < len(value) < drops:
        return value.repeat_interleave(drops // len(value), 0)
    return value.expand(drops, *value.shape[1:])


def by_layout(values: Tensor, layouts: int) -> Tensor:
    """Return the sum over each of ``layouts`` equal runs of drops: the adjoint of ``broadcast``."""
    if len(values) == layouts:
        return values
    return values.unflatten(0, (layouts, -1)).sum(1)


def is_transformed(value: Tensor) -> bool:
    """Return whether forward-mode autograd, ``torch.func``, a vectorised backward or the compiler
    is active. All need plain operators, with no change in place.
    """
    try:
        return (
            torch.compiler.is_compiling()
            or torch._C._are_functorch_transforms_active()
            or torch._C._functorch.is_legacy_batchedtensor(value)
            or torch.autograd.forward_ad.unpack_dual(value).tangent is not None
        )
    except (AttributeError, TypeError):  # A later PyTorch may change these private names.
        return True


def is_traced(value: Tensor) -> bool:
    """Return whether autograd or a transform records what is computed from ``value``."""
    return (value.requires_grad and torch.is_grad_enabled()) or is_transformed(value)
