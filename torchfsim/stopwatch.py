"""Timing a solve without what a process pays only once, such as imports and compiling."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar


class Stopwatch:
    """Counts the seconds since it was made, apart from those under ``paused`` and ``one_off``."""

    def __init__(self) -> None:
        self.one_off_seconds = 0.0
        self._began = time.perf_counter()
        self._paused_seconds = 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began - self._paused_seconds

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Let every ``one_off`` within the context pause this stopwatch."""
        token = _RUNNING.set(self)
        try:
            yield
        finally:
            _RUNNING.reset(token)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        token = _RUNNING.set(None)  # or a ``one_off`` within would be left out twice
        began = time.perf_counter()
        try:
            yield
        finally:
            self._paused_seconds += time.perf_counter() - began
            _RUNNING.reset(token)


_RUNNING: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextlib.contextmanager
def one_off() -> Iterator[None]:
    """Mark work that a process does once, however many drops it solves. It is a decorator too."""
    stopwatch = _RUNNING.get()
    if stopwatch is None:
        yield
        return
    began = time.perf_counter()
    with stopwatch.paused():
        yield
    stopwatch.one_off_seconds += time.perf_counter() - began
