"""Running sweeps. Each point is an ordinary run, so a sweep resumes as runs do.

A point is one combination of the settings that are swept. Its set-up, such as a layout search, is
what all its drops (channel draws) share. The set-ups of all points are made first, and then the
drops are solved. A shard is one part of every point's drops, solved into a folder of its own. The
manifest, sweep.json, lists the points and what the figure shows.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, lock_folder, write_text
from torchfsim.files.formats.config_files import flat_settings
from torchfsim.model.scenario.drops import default_drops
from torchfsim.runs.execution.cluster import Cluster, open_cluster
from torchfsim.runs.execution.compiling import compiling_for
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.sizing import Load
from torchfsim.runs.job import Job
from torchfsim.runs.preparing import prepare_jobs
from torchfsim.runs.reporting.report import SUMMARY
from torchfsim.runs.reporting.tails import check_enough_drops
from torchfsim.runs.runner import Progress, run_jobs
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.own_code import own_changes_ignored
from torchfsim.runs.storage.shards import Shard, check_same_shard
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.method import method_for
from torchfsim.solvers.result import passivity_warning
from torchfsim.solvers.setup import layouts
from torchfsim.solvers.setup.preparation import needs_setup
from torchfsim.studies.plots.latex import latex_table
from torchfsim.studies.sweeps.grid import Sweep, SweepPoint, at_point
from torchfsim.studies.sweeps.point_results import PointResult
from torchfsim.studies.sweeps.search_warnings import gap_warning
from torchfsim.studies.sweeps.shown import shown_in_table, shown_points, shown_rows
from torchfsim.studies.sweeps.sweep_file import read_sweep
from torchfsim.studies.sweeps.sweep_folder import (
    MANIFEST,
    manifest_text,
    point_folder,
    read_manifest,
)
from torchfsim.studies.sweeps.tables import write_csv, write_tables

_POINTS_AHEAD = 24  # tasks queued for the workers, so that a slow point leaves none of them idle


@dataclass(frozen=True)
class Study:
    """A sweep and its folder. A shard stores the ``command`` that solves any of the shards."""

    sweep: Sweep
    folder: Path
    points: list[SweepPoint]
    shard: Shard | None = None
    command: tuple[str, ...] = ()

    def point_folder(self, point: SweepPoint) -> Path:
        return point_folder(self.folder, point.name)

    def job(self, point: SweepPoint, cluster: Cluster | None) -> Job:
        try:
            folder = self.point_folder(point)
            return Job(point.config, folder, cluster, uses_all_workers=False, shard=self.shard)
        except InputError as error:
            raise at_point(point.labels, error) from None

    def manifest(self) -> str:
        """Return the new manifest. The grid may have grown since the last one, but not shrunk."""
        names = {point.name: point.labels for point in self.points}
        if (self.folder / MANIFEST).exists():
            stored = read_manifest(self.folder)
            check_same_shard(self.folder, Shard.checked(stored.get("shard")), self.shard)
            for name in stored.get("points", {}).keys() - names.keys():
                raise InputError(
                    f"{self.folder} holds another sweep, with the point {name}; "
                    "choose another --out"
                )
        extras = {"shard": self.shard, "command": self.command} if self.shard else {}
        return manifest_text(self.sweep, names, extras)


def _warn_of_points(study: Study, summaries: Mapping[Path, dict[str, Any]]) -> None:
    """Repeat each point's warnings, but merge those about passivity into one."""
    gains = []
    for folder in map(study.point_folder, study.points):
        gain = summaries[folder]["largest_layer_gain"]
        for message in summaries[folder]["warnings"]:
            if message == passivity_warning(gain):
                gains.append(gain)
            else:
                warn(f"{folder}: {message}")
    configs = [point.config for point in study.points]
    # ``joint`` measures its search gap, what a far longer search would add, unless the user has
    # fixed the length of its search with solver.work.
    searched = [config for config in configs if method_for(config).measures_work]
    unmeasured = [config for config in searched if config.solver.work]
    if unmeasured:
        count = len(unmeasured)
        warn(f"{study.folder}: {count} points set solver.work, so they have no search gap")
    if gains:
        warn(
            f"{study.folder}: at {len(gains)} of {len(study.points)} points, ringed in the figure, "
            f"the model is not passive: a layer has a gain of up to {max(gains):.2f}, so it "
            "creates energy and the rates are optimistic"
        )


def check_outputs(study: Study, drops: int) -> None:
    """Refuse a figure that could not be drawn from that many ``drops`` a point."""
    from torchfsim.studies.plots.figures import check_figure

    check_figure(study.sweep)
    if study.sweep.quantile is not None:
        check_enough_drops(study.sweep.quantile, drops)


def write_outputs(
    study: Study, summaries: Mapping[Path, dict[str, Any]]
) -> tuple[list[PointResult], list[dict[str, Any]]]:
    """Write a finished sweep's tables and its figure. Returns its points and summary rows."""
    from torchfsim.studies.plots.figures import sweep_figure
    from torchfsim.studies.plots.style import both_formats, save

    plan = study.sweep
    folder = study.folder
    data = [PointResult.read(point, study.point_folder(point)) for point in study.points]
    rows = write_tables(plan, data, folder)
    _warn_of_points(study, summaries)
    if study.shard:  # Its drops may be too few for the figure, which the merge draws.
        return data, rows
    if message := gap_warning(plan, data):
        warn(f"{folder}: {message}")
    shown = shown_in_table(plan, data)
    write_csv(folder / "table.csv", shown_rows(plan, shown))
    write_text(folder / "table.tex", latex_table(plan, shown))
    save(sweep_figure(plan, shown_points(plan, data)), both_formats(folder / "figure"))
    return data, rows


