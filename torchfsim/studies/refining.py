"""The public ``refine``: choosing the poorest drops of a run or a sweep, and what came of them.

It copies each run, solves those drops again with far more *work* (the number that scales the search
of ``joint``), and reports how far the low quantiles moved. ``runs/refining.py`` does the solving
and the copying. A drop is one of a run's B channel draws. Its *row* is its position in the run,
counted from 0 whatever the run's first drop is. ``worst`` is the share of the drops to solve again.
"""

import contextlib
import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.caller import usual_modes
from torchfsim.devices import resolve_device
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, lock_folder, read_json, write_text
from torchfsim.runs.execution.cluster import Cluster, open_cluster
from torchfsim.runs.execution.compiling import compiling_for
from torchfsim.runs.execution.sizing import Load
from torchfsim.runs.execution.task import Task
from torchfsim.runs.refining import RefiningJob, check_refinable, is_searched
from torchfsim.runs.reporting.report import SUMMARY, Summary
from torchfsim.runs.runner import Progress
from torchfsim.runs.storage.own_code import own_changes_ignored
from torchfsim.runs.storage.refinement import MovedQuantile, Refinement
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import Store
from torchfsim.studies.sweeps.grid import SweepPoint
from torchfsim.studies.sweeps.quantities import (
    OBJECTIVE,
    checked_name,
    quantity,
    read_quantities,
    worst_value,
)
from torchfsim.studies.sweeps.sweep import Study, write_outputs
from torchfsim.studies.sweeps.sweep_folder import MANIFEST as SWEEP_MANIFEST
from torchfsim.studies.sweeps.sweep_folder import is_sweep, open_sweep, point_folder, stored_sweep
from torchfsim.studies.sweeps.tables import write_csv

_RANKINGS = (OBJECTIVE, "sum_rate", "min_user_rate", "power_dbm")  # and each single user's rate
_REPORTED_SHARES = (0.001, 0.01, 0.05, 0.1)  # the quantiles, as far as they were refined
_FALLBACK_SHARE = 0.2  # times the refined share is reported, if none of those lies within it


class Ranking:
    """A finished run's drops, from the poorest in a quantity. Failed drops are not among them.

    Attributes:
        values: [B], with the worst value for an outage.
        merit: [B], which rises as the value gets better.
        order: The rows of the drops in the run, the poorest first.
        objective: [B], NaN unless a drop succeeded.
    """

    def __init__(self, store: Store, by: str) -> None:
        quantities = read_quantities(store.folder)
        if by not in quantities:
            raise InputError(f"{store.folder} has no {by}: it needs {quantity(by).needs}")
        is_outage = quantities["outage"] == 1
        outage_value = worst_value(store, by)
        self.objective = quantities[OBJECTIVE]
        self.values = np.where(is_outage, outage_value, quantities[by])
        lower_is_better = outage_value > 0  # +∞, as for a power
        merit = -self.values if lower_is_better else self.values
        self.merit = np.where(is_outage, -np.inf, merit)
        ranked = np.count_nonzero(~np.isnan(self.merit))  # NaN is sorted last
        self.order = np.argsort(self.merit, kind="stable")[:ranked]

    def poorest(self, share: float) -> np.ndarray:
        """Return the rows of that ``share`` of the drops, the poorest first."""
        count = round(share * len(self.order), 9)  # so that 0.07 × 100 is not rounded up to 8
        return self.order[: math.ceil(count)]

    def value_at(self, row: int) -> float | None:
        value = float(self.values[row])
        return value if math.isfinite(value) else None


def _moved_quantiles(before: Ranking, after: Ranking, worst: float) -> tuple[MovedQuantile, ...]:
    """Return the quantiles within the refined share, and how many unrefined drops are as poor."""
    is_unrefined = np.ones(len(before.values), dtype=bool)
    is_unrefined[before.poorest(worst)] = False
    drops = len(before.order)
    shares = [share for share in _REPORTED_SHARES if share < worst and share * drops >= 1]
    moved = []
    for share in shares or [_FALLBACK_SHARE * worst]:
        row_before = before.poorest(share)[-1]
        row_after = after.poorest(share)[-1]
        is_in_tail = after.merit <= after.merit[row_after]
        unrefined = int(np.count_nonzero(is_unrefined & is_in_tail))
        values = (before.value_at(row_before), after.value_at(row_after))
        moved.append(MovedQuantile(share, *values, unrefined))
    return tuple(moved)


