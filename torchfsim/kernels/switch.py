"""The switch between plain PyTorch and fused code.

On the CPU, fused code means the loops of ``kernels``. They are on unless a run turns them
off. On a GPU it means ``torch.compile`` on the real-valued parts of a step, which only a run long
enough to repay it turns on.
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
_FUSING = ContextVar[bool | None]("fusing", default=None)
_COMPILED: dict[tuple[Any, ...], Callable[..., Any]] = {}  # by function and its arguments' form
_FAILURES: list[str] = []  # one is enough to give up for the rest of the process


@contextlib.contextmanager
def fusing(wanted: bool = True) -> Iterator[None]:
    """Turn all fused code on or off within the context."""
    token = _FUSING.set(wanted)
    try:
        yield
    finally:
        _FUSING.reset(token)


def as_set(compile_setting: str) -> contextlib.AbstractContextManager[None]:
    """Return a context that applies ``run.compile = "never"`` outside a run's chunks."""
    return fusing(False) if compile_setting == "never" else contextlib.nullcontext()


def wants_loops() -> bool:
    return _FUSING.get() is not False


def _compiles(first: Tensor) -> bool:
    """Return whether to compile. A single row would be a special case, and gains nothing."""
    return first.is_cuda and len(first) > 1


def fusable(function: F) -> F:
    """Mark a function of real tensors for a GPU's compiler. It changes none of its arguments."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        wanted = not torch.compiler.is_compiling() and _FUSING.get()
        if not wanted or _FAILURES or not _compiles(arguments[0]):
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
    """Return the compiled function and its first answer, after checking it against eager mode."""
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
    """Return whether 90 % of rows agree: an ill-conditioned drop amplifies rounding at will."""
    close = (ours - eager).abs().amax(1) <= 1e-3 * eager.abs().amax(1)
    return bool((close | ~eager.isfinite().all(1)).double().mean() >= 0.9)
