"""A run in a folder: finding what is left to solve, and saving the results.

The drops are solved and stored in chunks, and a chunk's span is the range of their indices. The
set-up is what all chunks share, such as a searched layout. A caller uses a job in this order:
``open``, ``setup_task`` and ``adopt`` if it ``needs_setup``, ``tasks``, ``save`` and ``finish``.

A ``Store`` is the run's manifest, run.json, with the methods that read and write its folder. The
folder keeps the set-up as a *portfolio*, the designs that all drops start from, and a
*calibration*, which has the *work*: the measured number that scales the search.
"""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import BaseFileLock

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PARTIAL, atomic, lock_folder, read_json, write_text
from torchfsim.files.formats.checkpoints import load_network
from torchfsim.files.formats.config_files import flat_settings, to_toml
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.own_model import check_alike
from torchfsim.plugins.registry import is_minimised, objective_label
from torchfsim.runs.computation import Computation
from torchfsim.runs.execution.cluster import Cluster
from torchfsim.runs.execution.sizing import check_preparation
from torchfsim.runs.execution.task import SetupTask, Task, TaskOutput
from torchfsim.runs.execution.writer import Writer
from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.reporting.live import LiveLog, copy_live_log
from torchfsim.runs.reporting.progress import RunningMean
from torchfsim.runs.reporting.report import SUMMARY, describe, write_report
from torchfsim.runs.reporting.timing import Timing, read_timing, write_timing
from torchfsim.runs.reporting.trace import Record
from torchfsim.runs.storage import identity, legacy
from torchfsim.runs.storage.shards import Shard
from torchfsim.runs.storage.store import (
    BLOCK_CURVES,
    MANIFEST,
    PORTFOLIO,
    VERSION,
    Store,
    from_arrays,
    to_arrays,
)
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.setup.preparation import needs_setup
from torchfsim.solvers.starts.state import Design

log = logging.getLogger(__name__)


