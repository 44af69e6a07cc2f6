"""Messages, progress bars and exit codes."""

import codecs
import contextlib
import errno
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torchfsim.errors import FsimWarning, InputError, RunError, is_out_of_memory

_ASCII = {
    "λ": "lambda",
    "Θ": "Theta",
    "π": "pi",
    "≥": ">=",
    "−": "-",
    "×": "x",
    "±": "+-",
    "²": "^2",
    "·": "*",
}
_PIPE_WIDTH = 200  # of a table in a file or a pipe, so that its cells are seldom folded

# Exit codes
_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130  # as shells report Ctrl-C


def _ascii_fallback(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the characters that cannot be encoded, and the position after them."""
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    spelled = "".join(_ASCII.get(letter, letter) for letter in letters)
    return spelled.encode("ascii", "backslashreplace").decode(), error.end


def fall_back_to_ascii() -> None:
    """Print ASCII for characters that the stream cannot encode, as in a pipe on Windows."""
    # A stream takes its handler of encoding errors by name, as it takes "strict" or "replace".
    codecs.register_error("torchfsim", _ascii_fallback)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="torchfsim")


def say(text: str) -> None:
    print(text, flush=True)


@contextlib.contextmanager
def print_log(logger: str) -> Iterator[None]:
    """Print each distinct INFO message of ``logger`` once."""
    seen: set[str] = set()

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in seen:
                seen.add(record.getMessage())
                say(record.getMessage())

    log = logging.getLogger(logger)
    handler = Printer()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def show_table(header: list[str], rows: list[list[str]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    columns = [Column(name, overflow="fold") for name in header]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else _PIPE_WIDTH
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


@contextlib.contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[float, int], None]]:
    """Yield a callback (done, total). Without a terminal, it prints a line every 10 %."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        unit,
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        redirect_stdout=False,
    )
    tenths = 0  # of the total, in the last line printed without a terminal

    def update(done: float, total: int) -> None:
        nonlocal tenths
        if console.is_terminal:
            if not bar.tasks:
                bar.start()
                bar.add_task("", total=total)
            bar.update(bar.task_ids[0], completed=done)
        elif int(10 * done / total) > tenths:
            tenths = int(10 * done / total)
            print(f"{10 * tenths:3d} % of {total} {unit}", file=sys.stderr, flush=True)

    try:
        yield update
    finally:
        if bar.tasks:
            bar.stop()


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct ``FsimWarning`` once, as one line without its place in the code."""
    seen: set[str] = set()
    default = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, FsimWarning):
            default(message, category, *where)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FsimWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def guarded(command: Callable[[], int]) -> int:
    """Run a command, and turn errors that the user can fix into one message and an exit code."""
    fall_back_to_ascii()
    try:
        with _plain_warnings():
            return command()
    except InputError as error:
        return _stop(f"error: {error}", _BAD_INPUT)
    except RunError as error:
        return _stop(f"error: {error}", _FAILED)
    except BrokenPipeError:  # the pipe was closed early, as by `| head`, so print nothing
        return _FAILED
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "; free some space, and the same command resumes" if is_full else ""
        place = f"{error.filename}: " if error.filename else ""
        return _stop(f"error: {place}{error.strerror or error}{advice}", _FAILED)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "free some, or reduce the drops, atoms or users"
        return _stop(f"error: out of memory; {advice}", _FAILED)
    except KeyboardInterrupt:
        return _stop("interrupted; the same command resumes", _INTERRUPTED)


def _stop(message: str, exit_code: int) -> int:
    print(message, file=sys.stderr, flush=True)
    return exit_code
