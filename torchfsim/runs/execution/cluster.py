"""Solving chunks on Dask workers. Inputs and results travel over the network, not through files.

A *task* solves one *chunk*, a batch of drops. The *client* is the process that sends the tasks and
writes the results. A *traced* task also sends a *record* of some of its iterations for TensorBoard,
as Dask events. ``Cluster`` has the ``start``, ``grow`` and ``map`` of ``Cores``, so either can run
a job. *Plugins* are a user's registered functions, which travel with each task.
"""

import contextlib
import functools
import logging
import os
import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch

from torchfsim import __version__
from torchfsim.config import Config
from torchfsim.devices import made_current, resolve_device, warn_of_idle_gpus
from torchfsim.errors import InputError, RunError, warn
from torchfsim.machine import usable_cores
from torchfsim.plugins import registry
from torchfsim.runs.execution import pickling
from torchfsim.runs.execution.allocator import reuse_freed_memory
from torchfsim.runs.execution.sizing import chunk_size
from torchfsim.runs.execution.task import SetupTask, Task
from torchfsim.runs.reporting.trace import Record

T = TypeVar("T", Task, SetupTask)
HOST = "127.0.0.1"
_ANY_PORT = f"{HOST}:0"
_RECORDS = "torchfsim-records"  # the topic of the events; a scheduler keeps only the last ones
MAX_WORKERS = 256
_WORKER_WAIT_S = 3600  # a batch queue may take this long to start the first worker
_POLL_S = 5.0  # between looks at the workers, while no result comes
_POLLS_BEFORE_WARNING = 3  # a local worker restarts sooner, and so causes no warning
_GIVE_UP_S = 600.0  # without any worker; a batch queue may send another meanwhile
_DASK_SETTINGS = {
    "distributed.comm.timeouts.connect": "10s",
    "distributed.scheduler.allowed-failures": 5,  # workers that may die on one chunk
}


def _on_this_worker(config: Config) -> Config:
    """Set this worker's GPU by name, since Dask would set CUDA_VISIBLE_DEVICES too late."""
    return config.replace({"run.device": os.environ.get("TORCHFSIM_DEVICE", config.run.device)})


@contextlib.contextmanager
def _received(pickled: bytes, device_name: str, client_version: str) -> Iterator[Any]:
    """Yield what the client sent, with this worker's GPU as the current one."""
    if client_version != __version__:
        raise InputError(f"a worker has torchfsim {__version__}, and this machine {client_version}")
    with made_current(resolve_device(os.environ.get("TORCHFSIM_DEVICE", device_name))):
        yield pickle.loads(pickled)


def _chunk_on_worker(pickled: bytes, device_name: str, client_version: str) -> tuple[int, bool]:
    """Return the chunk size for this worker's device, and whether that is a CPU."""
    with _received(pickled, device_name, client_version) as (config, work, plugins):
        registry.adopt(plugins)
        device = resolve_device(_on_this_worker(config).run.device)
        return chunk_size(config, device, work), device.type == "cpu"


