"""Making the set-ups of a sweep's jobs on all workers, before any drop is solved.

A job is one run in its folder. Its set-up is what all its drops share, such as a searched layout.
Jobs with the same key compute the same, so only the first of them makes a set-up.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

from torchfsim.errors import warn
from torchfsim.runs.execution.cluster import Cluster
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.setup_cores import setup_on_cores
from torchfsim.runs.execution.task import SetupTask
from torchfsim.runs.job import Job
from torchfsim.solvers.setup import together
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.stopwatch import Stopwatch

_LARGEST_GROUP = 96  # jobs; each holds its lock file open, and open files are limited


def prepare_jobs(jobs: Iterable[Job], workers: Cluster | Cores) -> dict[str, Preparation]:
    """Make and store the set-up of each unfinished job. Returns them by the jobs' keys."""
    with contextlib.ExitStack() as open_jobs:
        setups = _Setups(iter(jobs), workers, open_jobs)
        setups.make_single_ones()
        while setups.group:
            setups.make_group()
            setups.make_single_ones()
    return setups.by_key


class _Setups:
    """Goes through the jobs once. A set-up is either a task for one worker, or joins a ``group``.

    A group's set-ups share their searches, which is faster than making each alone.
    """

    def __init__(
        self, jobs: Iterator[Job], workers: Cluster | Cores, open_jobs: contextlib.ExitStack
    ) -> None:
        self.by_key: dict[str, Preparation] = {}
        self.group: list[SetupTask] = []
        self._jobs = jobs
        self._workers = workers
        self._open_jobs = open_jobs  # closes them after an error
        self._keys_seen: set[str] = set()
        self._job_by_task_id: dict[int, Job] = {}

    def make_single_ones(self) -> None:
        """Make each set-up that cannot join the group, until the jobs end or the group is full."""
        outputs = self._workers.map(self._single_tasks(), SetupTask.solve)
        for task, (preparation, warnings) in outputs:
            for message in warnings:
                warn(message)
            self._store(task, preparation)

    def _single_tasks(self) -> Iterator[SetupTask]:
        for job in self._jobs:
            self._open_jobs.callback(job.close)
            job.open()
            is_repeat = job.key in self._keys_seen
            self._keys_seen.add(job.key)
            if is_repeat or not job.needs_setup:
                job.close()
                continue
            task = job.setup_task()
            self._job_by_task_id[id(task)] = job
            if isinstance(self._workers, Cores) and together.can_join(task.inputs):
                self.group.append(task)
            else:
                yield task
            if len(self.group) == _LARGEST_GROUP:
                return

    def make_group(self) -> None:
        """Make the group's set-ups, and empty it. The set-ups share the time equally."""
        first_job = self._job_by_task_id[id(self.group[0])]
        preparations = []
        with setup_on_cores(self._workers, first_job.computation.load):
            stopwatch = Stopwatch()
            for inputs in together.with_searches_done([task.inputs for task in self.group]):
                preparation, _ = SetupTask(inputs.config, inputs).solve()
                preparations.append(preparation)
            seconds = stopwatch.seconds / len(self.group)
        for task, preparation in zip(self.group, preparations, strict=True):
            self._store(task, replace(preparation, seconds=seconds))
        self.group = []

    def _store(self, task: SetupTask, preparation: Preparation) -> None:
        job = self._job_by_task_id.pop(id(task))
        job.adopt(preparation)
        job.close()
        self.by_key[job.key] = preparation
