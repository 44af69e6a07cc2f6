"""Running jobs, on this machine's cores or on a cluster.

A *job* is one run in its folder, and a sweep has a job for each point of its grid. A job's drops
are solved in batches, called *chunks*, and each chunk is a *task* for one worker. The *set-up*, or
preparation, is what all chunks share, such as searched positions of the atoms. Jobs with the same
``key`` give the same results, so only the first is solved, and the others copy its files.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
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
from torchfsim.runs.execution.task import Task, TaskOutput
from torchfsim.runs.execution.writer import Writer
from torchfsim.runs.job import Job
from torchfsim.runs.reporting.trace import Record
from torchfsim.runs.storage.own_code import own_changes_ignored
from torchfsim.runs.storage.shards import Shard
from torchfsim.runs.storage.store import MANIFEST, VERSION
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.starts.state import Design

Progress = Callable[[float, int], None]  # drops done, and drops in all


def run_jobs(
    jobs: Iterable[Job],
    workers: Cluster | Cores,
    progress: Callable[[float], None],
    pictures: bool,
    preparations: Mapping[str, Preparation] | None = None,
) -> dict[Path, dict[str, Any]]:
    """Finish each job, and return the summaries by folder. Only this process writes files.

    Args:
        jobs: Each is opened only when the workers are ready for its chunks.
        workers: They solve the chunks.
        progress: Called with the number of drops that are done, in all jobs together.
        pictures: Whether TensorBoard gets pictures of the atoms.
        preparations: Set-ups that are made already, by the key of their job.
    """
    with contextlib.ExitStack() as stack, Writer() as writer:
        queue = _JobQueue(workers, writer, progress, open_jobs=stack)
        if isinstance(workers, Cluster):
            stack.enter_context(workers.sending_records(queue.record))
        tasks = queue.tasks(jobs, preparations or {}, pictures)
        for task, output in workers.map(tasks, queue.solve_locally):
            queue.save(task, output)
        queue.copy_repeats()
    return queue.summaries


class _JobQueue:
    """Hands out the jobs' missing chunks as tasks, and takes each output back to its job."""

    def __init__(
        self,
        workers: Cluster | Cores,
        writer: Writer,
        progress: Callable[[float], None],
        open_jobs: contextlib.ExitStack,
    ) -> None:
        self.summaries: dict[Path, dict[str, Any]] = {}  # of the finished jobs, by folder
        self._workers = workers
        self._writer = writer
        self._progress = progress
        self._open_jobs = open_jobs  # closes them after an error
        self._drops_done = 0
        self._job_by_task_id: dict[int, Job] = {}
        self._first_by_key: dict[str, Job] = {}
        self._repeats: list[Job] = []  # new jobs that compute the same as an earlier one

    def tasks(
        self, jobs: Iterable[Job], preparations: Mapping[str, Preparation], pictures: bool
    ) -> Iterator[Task]:
        """Open one job after the other, and yield a task for each chunk that it lacks."""
        for job in jobs:
            self._open_jobs.callback(job.close)
            job.open()
            self._count_done(job, job.solved_drops)

            first = self._first_by_key.setdefault(job.key, job)
            is_repeat = first is not job
            # Copy only into an empty run, and only results of this version of torchfsim.
            if is_repeat and job.is_new and first.store.solved_by == (VERSION,):
                self._repeats.append(job)
            elif job.missing:
                self._set_up(job, None if is_repeat else preparations.get(job.key))
                for task in job.tasks(pictures):
                    self._job_by_task_id[id(task)] = job
                    yield task

    def _set_up(self, job: Job, preparation: Preparation | None) -> None:
        """Give the job its set-up, made here if ``preparation`` is None, and enough workers."""
        self._workers.start()
        with setup_on_cores(self._workers, job.computation.load):
            if preparation is None:
                preparation, _ = job.setup_task().solve()
            job.adopt(preparation)
        self._workers.grow(job.computation.load.processes if job.uses_all_workers else 1)

    def solve_locally(self, task: Task) -> TaskOutput:
        job = self._job_by_task_id[id(task)]
        return job.solve_locally(task, lambda drops: self._progress(self._drops_done + drops))

    def record(self, task: Task, record: Record) -> None:
        """Log an iteration that a cluster has sent, unless its task has been saved meanwhile."""
        job = self._job_by_task_id.get(id(task))
        if job:
            job.record(record)

    def save(self, task: Task, output: TaskOutput) -> None:
        job = self._job_by_task_id.pop(id(task))
        job.save(task, output, self._writer)
        self._count_done(job, len(task.span))

    def copy_repeats(self) -> None:
        """Give each repeated job the results of the first, once all tasks are saved."""
        for job in self._repeats:
            job.copy_from(self._first_by_key[job.key].store)
            self._count_done(job, job.store.drops)

    def _count_done(self, job: Job, drops: int) -> None:
        """Report so many more ``drops`` as done, and finish their job if it lacks no others."""
        self._drops_done += drops
        self._progress(self._drops_done)
        if not job.missing:
            self._writer.wait()
            self.summaries[job.store.folder] = job.finish()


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