def _worker_specs(count: int, device: str, folder: str) -> dict[str, Any]:
    """Specify the workers: a process each, with a share of the cores and any GPUs in turn."""
    from distributed import Nanny

    chosen = resolve_device(device)
    spread_out = chosen.type == "cuda" and chosen.index is None
    gpus = torch.cuda.device_count()
    specs = {}
    for number in range(count):
        env = {"TORCHFSIM_DEVICE": f"cuda:{number % gpus}"} if spread_out else {}
        env["TORCHFSIM_THREADS"] = str(max(1, usable_cores() // count))
        options = {
            "host": HOST,
            "dashboard_address": _ANY_PORT,
            "nthreads": 1,
            # Ctrl-C reaches the whole process group. Workers ignore it, and the client ends them.
            "preload": ["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            "memory_limit": 0,  # no limit
            "local_directory": folder,
            "silence_logs": logging.CRITICAL,
            "env": env,
        }
        specs[str(number)] = {"cls": Nanny, "options": options}
    return specs


@contextlib.contextmanager
def _local_cluster(workers: int, device: str) -> Iterator[Any]:
    """Start a scheduler and its ``workers``, which only this machine can reach."""
    import distributed

    options = {"host": HOST, "port": 0, "dashboard": False, "dashboard_address": _ANY_PORT}
    scheduler = {"cls": distributed.Scheduler, "options": options}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        specs = _worker_specs(workers, device, folder)
        with distributed.SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL) as cluster:
            yield cluster


def _send_record(token: str, record: Record) -> None:
    from distributed import get_worker

    get_worker().log_event(_RECORDS, {"token": token, "record": pickle.dumps(record)})


def _run_task(token: str | None, pickled: bytes, device_name: str, client_version: str) -> Any:
    """Solve a task. With a ``token``, each record goes to the client at once, marked with it."""
    reuse_freed_memory()
    if threads := os.environ.get("TORCHFSIM_THREADS"):  # Dask starts its workers with one thread
        torch.set_num_threads(int(threads))
    with _received(pickled, device_name, client_version) as task:
        registry.adopt(task.plugins)
        task = replace(task, config=_on_this_worker(task.config))
        if token is None:
            return task.solve_remotely()
        return task.solve_remotely(functools.partial(_send_record, token))


class Cluster:
    """The Dask workers behind a ``client``."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._traced: dict[str, Task] | None = None  # by token, while their records are wanted

    @contextlib.contextmanager
    def sending_records(self, on_record: Callable[[Task, Record], None]) -> Iterator[None]:
        """Pass the records of traced tasks on while they run, from the client's thread."""
        traced: dict[str, Task] = {}

        def receive(event: tuple[float, dict[str, Any]]) -> None:
            _, message = event
            task = traced.get(message["token"])
            # A full disk is ignored here. Saving the task's output repeats all its records, and
            # reports the error.
            with contextlib.suppress(OSError):
                if task:
                    on_record(task, pickle.loads(message["record"]))

        self._traced = traced
        self.client.subscribe_topic(_RECORDS, receive)
        try:
            yield
        finally:
            traced.clear()
            self._traced = None

    def _token_for(self, task: Task | SetupTask) -> str | None:
        """Return a new name under which a task's records come back, if they are wanted."""
        if self._traced is None or not (isinstance(task, Task) and task.traced):
            return None
        token = uuid.uuid4().hex
        self._traced[token] = task
        return token

    @property
    def slots(self) -> int:
        """How many tasks the workers solve at once."""
        return max(1, sum(self.client.nthreads().values()))

    def _submit(
        self, function: Callable[..., Any], value: Any, config: Config, priority: int = 0
    ) -> Any:
        """Send ``value`` to ``function`` on any worker, and return the future."""
        pickled = pickling.dumps(value, registry.plugins_for(config).values())
        arguments = pickled, config.run.device, __version__
        return self.client.submit(function, *arguments, pure=False, priority=priority)

    def _first_done(self, futures: list[Any]) -> Any:
        """Wait for one of the ``futures``. If no worker is left, say so, and at last give up."""
        from distributed import wait

        seconds_alone = 0.0
        while True:
            with contextlib.suppress(TimeoutError):
                done, _ = wait(futures, _POLL_S, return_when="FIRST_COMPLETED")
                return next(iter(done))
            seconds_alone = 0.0 if self.client.nthreads() else seconds_alone + _POLL_S
            if seconds_alone >= _GIVE_UP_S:
                raise RunError(
                    "the cluster has no worker left. The finished chunks are kept, and the same "
                    "command resumes"
                )
            if seconds_alone == _POLLS_BEFORE_WARNING * _POLL_S:
                minutes = _GIVE_UP_S / 60
                warn(f"the cluster has no worker left; waiting {minutes:g} minutes for a new one")

    def chunk_size(self, config: Config, work: int | None) -> tuple[int, bool]:
        """Return the chunk size for a worker's device, and whether that is a CPU."""
        question = config, work, registry.plugins_for(config)
        future = self._submit(_chunk_on_worker, question, config)
        return self._first_done([future]).result()

    def grow(self, processes: int) -> None:
        """Do nothing, since a cluster's owner sets its size."""

    def start(self) -> None:
        """Do nothing, since the workers are running already."""

    def map(self, tasks: Iterable[T], _: Callable[[T], Any]) -> Iterator[tuple[T, Any]]:
        """Yield each task with its output as it finishes. Dask reruns those of a dead worker."""
        pending: dict[Any, T] = {}
        tokens: dict[Any, str | None] = {}

        def finished() -> tuple[T, Any]:
            future = self._first_done(list(pending))
            token = tokens.pop(future)
            if token and self._traced:
                del self._traced[token]
            return pending.pop(future), future.result()

        for number, task in enumerate(tasks):
            token = self._token_for(task)
            # Without a priority, a worker can leave an early chunk waiting behind all later ones.
            run_task = functools.partial(_run_task, token)
            future = self._submit(run_task, task, task.config, priority=-number)
            pending[future] = task
            tokens[future] = token
            # Two chunks for each worker keep it busy, and bound memory and what a crash can lose.
            while len(pending) >= 2 * self.slots:
                yield finished()
        while pending:
            yield finished()


@contextlib.contextmanager
def open_cluster(
    workers: int | None, scheduler: str | None, device: str
) -> Iterator[Cluster | None]:
    """Start a local cluster of ``workers``, or join ``scheduler``. Yields None for neither."""
    if workers is None and scheduler is None:
        warn_of_idle_gpus(device)
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
    try:
        import dask
        import distributed
        from distributed.client import FuturesCancelledError
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask: install torchfsim's 'dask' extra"
        ) from None

    lost = CommClosedError, FuturesCancelledError, distributed.CancelledError, TimeoutError
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        address: Any = scheduler
        if workers is not None:
            address = stack.enter_context(_local_cluster(workers, device))
        try:
            client = stack.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler at {scheduler}: {error}") from None
        try:
            if scheduler and not client.nthreads():
                warn(f"the scheduler at {scheduler} has no worker yet; waiting up to an hour")
            client.wait_for_workers(workers or 1, timeout=_WORKER_WAIT_S)
            with client.as_current():
                yield Cluster(client)
        except distributed.KilledWorker:
            raise RunError(
                "one chunk killed several workers, probably by memory; lower --chunk"
            ) from None
        except ModuleNotFoundError as error:
            raise RunError(f"a worker lacks a package ({error}); install torchfsim there") from None
        except lost as error:
            raise RunError(f"the cluster was lost ({error}); the same command resumes") from None
