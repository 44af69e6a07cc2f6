"""What torchfsim raises and warns about when the user's input is the cause."""

import contextlib
import difflib
import shlex
import traceback
import warnings
from collections.abc import Iterable, Iterator
from pathlib import PurePath

_OUT_OF_MEMORY = (
    "can't allocate memory",  # the CPU on Unix
    "not enough memory",  # the CPU on Windows
    "out of memory",  # the CUDA driver
    "ALLOC_FAILED",  # cuBLAS and cuSOLVER
    "CUSOLVER_STATUS_INTERNAL_ERROR",  # cuSOLVER, if it cannot allocate its handle or workspace
)


class InputError(ValueError):
    """Bad settings, files or folders. The message names the cause."""


class RunError(RuntimeError):
    """The input was fine, but the machine or the cluster could not finish the work."""


class FsimWarning(UserWarning):
    """The work goes on, but its result may not mean what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, FsimWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean …?" with the nearest known word, or "" if none is near."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def plural(count: int, noun: str) -> str:
    """Return "1 drop" or "2 drops"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def shell_path(path: str | PurePath) -> str:
    """Return a path as it can be pasted into a command, even if it has spaces."""
    return shlex.quote(PurePath(path).as_posix())


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message, or its type if it has none."""
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def is_out_of_memory(error: BaseException) -> bool:
    typed = isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
    return typed or any(sign in str(error) for sign in _OUT_OF_MEMORY)


@contextlib.contextmanager
def plugin_code(name: str) -> Iterator[None]:
    """Wrap a call of a user's code: its exception becomes the cause of a ``RunError``.

    Running out of memory is passed on as it is, so that the caller can try a smaller batch.
    """
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        # The first two frames are this function's and the caller's, so the third is the user's.
        frame = traceback.extract_tb(error.__traceback__)[:3][-1]
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        raise RunError(f"{name} failed at {frame.filename}:{frame.lineno} with {reason}") from error