class Job:
    """A run in a folder. Creating a job checks the input and writes nothing.

    With ``uses_all_workers``, the chunks are small enough to give every worker some. A sweep does
    not need that, since it has a job for each of its points.
    """

    def __init__(
        self,
        config: Config,
        folder: Path | None,
        cluster: Cluster | None,
        uses_all_workers: bool,
        channels: Channels | None = None,
        init: Design | Result | None = None,
        shard: Shard | None = None,
    ) -> None:
        if channels is not None and config.run.channels:
            raise InputError("channels and run.channels both give the drops; leave one out")
        # Paths become absolute, or the stored config.toml would read them from the run's folder.
        config = config.replace(flat_settings(config.model_dump(exclude_unset=True), Path.cwd()))
        self.computation = computation = Computation(config, channels, init, shard)
        if computation.channels is not None and channels is not None:
            computation.channels = computation.channels.to("cpu")  # any worker may get them
            computation.allow_drawn_setup()
        self._given_drops = computation.given_drops
        inputs = identity.input_digests(computation.config, computation.channels, computation.init)
        check_preparation(computation.config, self._given_drops)
        computation.config = computation.config.replace({"run.drops": len(computation.drops)})

        self.uses_all_workers = uses_all_workers
        self._cluster = cluster
        self._new_chunk = computation.size_chunks(cluster, uses_all_workers)
        self.store = self._new_store(inputs, folder, shard)
        # Two jobs with the same key compute the same, so one can copy from the other.
        self.key = identity.computation_key(self.store, computation.config.run.chunk)
        self.missing: set[range] = set()  # the spans of the chunks that are still to solve
        self._stored: Store | None = None  # the run as it was found in the folder
        self._timing = Timing()
        self._resume_warning: str | None = None
        self._lock: BaseFileLock | None = None
        self._totals: Aggregator | None = None
        self._resume()

    def _new_store(self, inputs: dict[str, str], folder: Path | None, shard: Shard | None) -> Store:
        """Return the run as it would be in an empty ``folder``, by default named after it."""
        computation = self.computation
        config = computation.config.replace({"run.chunk": self._new_chunk})
        _, unit = objective_label(config.solver.objective)
        store = Store(
            Path(), config, inputs, unit=unit, code=computation.code, first=computation.drops.start
        )
        if folder is None:
            folder = identity.default_folder(store)
            if shard:
                folder /= shard.folder_name
        minimise = is_minimised(config.solver.objective)
        return replace(store, folder=folder, shard=shard, minimise=minimise)

    def _resume(self) -> None:
        """Take over the folder's chunks if it holds this run, and refuse it if it holds another."""
        new = self.store
        computation = self.computation
        if not (new.folder / MANIFEST).exists():
            return
        self._stored = old = Store.open(new.folder)
        has_more_drops = new.drops > old.drops and not (new.shard or old.shard)
        if has_more_drops:
            old = self._with_more_drops(old)
        if new.config.solver.init == "learned":
            # A run that began with the network of an earlier release goes on with it.
            former = {"solver.init": identity.file_digest(legacy.FORMER_NETWORK)}
            if former.items() <= old.inputs.items():
                computation.init = load_network(new.config, legacy.FORMER_NETWORK)
                new = replace(new, inputs=new.inputs | former)
        code_warning = identity.check_same_run(old, new, computation.code)
        # A refined run is a copy whose poorest drops were solved again, so it takes no new drops.
        if old.refinement and not old.is_finished():
            raise InputError(
                f"{old.folder} is refined, and drops that are solved here would not be; solve them "
                f"in {old.refinement.source}, and then run: {old.refinement.command} --out NEW"
            )
        has_frequencies = bool(computation.channels and computation.channels.frequencies_hz)
        self._resume_warning = legacy.check_resumable(old, has_frequencies) or code_warning
        # The stored chunk size gives the same rounding, and so the results of an unbroken run.
        # It is dropped if drops are added, since the fewer drops may have kept it small.
        keeps_size = not has_more_drops and _has_a_chunk(old)
        size = computation.config.run.chunk
        if not size:
            size = old.config.run.chunk if keeps_size else self._new_chunk
        config = new.config.replace({"run.chunk": size})
        self.store = replace(old, config=config, minimise=new.minimise)

    def _with_more_drops(self, old: Store) -> Store:
        """Return the ``old`` run extended to this job's drops, of which it holds the first."""
        new = self.store
        computation = self.computation
        inputs = dict(old.inputs)
        if old.arguments_in_memory:
            # Longer arrays from Python count as the same if their first drops have the stored hash.
            of_first = identity.input_digests(new.config, *computation.inputs_of_first(old.drops))
            for key, digest in of_first.items():
                if digest == old.inputs.get(key):
                    inputs[key] = new.inputs[key]
        config = old.config.replace({"run.drops": new.drops})
        return replace(old, config=config, inputs=inputs, setup_drops=old.setup_drops or old.drops)

    def _update_manifest(self, **changes: Any) -> None:
        self.store = replace(self.store, **changes)
        self.store.write_manifest()

    def open(self) -> None:
        """Lock the folder and find the chunks that are missing or damaged."""
        self._lock = lock_folder(self.store.folder, MANIFEST, "run")
        self._resume()  # again, since the folder may have changed before it was locked
        store = self.store
        self._description = describe(
            store, self.computation.channels, self.computation.model_sample, self._given_drops
        )
        self._began = time.perf_counter()
        old = self._stored or store
        self._prepare_folder(old)
        self.missing = {span for span in store.spans() if not store.is_whole(span)}
        self._has_work = bool(self.missing)  # whether any drop is solved this time

        versions = self._versions()
        is_resized = self._has_work and old.config.run.chunk != store.config.run.chunk
        if is_resized or versions != store.solved_by:
            self._update_manifest(solved_by=versions)
        if is_resized or not (store.folder / "config.toml").exists():
            write_text(store.folder / "config.toml", to_toml(store.config))
        self._warn_of_stored_chunks()

    def _prepare_folder(self, old: Store) -> None:
        """Write a new manifest, and remove files that are out of date or were left half written."""
        store = self.store
        has_more_drops = store.drops > old.drops
        if has_more_drops:
            log.info(f"drops          raised from {old.drops} to {store.drops}")
            for name in (SUMMARY, "results.csv", "config.toml"):
                (store.folder / name).unlink(missing_ok=True)
        if has_more_drops or not (store.folder / MANIFEST).exists():
            store.write_manifest()
        for inner in (".", "chunks", "tensorboard"):  # not shards' folders, which may be in use
            for leftover in (store.folder / inner).glob(f".*{PARTIAL}"):
                leftover.unlink()

    def _versions(self) -> tuple[str, ...]:
        """Return the versions of torchfsim whose chunks the finished run will hold."""
        keeps_chunks = self.solved_drops > 0
        versions = list(self.store.solved_by) if keeps_chunks else []
        if self.missing:
            versions.append(VERSION)
        return tuple(dict.fromkeys(versions))

    def _warn_of_stored_chunks(self) -> None:
        self.store.warn_of_versions()
        if self._resume_warning:
            warn(self._resume_warning)
        damaged = [span for span in self.missing if self.store.path(span).exists()]
        if damaged:
            noun = "chunks" if len(damaged) > 1 else "chunk"
            warn(f"{self.store.folder}: solving {len(damaged)} damaged {noun} again")

    @property
    def solved_drops(self) -> int:
        """How many drops lie in chunks that are not missing."""
        return self.store.drops - sum(len(span) for span in self.missing)

    @property
    def is_new(self) -> bool:
        """Whether the folder has no chunk and no measured work yet."""
        return self.missing == set(self.store.spans()) and not self.store.calibration

    @property
    def needs_setup(self) -> bool:
        return bool(self.missing) and needs_setup(self.store.config)

    def setup_task(self) -> SetupTask:
        """Return the task that makes what all chunks share. It reuses what the folder holds."""
        store = self.store
        portfolio = store.portfolio()
        has_chunks = self.missing != set(store.spans())
        if portfolio is None and store.config.solver.shared and has_chunks:
            warn(
                f"{store.folder / PORTFOLIO} was lost, so the shared design is fitted "
                "again; on another machine it can differ from that of the finished chunks"
            )
        return self.computation.setup_task(Preparation(portfolio, store.calibration))

    def adopt(self, preparation: Preparation) -> None:
        """Store the set-up. A new run's chunks are resized, since the work sets a drop's memory."""
        store = self.store
        if preparation.portfolio is not None and store.portfolio() is None:
            store.write_portfolio(preparation.portfolio)
        self.computation.preparation = preparation
        self._timing += Timing(setup_seconds=preparation.seconds)
        size = self.computation.size_chunks(self._cluster, self.uses_all_workers)
        if preparation.calibration == store.calibration:
            return
        is_new = self.is_new
        config = store.config.replace({"run.chunk": size}) if is_new else store.config
        self._update_manifest(config=config, calibration=preparation.calibration)
        write_text(store.folder / "config.toml", to_toml(config))
        if is_new:
            self.missing = set(self.store.spans())

    def copy_from(self, twin: Store) -> None:
        """Take the results of a finished run that computes the same."""
        self._update_manifest(calibration=twin.calibration, devices=twin.devices)
        if portfolio := twin.portfolio():
            self.store.write_portfolio(portfolio)
        copy_live_log(twin.folder, self.store.folder)
        for source in map(twin.path, twin.spans()):
            target = self.store.folder / source.relative_to(twin.folder)
            target.parent.mkdir(exist_ok=True)
            with atomic(target) as scratch:
                shutil.copyfile(source, scratch)
        self.missing = set()
        self._timing = read_timing(twin.folder) or self._timing

    def tasks(self, pictures: bool) -> Iterator[Task]:
        """Return a task for each missing chunk. With ``pictures``, TensorBoard shows the atoms."""
        store = self.store
        spans = sorted(self.missing, key=lambda span: span.start)
        is_fresh = spans[0].start == store.indices.start
        self._log = LiveLog(store.folder, is_fresh, pictures)
        self._running = RunningMean(store, self._log)
        return self.computation.tasks(store.config, spans, trace=True)

    def record(self, record: Record) -> None:
        """Show an iteration of the first chunk in TensorBoard. Any thread may call it."""
        self._log.record(self.store.config, record)

    def solve_locally(self, task: Task, progress: Callable[[float], None]) -> TaskOutput:
        """Solve a chunk in this process. The first one logs to TensorBoard as it goes."""

        def on_record(record: Record) -> None:
            self.record(record)
            progress(record.share_done * len(task.span))

        return task.solve(on_record)

    def save(self, task: Task, output: TaskOutput, writer: Writer) -> None:
        """Record a task's output in the folder. The ``writer`` writes the chunk itself."""
        self.computation.receive(output)
        if self.computation.model_sample and output.channels:
            check_alike(task.config, output.channels, self.computation.model_sample)
        if task.traced:
            for record in output.records:
                self.record(record)
            self._log.keep_times()
        if output.device not in self.store.devices:
            self._update_manifest(devices=(*self.store.devices, output.device))
        store = self.store
        span = task.span
        # Copy from the GPU here. In the writer's thread, the copy would wait behind the next chunk.
        arrays = to_arrays(output.result, task.channels or output.channels)
        if output.block_curves is not None:
            arrays[BLOCK_CURVES] = output.block_curves.cpu().numpy()
        self._running.count_solved(len(span))
        if self._totals is None:
            self._totals = Aggregator(store, self.missing, running=self._running)
        totals = self._totals

        def write() -> None:
            store.write(span, arrays)
            totals.add(span, from_arrays(arrays, len(span)))

        writer.submit(write)
        self.missing.discard(span)
        self._timing += Timing(
            output.seconds, drops=len(span), setup_seconds=output.one_off_seconds
        )

    def finish(self) -> dict[str, Any]:
        """Write and return the summary, once all chunks are written."""
        seconds = time.perf_counter() - self._began
        if not self._has_work:
            try:
                seconds = float(read_json(self.store.folder / SUMMARY)["seconds"])
            except (OSError, InputError, KeyError, TypeError):
                seconds = float("nan")
        self._totals = self._totals or Aggregator(self.store, unsolved=())
        self._totals.finish()
        write_timing(self.store.folder, self._timing)
        report = write_report(self.store, self._totals, seconds, self._description)
        self.close()
        return report

    def close(self) -> None:
        if self._totals:
            self._totals.close()
        self._totals = None
        self.computation.channels = None  # frees their memory
        if self._lock:
            self._lock.release()


def _has_a_chunk(store: Store) -> bool:
    return any(store.path(span).exists() for span in store.spans())
