"""Checking the shapes of the arrays that users pass to public functions."""

from typing import Any

from torch import Tensor

from torchfsim.errors import InputError
from torchfsim.records import as_tensor


def checked(name: str, value: Any, axes: dict[str, int | None], real: bool = False) -> Tensor:
    """Return ``value`` as a floating-point tensor, if it has those ``axes`` (names and sizes).

    A size of None is free, and a first axis called "..." stands for any number of them.
    """
    try:
        value = as_tensor(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a tensor, not {type(value).__name__}") from None
    if not _fits(value.shape, axes):
        raise InputError(f"{name} has shape {list(value.shape)}, but must be {_described(axes)}")
    if real and value.is_complex():
        raise InputError(f"{name} must be real")
    return value if value.is_floating_point() or value.is_complex() else value.double()


def _fits(shape: tuple[int, ...], axes: dict[str, int | None]) -> bool:
    sizes = [size for axis, size in axes.items() if axis != "..."]
    if len(shape) < len(sizes):
        return False
    if len(shape) > len(sizes) and "..." not in axes:
        return False
    last_axes = shape[len(shape) - len(sizes) :]
    return all(size in (None, found) for found, size in zip(last_axes, sizes, strict=True))


def _described(axes: dict[str, int | None]) -> str:
    """Return a shape for a message, such as "[B, N, 3] with N = 36"."""
    names = f"[{', '.join(axes)}]"
    known = [f"{axis} = {size}" for axis, size in axes.items() if size and axis != "3"]
    return f"{names} with {', '.join(known)}" if known else names


def check_drops(**counts: int) -> int:
    """Return the number of drops, if each of the ``counts`` is that number or 1."""
    drops = max(counts.values())
    if not set(counts.values()) <= {1, drops}:
        listed = ", ".join(f"{name} {count}" for name, count in counts.items())
        raise InputError(f"the numbers of drops differ ({listed}); each must be the same, or 1")
    return drops
