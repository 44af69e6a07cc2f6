"""Spreading chunks over this machine's cores, with one thread each.

Threads within an operator gain little on tensors this small, and fight if two runs share the cores.
This process solves chunks too, so a short run never waits for its helpers to start.
A *helper* is a further process, started by the package loky. An *item* is a piece of work that can
be sent to one, usually a *chunk*: a batch of drops. A *dispatcher* is a thread of this process that
sends one item to a helper, and waits for its output.
"""

import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from multiprocessing import resource_tracker
from typing import Any, Protocol, TypeVar

import torch

from torchfsim.errors import warn
from torchfsim.machine import free_memory, usable_cores
from torchfsim.runs.execution.helper_start import begin_helper
from torchfsim.solvers.setup.parts import threads

_MIN_SECONDS = 4.0  # seconds of work for each process; a helper needs about 3 to start
_LAZY_DELAY = 3.0  # seconds that work of unknown length is solved without helpers
_QUEUE = 4  # items for each helper
_HELPER_BYTES = 2**30  # PyTorch, cvxpy and a chunk
_DROPS_IN_MEMORY = 16  # that a helper needs room for, as the usual least chunk on a CPU
_LARGE_DROP = 2**26  # bytes; from this size on one drop's operators are long enough for threads


class Solvable(Protocol):
    def solve_remotely(self) -> Any: ...


T = TypeVar("T", bound=Solvable)


def process_count(seconds: float, drop_bytes: int, cores: int | None = None) -> int:
    """Return how many processes, this one included, pay off for ``seconds`` of work."""
    if multiprocessing.current_process().daemon:  # as in a user's Pool; it may start no others
        return 1
    helper_bytes = _HELPER_BYTES + _DROPS_IN_MEMORY * drop_bytes
    by_memory = 1 + free_memory() // helper_bytes
    by_work = seconds // _MIN_SECONDS
    count = min(cores or usable_cores(), by_memory, by_work)
    return max(int(count), 1)


def _solve(work: Solvable) -> Any:
    return work.solve_remotely()


@contextlib.contextmanager
def _sigint_ignored() -> Iterator[None]:
    """Ignore Ctrl-C, so that processes started within inherit that. Their parent ends them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)


def _join_feeders(earlier: set[threading.Thread]) -> None:
    """Wait for loky's queue threads. If Python exits while they clean up, it warns of a leak."""
    for thread in set(threading.enumerate()) - earlier:
        if thread.name == "QueueFeederThread":
            thread.join(1)


class Cores:
    """This process and ``processes`` − 1 helpers. No ``__main__`` guard is needed for them.

    With ``lazy``, helpers start only once this process has been solving for a while.
    """

    def __init__(self, processes: int, drop_bytes: int = 0, lazy: bool = False) -> None:
        self.processes = processes
        self._stack = contextlib.ExitStack()
        self._usable = usable_cores()  # counted first, since it is capped by PyTorch's threads
        self._threads = self._usable // processes if drop_bytes > _LARGE_DROP else 1
        self._helpers: Any = None
        self._lazy = lazy
        self._ended = threading.Event()
        self._solving = False  # whether this process is on an item now
        # A caller may raise this floor on the helpers' queue. A longer queue keeps them busy while
        # this process, which refills it, is on an item that takes far longer than the others.
        self.least_queue = 0

    def __enter__(self) -> "Cores":
        self._stack.enter_context(threads(max(1, self._threads)))
        self._stack.callback(_join_feeders, set(threading.enumerate()))
        return self

    def __exit__(self, *error: Any) -> None:
        self._ended.set()
        self._stack.close()

    @property
    def has_helpers(self) -> bool:
        """Whether other processes have been started, and are alive."""
        return self._helpers is not None and self.processes > 1

    def grow(self, processes: int) -> None:
        """Use more processes, for work that has turned out larger. Call it before ``map``."""
        if processes > self.processes:
            if self._helpers is not None:
                self._helpers.shutdown(kill_workers=True)
            self.processes = processes
            self._helpers = None
            self._threads = min(self._threads, self._usable // processes)
            torch.set_num_threads(max(1, self._threads))
            self.start()

    def start(self) -> None:
        """Let the helpers load PyTorch while this process prepares the run."""
        if self._helpers is None and self.processes > 1:
            import loky

            self._helpers = loky.ProcessPoolExecutor(
                self.processes - 1,
                initializer=begin_helper,
                initargs=(os.getpid(), max(1, self._threads)),
                # Helpers keep freed memory on purpose, and loky would restart them for it.
                env={"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"},
            )
            self._stack.callback(self._helpers.shutdown, kill_workers=True)
            # A thread for each helper sends it the next item, while the main thread solves.
            self._dispatchers = ThreadPoolExecutor(self.processes - 1, "torchfsim-dispatcher")
            self._stack.callback(self._dispatchers.shutdown, wait=False, cancel_futures=True)
            if self._lazy:
                # These waits occupy all dispatchers, so ``map`` can take queued items back.
                for _ in range(self.processes - 1):
                    self._dispatchers.submit(self._start_after_delay, self._helpers)
                return
            with _sigint_ignored():
                self._helpers.submit(int)  # loky starts its processes at the first call

    def _start_after_delay(self, helpers: Any) -> None:
        """Start a helper, from a dispatcher thread, once this process has solved for a while."""
        seconds = 0.0
        while seconds < _LAZY_DELAY:
            began = time.monotonic()
            if self._ended.wait(0.05):
                return
            if self._solving:
                seconds += time.monotonic() - began
        if hasattr(signal, "pthread_sigmask"):  # what _sigint_ignored does for the main thread
            resource_tracker.ensure_running()  # loky needs it, and its start lifts the mask
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        helpers.submit(int).result()

    def map(self, items: Iterable[T], solve_locally: Callable[[T], Any]) -> Iterator[tuple[T, Any]]:
        """Yield each item with its output as it finishes. This process takes the first item."""
        from loky import BrokenProcessPool

        source = iter(items)
        pending: dict[Future[Any], T] = {}
        while True:
            # Take back a queued item that no helper has begun, or else take the next new one.
            # So this process never idles while an item waits.
            waiting = next((future for future in pending if future.cancel()), None)
            local_item = pending.pop(waiting) if waiting else next(source, None)
            vacancies = max(self._queue_length - len(pending), 0)
            for item in itertools.islice(source, vacancies):
                self.start()
                pending[self._dispatchers.submit(self._solve_in_helper, item)] = item
            if local_item is not None:
                self._solving = True
                output = solve_locally(local_item)
                self._solving = False
                yield local_item, output
            elif pending:
                wait(pending, return_when=FIRST_COMPLETED)
            else:
                return
            for future in [future for future in pending if future.done()]:
                item = pending.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    yield item, future.result()
                    continue
                source = itertools.chain([item], source)  # its helper died, so solve it again
                if self.processes > 1:
                    self.processes = 1
                    warn("a helper process died, probably for memory; going on with one core")

    @property
    def _queue_length(self) -> int:
        """How many items the helpers are given at a time, begun or waiting."""
        helpers = self.processes - 1
        return max(_QUEUE * helpers, self.least_queue) if helpers else 0

    def _solve_in_helper(self, item: Solvable) -> Any:
        return self._helpers.submit(_solve, item).result()
