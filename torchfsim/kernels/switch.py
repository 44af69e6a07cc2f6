"""The switch between plain PyTorch and fused code.

*Fused* code does in one compiled call what plain PyTorch does in many. On the CPU it is the Numba
loops of ``kernels``. On a GPU it is ``torch.compile`` on the real-valued parts of a step, which
only a long run repays. The flag ``_FUSING`` has three states:

    None (the default)   loops on,  torch.compile off
    True                 loops on,  torch.compile on
    False                loops off, torch.compile off

A *row* is one entry along the first axis, the batch. *Dynamo* is the tracer of ``torch.compile``.
"""

import contextlib
import functools
import logging
import types
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchfsim.errors import first_line, is_out_of_memory, warn
from torchfsim.stopwatch import one_off

F = TypeVar("F", bound=Callable[..., Any])
_FUSING = ContextVar[bool | None]("fusing", default=None)
_COMPILED: dict[tuple[Any, ...], Callable[..., Any]] = {}  # by function and its arguments' form
_FAILURES: list[str] = []  # one is enough to give up for the rest of the process
# A compiled function must match eager mode to this share of a row's largest entry, in most rows.
_TOLERANCE = 1e-3
_AGREEING_ROWS = 0.9


@contextlib.contextmanager
def fusing(wanted: bool = True) -> Iterator[None]:
    """Turn all fused code on or off within the context."""
    token = _FUSING.set(wanted)
    try:
        yield
    finally:
        _FUSING.reset(token)


def off_if_never(compile_setting: str) -> contextlib.AbstractContextManager[None]:
    """Return a context that turns fused code off if the setting ``run.compile`` is "never".

    A run sets the flag itself while it solves drops. This is for all other computing, such as a
    run's set-up, training, or a user's call of ``transfer``.
    """
    return fusing(False) if compile_setting == "never" else contextlib.nullcontext()


def wants_loops() -> bool:
    return _FUSING.get() is not False


def failure() -> str | None:
    """Return why this process has given up ``torch.compile``, if it has."""
    return _FAILURES[0] if _FAILURES else None


def _compiles(first: Tensor) -> bool:
    """Return whether to compile. Dynamo compiles a batch of 1 separately, which gains nothing."""
    return first.is_cuda and len(first) > 1


def fusable(function: F) -> F:
    """Mark a function of real tensors for a GPU's compiler. It changes none of its arguments."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        wanted = not torch.compiler.is_compiling() and _FUSING.get()
        if not wanted or _FAILURES or not _compiles(arguments[0]):
            return function(*arguments)
        rows = len(arguments[0])
        key = function, *(_form(value, rows) for value in arguments)
        for value in arguments:
            if _has_rows(value, rows):
                torch._dynamo.maybe_mark_dynamic(value, 0)
        try:
            if key in _COMPILED:
                return _COMPILED[key](*arguments)
            _COMPILED[key], answer = _compile(function, arguments)
            return answer
        except Exception as error:  # a missing compiler alone comes as several kinds
            if is_out_of_memory(error):
                raise
            _FAILURES.append(first_line(error)[:150])
        warn(f"torch.compile is not used, which only costs time ({_FAILURES[0]})")
        return function(*arguments)

    return cast(F, call)


def _has_rows(value: Any, rows: int) -> bool:
    return isinstance(value, Tensor) and value.dim() > 0 and len(value) == rows


def _form(value: Any, rows: int) -> Any:
    """Return what a compiled function is specialised to. Only the number of rows may vary."""
    if not isinstance(value, Tensor):
        return value
    shape = (None, *value.shape[1:]) if _has_rows(value, rows) else value.shape
    return shape, value.dtype, value.device


def _with_own_code(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of ``function`` with a code object of its own.

    Dynamo compiles one code object at most eight times, so each ``_form`` gets its own copy.
    """
    code = function.__code__.replace()
    return types.FunctionType(code, function.__globals__, closure=function.__closure__)


def _compiler_options() -> dict[str, Any]:
    """Stop the compiler from picking kernels by timing them, so that results repeat.

    PyTorch 2.9 lacks that option.
    """
    return {"deterministic": True} if torch.__version__ >= "2.10" else {}


@one_off()  # The time of compiling is not counted as a drop's.
def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return the compiled function and its first answer, after checking it against eager mode."""
    with warnings.catch_warnings(action="ignore"):
        logging.disable(logging.WARNING)
        try:
            # ``dynamic=False`` fixes every size but the rows, which ``fusable`` marked as dynamic.
            compiled = torch.compile(
                _with_own_code(function), fullgraph=True, dynamic=False, options=_compiler_options()
            )
            answer = compiled(*arguments)
            expected = function(*arguments)
        finally:
            logging.disable(logging.NOTSET)
    listed = (x if isinstance(x, tuple) else (x,) for x in (answer, expected))
    for ours, eager in zip(*listed, strict=True):
        rows = len(ours)
        if not _agree(ours.double().reshape(rows, -1), eager.double().reshape(rows, -1)):
            raise ArithmeticError(f"the compiled {function.__name__} differs from the eager one")
    return compiled, answer


def _agree(ours: Tensor, eager: Tensor) -> bool:
    """Return whether most rows agree. An ill-conditioned row may differ by rounding alone."""
    close = (ours - eager).abs().amax(1) <= _TOLERANCE * eager.abs().amax(1)
    agrees = close | ~eager.isfinite().all(1)
    return bool(agrees.double().mean() >= _AGREEING_ROWS)
