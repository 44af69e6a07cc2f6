"""A thread that writes finished chunks (batches of drops) while the next one is solved."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

_QUEUE = 2  # chunks; this bounds both their memory and what ``kill -9`` can lose


class Writer:
    """Runs writes in order in a thread. A failed one raises in the caller, at a later call.

    Leaving the ``with`` block waits for all of them, so an error or Ctrl-C loses no solved chunk.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "torchfsim-writer")
        self._pending = deque[Future[None]]()

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: Any) -> None:
        self._thread.shutdown()
        if error_type is None:
            self.wait()

    def submit(self, write: Callable[[], None]) -> None:
        """Queue a write, and wait only while the queue is full."""
        while self._pending and (self._pending[0].done() or len(self._pending) >= _QUEUE):
            self._pending.popleft().result()
        self._pending.append(self._thread.submit(write))

    def wait(self) -> None:
        while self._pending:
            self._pending.popleft().result()