def solving_order(configs: list[Config], seconds: list[float]) -> list[int]:
    """Return the points' indices, the longest first, so that no core ends long after the others.

    Several points may need the same layout search. The first point of each search comes before all
    other points, which reuse its result. Otherwise several cores would make the search at once.
    """
    first_of_search: dict[Config, int] = {}
    for index, config in enumerate(configs):
        searches = needs_setup(config) and layouts.applies(config, config.solver.order)
        if searches and not config.run.channels:
            first_of_search.setdefault(layouts.searched_scenario(config), index)
    longest_first = sorted(range(len(configs)), key=lambda index: -seconds[index])
    searching = set(first_of_search.values())
    return sorted(longest_first, key=lambda index: index not in searching)  # a stable sort


@dataclass
class _Survey:
    """What the checked jobs of all points will cost."""

    stores: list[Store] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # of each point, with its set-up
    solving: Load = field(default_factory=Load)
    setups: Load = field(default_factory=Load)
    fused: list[Config] = field(default_factory=list)  # the points that use compiled loops

    def add(self, job: Job) -> None:
        solving = job.computation.load
        setup = Load.of_setup(job.store.config, solving.on_cpu)
        self.stores.append(job.store)
        self.seconds.append(setup.seconds + solving.seconds)
        self.solving += solving
        self.setups += setup
        self.fused += job.computation.fused


def _start_workers(workers: Cluster | Cores, stores: list[Store]) -> None:
    """Let the workers load PyTorch while this process loads Matplotlib, if anything is unsolved."""
    reads_channels = any(store.config.run.channels for store in stores)
    if isinstance(workers, Cores) and not reads_channels:  # Queued channels would fill memory.
        workers.least_queue = _POINTS_AHEAD
    if not all((store.folder / SUMMARY).exists() for store in stores):
        workers.start()


@own_changes_ignored()
def run_studies(
    studies: list[Study],
    cluster: Cluster | None,
    progress: Progress | None,
    when_checked: Callable[[], None] | None = None,
) -> list[tuple[list[PointResult], list[dict[str, Any]]]]:
    """Check every point of every study, and only then solve them. Returns data and summary rows."""

    points = [(study, point) for study in studies for point in study.points]
    manifests = [study.manifest() for study in studies]

    def all_jobs() -> Iterator[Job]:
        """Make each job anew, since all of them together could hold too many channels."""
        return (study.job(point, cluster) for study, point in points)

    survey = _Survey()
    for job in all_jobs():
        survey.add(job)
    stores = survey.stores
    legacy.check_comparable(stores)
    order = solving_order([store.config for store in stores], survey.seconds)
    points = [points[index] for index in order]
    total = sum(store.drops for store in stores)

    def report(done: float) -> None:
        if progress:
            progress(done, total)

    with contextlib.ExitStack() as stack, contextlib.ExitStack() as preparing:
        stack.enter_context(compiling_for(survey.fused))
        workers: Cluster | Cores
        if cluster:
            workers = cluster
        elif survey.solving.on_cpu:
            workers = stack.enter_context((survey.solving + survey.setups).cores())
        else:  # One process solves on a GPU, so the cores are held only for the set-ups.
            workers = preparing.enter_context(survey.setups.cores())
        _start_workers(workers, stores)

        fewest_drops = min(default_drops(store.config) for store in stores)
        for study in studies:
            check_outputs(study, fewest_drops)
        if when_checked:
            when_checked()
        for study, manifest in zip(studies, manifests, strict=True):
            stack.callback(lock_folder(study.folder, MANIFEST, "sweep").release)
            write_text(study.folder / MANIFEST, manifest)

        preparations = prepare_jobs(all_jobs(), workers) if survey.setups.seconds else {}
        if not (cluster or survey.solving.on_cpu):
            preparing.close()
            workers = stack.enter_context(survey.solving.cores())
        summaries = run_jobs(all_jobs(), workers, report, pictures=False, preparations=preparations)
        return [write_outputs(study, summaries) for study in studies]


def _command(path: PathLike, overrides: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the words of the command that runs this sweep, from any folder."""
    words = ["torchfsim", "sweep", str(Path(path).expanduser().absolute())]
    for key, value in flat_settings(overrides, Path.cwd()).items():
        for each in value if isinstance(value, list | tuple) else [value]:
            words += [f"--{key}", str(each)]
    return tuple(words)


@usual_modes()
def sweep(
    path: PathLike,
    out: PathLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    shard: tuple[int, int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Run or resume a sweep, and write its tables and its figure.

    Args:
        path: The sweep file; see docs/sweeps.md.
        out: The folder for its results.
        overrides: Dotted settings that win over the file, such as ``{"run.drops": 8}``.
        shard: As for ``run``. It solves that part of the drops at every point.
        workers: As for ``run``.
        scheduler: As for ``run``.
        progress: As for ``run``.

    Returns:
        The rows of summary.csv, one for each point.
    """
    plan = read_sweep(path).overridden(overrides or {})
    study = Study(plan, Path(out).expanduser(), plan.points())
    if part := Shard.checked(shard):
        folder = part.folder_in(study.folder, MANIFEST)
        study = replace(study, folder=folder, shard=part, command=_command(path, overrides or {}))
    with open_cluster(workers, scheduler, study.points[0].config.run.device) as cluster:
        ((_, rows),) = run_studies([study], cluster, progress)
        return rows
