"""Working through jobs, here or on a cluster."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchfsim.config import Config
from torchfsim.errors import warn
from torchfsim.files.disk import PathLike
from torchfsim.runs.cluster import Cluster, open_cluster
from torchfsim.runs.job import Job

Progress = Callable[[float, int], None]  # drops done, and drops in all


def work_through(
    jobs: Iterable[Job], cluster: Cluster | None, progress: Callable[[float], None], pictures: bool
) -> dict[Path, dict[str, Any]]:
    """Finish each job, and return the summaries by folder. Only this process writes files."""
    summaries, done = {}, 0

    def advance(job: Job, drops: int) -> None:
        nonlocal done
        done += drops
        progress(done)
        if not job.missing:
            summaries[job.store.folder] = job.finish()

    def collect() -> None:
        assert cluster is not None
        (job, span), answer = cluster.next_result()
        job.keep(span, *answer, pictures)
        advance(job, len(span))

    with contextlib.ExitStack() as stack:
        for job in jobs:
            stack.callback(job.close)
            job.open()
            advance(job, job.store.drops - sum(map(len, job.missing)))
            for task in job.tasks():
                if cluster is None:
                    job.solve_here(task, pictures, lambda part: progress(done + part))
                    advance(job, len(task.span))
                    continue
                cluster.submit(task, (job, task.span))
                while cluster.full:
                    collect()
        while cluster and cluster.busy:
            collect()
    return summaries


def run(
    config: Config,
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Solve chunk by chunk into the folder ``out``, or resume there. Returns the summary.

    The summary is that of summary.json, with the run's ``folder`` added.
    """
    with open_cluster(workers, scheduler, config.run.device) as cluster:
        folder = None if out is None else Path(out).expanduser()
        job = Job(config, folder, cluster, least_chunks=cluster.slots if cluster else 1)
        report = progress or (lambda done, total: None)
        summaries = work_through([job], cluster, lambda done: report(done, job.store.drops), True)
    summary = summaries[job.store.folder]
    for message in summary["warnings"]:
        warn(message)
    return summary | {"folder": str(job.store.folder)}
