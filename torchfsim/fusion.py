"""``torch.compile`` for the real-valued parts of a step, in runs long enough to repay it.

The compiler fuses no complex arithmetic, so these parts take and give complex tensors as pairs
along a last axis. Compiled code is cached on disk by PyTorch.
"""

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchfsim.errors import is_out_of_memory, warn

F = TypeVar("F", bound=Callable[..., Any])
_FUSING = ContextVar("fusing", default=False)
_COMPILED: dict[tuple[Any, ...], Callable[..., Any]] = {}  # by function and its arguments' form
_FAILURES: list[str] = []  # one is enough to give up for the rest of the process


@contextlib.contextmanager
def fusing(wanted: bool = True) -> Iterator[None]:
    """Within, the ``fusable`` functions run compiled."""
    token = _FUSING.set(wanted)
    try:
        yield
    finally:
        _FUSING.reset(token)


def fusable(function: F) -> F:
    """Mark a function of tensors, drop axis first, that changes none of its arguments."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not _FUSING.get() or _FAILURES or torch.compiler.is_compiling():
            return function(*arguments)
        # A single row would be a special case to compile, and gains nothing.
        if len(arguments[0]) == 1:
            return function(*arguments)
        key = function, *((x.shape[1:], x.dtype) if isinstance(x, Tensor) else x for x in arguments)
        for value in arguments:
            if isinstance(value, Tensor) and value.dim() and len(value) == len(arguments[0]):
                torch._dynamo.maybe_mark_dynamic(value, 0)
        try:
            if key in _COMPILED:
                return _COMPILED[key](*arguments)
            _COMPILED[key], answer = _compile(function, arguments)
            return answer
        except Exception as error:  # a missing compiler alone comes as several kinds
            if is_out_of_memory(error):
                raise
            _FAILURES.append((str(error).strip() or repr(error)).splitlines()[0][:150])
        warn(f"torch.compile is not used, which only costs time ({_FAILURES[0]})")
        return function(*arguments)

    return cast(F, call)


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """The compiled function and its first answer, which must be the eager one up to rounding."""
    with warnings.catch_warnings(action="ignore"):
        logging.disable(logging.WARNING)
        try:
            compiled = torch.compile(function, fullgraph=True)
            answer, expected = compiled(*arguments), function(*arguments)
        finally:
            logging.disable(logging.NOTSET)
    listed = (x if isinstance(x, tuple) else (x,) for x in (answer, expected))
    for ours, eager in zip(*listed, strict=True):
        if not _agree(ours.double().reshape(len(ours), -1), eager.double().reshape(len(ours), -1)):
            raise ArithmeticError(f"the compiled {function.__name__} differs from the eager one")
    return compiled, answer


def _agree(ours: Tensor, eager: Tensor) -> bool:
    """In most rows: a badly conditioned drop can turn rounding into any difference."""
    close = (ours - eager).abs().amax(1) <= 1e-3 * eager.abs().amax(1)
    return bool((close | ~eager.isfinite().all(1)).double().mean() >= 0.9)


def pair(real: Tensor, imag: Tensor) -> Tensor:
    """The two parts of a complex tensor along a new last axis."""
    if not torch.compiler.is_compiling():
        return torch.view_as_real(torch.complex(real, imag))
    if real.dtype != torch.float32:
        return torch.stack([real, imag], -1)
    # Stores of every other number would keep the whole loop from being vectorised.
    low, high = (part.view(torch.int32).long() for part in (real, imag))
    return ((low & 0xFFFFFFFF) | (high << 32))[..., None].view(torch.float32)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right for small real matrices, which the compiler fuses only if it is spelled out."""
    if torch.compiler.is_compiling():
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return left @ right
