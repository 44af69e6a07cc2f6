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

_ASCII = {"λ": "lambda", "Θ": "Theta", "π": "pi"}
_ASCII |= {"≥": ">=", "−": "-", "×": "x", "±": "+-", "²": "^2", "·": "*"}


def _ascii_fallback(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_ASCII.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end


def allow_unicode() -> None:
    """Print ASCII for characters that the stream cannot encode, as in a pipe on Windows."""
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

    log, handler = logging.getLogger(logger), Printer()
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

    table = Table(*(Column(name, overflow="fold") for name in header), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


@contextlib.contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[float, int], None]]:
    """Yield a callback (done, total). Without a terminal, it prints a line every 10 %."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    counts = progress.BarColumn(), progress.MofNCompleteColumn(), unit
    times = progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
    bar, tenths = progress.Progress(*counts, *times, console=console, redirect_stdout=False), 0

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


def guarded(command: Callable[[], int]) -> int:
    """Run a command, and turn errors that the user can fix into one message and an exit code."""
    allow_unicode()
    seen: set[str] = set()
    default = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, FsimWarning):
            default(message, category, *where)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FsimWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            return command()
    except InputError as error:
        message, code = f"error: {error}", 2
    except RunError as error:
        message, code = f"error: {error}", 1
    except BrokenPipeError:
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = "; free some space, and the same command resumes" if full else ""
        place = f"{error.filename}: " if error.filename else ""
        message, code = f"error: {place}{error.strerror or error}{advice}", 1
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        message, code = "error: out of memory; free some, or reduce the drops, atoms or users", 1
    except KeyboardInterrupt:
        message, code = "interrupted; the same command resumes", 130
    print(message, file=sys.stderr, flush=True)
    return code