def _covered_share(ranking: Ranking, refined_rows: np.ndarray) -> float:
    """Return the largest share of the poorest drops that holds only refined ones."""
    is_refined = np.isin(ranking.order, refined_rows)
    if is_refined.all():
        return 1.0
    return float(is_refined.argmin() / len(is_refined))


def _finish(job: RefiningJob) -> Summary:
    """Compare the copy with its source, list its refined drops, and write its summary."""
    before = Ranking(job.source, job.record.by)
    after = Ranking(job.store, job.record.by)
    refined_rows = job.drops - job.source.indices.start
    is_improved = np.isfinite(after.objective) & (after.objective != before.objective)
    table = (
        {
            "drop": int(drop),
            "before": float(before.values[row]),
            "after": float(after.values[row]),
            "improved": bool(is_improved[row]),
        }
        for drop, row in zip(job.drops, refined_rows, strict=True)
    )
    write_csv(job.store.folder / "refined.csv", table)
    record = replace(
        job.record,
        improved=int(is_improved.sum()),
        covered_share=_covered_share(after, refined_rows),
        quantiles=_moved_quantiles(before, after, job.record.worst),
    )
    return job.finish(record)


def _job(source: Store, out: Path, request: Refinement, device: str | None) -> RefiningJob:
    check_refinable(source)
    rows = Ranking(source, request.by).poorest(request.worst)
    if not len(rows):
        raise InputError(f"every drop of {source.folder} failed, so there is nothing to refine")
    if not (source.folder / SUMMARY).is_file():
        raise InputError(f"{source.folder} lacks its summary; run {source.finishing_command}")
    drops = np.sort(rows) + source.indices.start
    return RefiningJob(source, out, drops, replace(request, drops=len(drops)), device)


def _solve(jobs: list[RefiningJob], cluster: Cluster | None, progress: Progress | None) -> None:
    """Solve the drops of all jobs on one set of workers, and save each task's results."""
    if cluster:
        _, on_cpu = cluster.chunk_size(jobs[0].config, None)
    else:
        on_cpu = resolve_device(jobs[0].config.run.device).type == "cpu"
    loads = [Load.of(job.config, len(job.drops), on_cpu, job.preparation.work) for job in jobs]
    load = sum(loads, Load())
    slots = cluster.slots if cluster else load.processes
    # Whether each job uses the compiled loops
    fuses = [each.fuses(job.config, slots) for job, each in zip(jobs, loads, strict=True)]
    job_by_task: dict[int, RefiningJob] = {}

    def tasks() -> Iterator[Task]:
        for job, fuse in zip(jobs, fuses, strict=True):
            for task in job.tasks(fuse):
                job_by_task[id(task)] = job
                yield task

    done = 0
    total = sum(len(job.drops) for job in jobs)
    pool = contextlib.nullcontext(cluster) if cluster else load.cores()
    to_compile = [jobs[0].config] if on_cpu and any(fuses) else []
    with compiling_for(to_compile), pool as workers:
        for task, output in workers.map(tasks(), Task.solve):
            job_by_task.pop(id(task)).save(task, output)
            done += len(output.result)
            if progress:
                progress(done, total)


def _checked_request(folder: Path, out: Path, worst: Any, by: str) -> Refinement:
    by = checked_name(str(by), "by")
    if by not in _RANKINGS and not by.startswith("user_rate_"):
        listed = ", ".join(_RANKINGS)
        raise InputError(f"by = '{by}' must be one of {listed}, or user_rate_0 and so on")
    is_number = isinstance(worst, Real) and not isinstance(worst, bool)
    if not (is_number and 0 < float(worst) <= 1):
        raise InputError(f"worst = {worst!r} must be a share of the drops, as 0.05 is for 5 %")
    if out.resolve() == folder.resolve():
        raise InputError(f"refine writes a copy, and keeps {folder}; choose another --out")
    # The work and the number of drops are filled in for each run.
    return Refinement(str(folder.absolute()), float(worst), by, work=0, drops=0)


