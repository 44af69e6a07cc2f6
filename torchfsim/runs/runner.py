"""Running jobs, on this machine's cores or on a cluster.

A job is one run in its folder, and a sweep has one for each point. Its set-up is what all its
chunks of drops share, and each chunk is a task. Jobs with the same key compute the same.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.errors import warn
from torchfsim.files.disk import PathLike
from torchfsim.model.scenario.channels import Channels
from torchfsim.runs.execution.cluster import Cluster, open_cluster
from torchfsim.runs.execution.compiling import compiling_for
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.setup_cores import setup_on_cores
from torchfsim.runs.execution.task import SetupTask, Task, TaskOutput
from torchfsim.runs.execution.writer import Writer
from torchfsim.runs.job import Job
from torchfsim.runs.reporting.trace import Record
from torchfsim.runs.storage.own_code import own_changes_ignored
from torchfsim.runs.storage.shards import Shard
from torchfsim.runs.storage.store import MANIFEST, VERSION
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup import together
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.starts.state import Design
from torchfsim.stopwatch import Stopwatch

Progress = Callable[[float, int], None]  # drops done, and drops in all
_MOST_HELD = 96  # jobs whose set-ups are made together; each holds a file open as its lock


def prepare_jobs(jobs: Iterable[Job], workers: Cluster | Cores) -> dict[str, Preparation]:
    """Make and store the set-up of each unfinished job, on all ``workers``. Returns them by key."""
    remaining = iter(jobs)
    job_by_task: dict[int, Job] = {}  # by the task's id
    begun: set[str] = set()
    preparations: dict[str, Preparation] = {}
    held: list[SetupTask] = []  # those that are made together

    def tasks() -> Iterator[SetupTask]:
        """Yield the tasks that are made alone, until enough others are held."""
        for job in remaining:
            stack.callback(job.close)
            job.open()
            if not job.needs_setup or job.key in begun:
                job.close()
            else:
                task = job.setup_task()
                job_by_task[id(task)] = job
                if isinstance(workers, Cores) and together.can_join(task.inputs):
                    held.append(task)
                else:
                    yield task
            begun.add(job.key)
            if len(held) == _MOST_HELD:
                return

    def adopt(task: SetupTask, preparation: Preparation) -> None:
        job = job_by_task.pop(id(task))
        job.adopt(preparation)
        job.close()
        preparations[job.key] = preparation

    with contextlib.ExitStack() as stack:
        while True:
            for task, (preparation, messages) in workers.map(tasks(), SetupTask.solve):
                for message in messages:
                    warn(message)
                adopt(task, preparation)
            if not held:
                return preparations
            with setup_on_cores(workers, job_by_task[id(held[0])].computation.load):
                made = _made_together(held)
            for task, preparation in zip(held, made, strict=True):
                adopt(task, preparation)
            held.clear()


def _made_together(tasks: list[SetupTask]) -> list[Preparation]:
    """Return the tasks' set-ups. Each counts an equal share of their time."""
    stopwatch = Stopwatch()
    points = together.with_searches_done([task.inputs for task in tasks])
    made = []
    for point in points:
        preparation, _ = SetupTask(point.config, point).solve()
        made.append(preparation)
    seconds = stopwatch.seconds / len(tasks)
    return [replace(preparation, seconds=seconds) for preparation in made]


