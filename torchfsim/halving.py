"""Trying work again on a smaller batch after the memory has run out."""

import gc
from collections.abc import Callable
from typing import TypeVar

import torch

from torchfsim.errors import RunError, first_line, is_out_of_memory

T = TypeVar("T")


def with_halving(attempt: Callable[[int], T], size: int, smallest: str) -> tuple[T, int]:
    """Return ``attempt(size)`` and that size, which is halved each time that the memory runs out.

    Args:
        attempt: Does the work on a batch of so many drops or rows.
        size: The first size to try.
        smallest: What a batch of 1 is, such as "one drop of this size", for the message.
    """
    while True:
        try:
            return attempt(size), size
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            reason = first_line(error)
        if size == 1:
            raise RunError(f"it ran out of memory on {smallest} ({reason})")
        size //= 2
        _release_memory()


def _release_memory() -> None:
    """Free the failed attempt's tensors. cuSOLVER and cuBLAS cannot use what PyTorch caches."""
    gc.collect()
    torch.cuda.empty_cache()