def _sources(folder: Path, out: Path) -> dict[Path, Store]:
    """Return each finished run of a run or a sweep, by the folder of its copy."""
    if is_sweep(folder):
        stores = [Store.open(point.folder) for point in open_sweep(folder).data]
        sources = {point_folder(out, store.folder.name): store for store in stores}
    else:
        sources = {out: Store.open(folder)}
        sources[out].warn_of_versions()
    for store in sources.values():
        if store.shard:
            raise InputError(f"{folder} is a shard; the poorest drops are those of the merged run")
        if store.refinement:
            raise InputError(
                f"{folder} is refined already; refine its source, {store.refinement.source}, with "
                "a larger --worst"
            )
    if not any(is_searched(store.config) for store in sources.values()):
        raise InputError(f"refine needs a search of solver.method = joint, and {folder} has none")
    return sources


def _copy_unsearched(sources: dict[Path, Store]) -> dict[Path, Summary]:
    """Copy the points of a sweep that are not refined, and return their summaries."""
    others = {out: store for out, store in sources.items() if not is_searched(store.config)}
    for out, store in others.items():
        shutil.copytree(store.folder, out, dirs_exist_ok=True)
    if others:
        warn(f"{len(others)} points are no search of joint, so they are copied as they are")
    return {out: read_json(out / SUMMARY) for out in others}


def _copied_study(folder: Path, out: Path, sources: dict[Path, Store]) -> Study:
    """Return the sweep of ``folder`` as it will be in ``out``."""
    sweep, labels_by_folder = stored_sweep(folder)
    configs = [store.config for store in sources.values()]
    return Study(sweep, out, list(map(SweepPoint, labels_by_folder.values(), configs)))


@own_changes_ignored()
@usual_modes()
def refine(
    folder: PathLike,
    out: PathLike,
    worst: float = 0.05,
    by: str = "min_user_rate",
    *,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Any:
    """Copy a finished run or sweep of ``joint``, and solve its poorest drops with far more work.

    Each drop keeps the design with the better objective. The same call resumes.

    Args:
        folder: The run or the sweep, which stays as it is.
        out: The folder of the copy.
        worst: The share of the drops to solve again, at each point of a sweep.
        by: What they are poorest in: ``min_user_rate``, ``objective``, ``sum_rate``,
            ``power_dbm``, or ``user_rate_0`` and so on. Outages come first.
        device: In place of the run's own ``run.device``.
        workers: As for ``run``.
        scheduler: As for ``run``.
        progress: As for ``run``, with the drops that are solved again.

    Returns:
        What ``run`` or ``sweep`` returns. A run's summary says under ``refined`` how far the low
        quantiles moved.

    Example:
        ``refine("runs/mine", "runs/refined")["refined"]["quantiles"]``
    """
    folder = Path(folder).expanduser()
    out = Path(out).expanduser()
    request = _checked_request(folder, out, worst, by)
    sources = _sources(folder, out)
    searched = {copy: store for copy, store in sources.items() if is_searched(store.config)}
    jobs = [_job(store, copy, request, device) for copy, store in searched.items()]
    study = None
    if is_sweep(folder):
        study = _copied_study(folder, out, sources)
        manifest = study.manifest()

    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(open_cluster(workers, scheduler, jobs[0].config.run.device))
        if study:
            stack.callback(lock_folder(out, SWEEP_MANIFEST, "sweep").release)
            write_text(out / SWEEP_MANIFEST, manifest)
        else:
            stack.callback(lock_folder(out, RUN_MANIFEST, "run").release)
        summaries = _copy_unsearched(sources)
        _solve(jobs, cluster, progress)
        summaries |= {job.store.folder: _finish(job) for job in jobs}
        if study:
            _, rows = write_outputs(study, summaries)
            return rows
    for message in summaries[out]["warnings"]:
        warn(message)
    return summaries[out] | {"folder": str(out)}