def run_jobs(
    jobs: Iterable[Job],
    workers: Cluster | Cores,
    progress: Callable[[float], None],
    pictures: bool,
    preparations: Mapping[str, Preparation] | None = None,
) -> dict[Path, dict[str, Any]]:
    """Finish each job, and return the summaries by folder. Only this process writes files.

    A job whose set-up is not among the ``preparations`` makes it here. A new job that computes the
    same as an earlier one gets a copy of its results.
    """
    first_by_key: dict[str, Job] = {}
    repeats: list[tuple[Job, Job]] = []  # each with the first job that computes the same
    summaries: dict[Path, dict[str, Any]] = {}
    job_by_task: dict[int, Job] = {}  # by the task's id
    done = 0

    def advance(job: Job, drops: int) -> None:
        nonlocal done
        done += drops
        progress(done)
        if not job.missing:
            writer.wait()
            summaries[job.store.folder] = job.finish()

    def tasks() -> Iterator[Task]:
        for job in jobs:
            stack.callback(job.close)
            job.open()
            advance(job, job.store.drops - sum(map(len, job.missing)))
            first = first_by_key.setdefault(job.key, job)
            if first is not job and job.is_new and first.store.solved_by == (VERSION,):
                repeats.append((job, first))
                continue
            if not job.missing:
                continue
            workers.start()
            preparation = preparations.get(job.key) if preparations and first is job else None
            with setup_on_cores(workers, job.computation.load):
                if preparation is None:
                    preparation, _ = job.setup_task().solve()
                job.adopt(preparation)
            workers.grow(job.computation.load.processes if job.uses_all_workers else 1)
            for task in job.tasks(pictures):
                job_by_task[id(task)] = job
                yield task

    def solve_locally(task: Task) -> TaskOutput:
        return job_by_task[id(task)].solve_locally(task, lambda part: progress(done + part))

    def on_record(task: Task, record: Record) -> None:
        if job := job_by_task.get(id(task)):  # It may arrive after the task's output.
            job.record(record)

    with contextlib.ExitStack() as stack, Writer() as writer:
        if isinstance(workers, Cluster):
            stack.enter_context(workers.sending_records(on_record))
        for task, output in workers.map(tasks(), solve_locally):
            job = job_by_task.pop(id(task))
            job.save(task, output, writer)
            advance(job, len(task.span))
        for job, first in repeats:
            job.copy_from(first.store)
            advance(job, job.store.drops)
    return summaries


@own_changes_ignored()
@usual_modes()
def run(
    config: Config,
    out: PathLike | None = None,
    *,
    channels: Channels | None = None,
    init: Design | Result | None = None,
    shard: tuple[int, int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Solve chunk by chunk into a folder, or resume there. On a CPU, all cores are used.

    Args:
        config: The settings. ``run`` says which drops, and on which device.
        out: The run's folder. Default: one in ``runs/`` that is named after the settings.
            If it holds this run with fewer drops, only the new ones are solved.
        channels: The drops, in place of those of the settings. The run stores them.
        init: The start, in place of ``solver.init``: one design for each drop, or one for all.
            Like the ``channels``, it must be the same when the run resumes.
        shard: Solve only a part of the drops: ``(2, 8)`` is the second of eight, and goes to
            ``shard-2-of-8`` inside the folder. ``merge`` joins the parts.
        workers: Start this many Dask workers on 127.0.0.1, which take the GPUs in turn. The
            script then needs an ``if __name__ == "__main__":`` guard.
        scheduler: Or join the Dask cluster at this address, on a trusted network.
        progress: Called with the drops done and the drops in all.

    Returns:
        The content of ``summary.json``, with the run's ``folder`` added.

    Example:
        ``run(Config(solver={"method": "joint"}), "runs/mine")["mean_sum_rate"]``
    """
    part = Shard.checked(shard)
    folder = None if out is None else Path(out).expanduser()
    if folder and part:
        folder = part.folder_in(folder, MANIFEST)
    with open_cluster(workers, scheduler, config.run.device) as cluster:
        job = Job(
            config, folder, cluster, uses_all_workers=True, channels=channels, init=init, shard=part
        )

        def report(done: float) -> None:
            if progress:
                progress(done, job.store.drops)

        pool = contextlib.nullcontext(cluster) if cluster else job.computation.load.cores()
        with compiling_for(job.computation.fused), pool as solvers:
            summaries = run_jobs([job], solvers, report, pictures=True)
    summary = summaries[job.store.folder]
    for message in summary["warnings"]:
        warn(message)
    return summary | {"folder": str(job.store.folder)}
