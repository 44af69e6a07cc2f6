"""One run from settings to summary: what is left to solve, and where results go."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from filelock import BaseFileLock

from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PARTIAL, lock_folder, read_json, write_text
from torchfsim.files.formats.checkpoints import load_network
from torchfsim.files.formats.config_files import flat_settings, to_toml
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels
from torchfsim.model.scenario.own_model import check_alike
from torchfsim.model.scenario.validation import median_snr_db
from torchfsim.plugins.registry import described
from torchfsim.runs.execution.cluster import Cluster
from torchfsim.runs.execution.sizing import Load, check_preparation, chunk_size, even_chunks
from torchfsim.runs.execution.task import Pieces, Task, TaskOutput, init_for
from torchfsim.runs.execution.writer import Writer
from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.reporting.board import CONVERGENCE, open_board
from torchfsim.runs.reporting.report import write_report
from torchfsim.runs.reporting.trace import Record
from torchfsim.runs.solving import check_method, check_source, given_channels, load_init
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.identity import (
    check_same_run,
    default_folder,
    file_digest,
    input_digests,
)
from torchfsim.runs.storage.own_code import code_digests
from torchfsim.runs.storage.store import (
    MANIFEST,
    PORTFOLIO,
    VERSION,
    Store,
    from_arrays,
    to_arrays,
)
from torchfsim.solvers.portfolio import Portfolio, Preparation
from torchfsim.solvers.preparation import find_portfolio, measure_effort, prepared
from torchfsim.solvers.solve import check_channels

log = logging.getLogger(__name__)
_SNR_DROPS, _SNR_GAINS = 1024, 2**21  # the most that are drawn for the median SNR


class Job:
    """A run in a folder. Creating a job checks the input and writes nothing."""

    def __init__(
        self,
        config: Config,
        folder: Path | None,
        cluster: Cluster | None = None,
        uses_all_workers: bool = False,
    ) -> None:
        # Paths become absolute, or the stored config.toml would read them from the run's folder.
        config = config.replace(flat_settings(config.model_dump(exclude_unset=True), Path.cwd()))
        layout_set(config, torch.device("cpu"), torch.float64)  # refuses ports that do not fit
        check_method(config)
        config, self._code = config.with_current_options(), code_digests(config)
        self._sample = check_source(config)
        self.channels = given_channels(config)
        if self.channels is not None:
            check_channels(config, self.channels)
        drops = default_drops(config) if self.channels is None else len(self.channels)
        self.init = load_init(config, drops)
        inputs = input_digests(config, self.init)
        check_preparation(config, None if self.channels is None else drops)
        self._requested_chunk, self.uses_all_workers, self._cluster = (
            config.run.chunk,
            uses_all_workers,
            cluster,
        )
        config = config.replace({"run.drops": drops})
        self._preparation: Preparation | None = None
        self._new_chunk = size = self._size(config, None)
        self.store = Store(
            folder or Path(),
            config.replace({"run.chunk": size}),
            inputs,
            unit=described(config.solver.objective)[1],
            code=self._code,
        )
        if folder is None:
            self.store = replace(self.store, folder=default_folder(self.store))
        self._pieces = Pieces()
        self._stored: Store | None = None
        self._resume_warning: str | None = None
        self._resume()
        self._lock: BaseFileLock | None = None
        self._totals: Aggregator | None = None
        self.missing: set[range] = set()

    def _size(self, config: Config, work: int | None) -> int:
        """Estimate the load at that ``work``, and return the chunk size for it."""
        config, drops = config.replace({"run.chunk": self._requested_chunk}), config.run.drops or 0
        if self._cluster is None:
            device = resolve_device(config.run.device)
            size, on_cpu = chunk_size(config, device, work), device.type == "cpu"
        else:
            size, on_cpu = self._cluster.chunk_size(config, work)
        if self._preparation is None:
            self.load: Load = Load.of(config, drops, on_cpu)
        else:
            self.load = self.load.revised(config, drops, work)
        slots = self._cluster.slots if self._cluster else self.load.processes
        self._fuse = self.load.fuses(config, slots)
        return self._requested_chunk or even_chunks(
            size, drops, slots if self.uses_all_workers else 1
        )

    def _snr_sample(self) -> Iterator[Channels]:
        """The given channels, or the first drawn ones a chunk at a time."""
        if self.channels is not None:
            yield self.channels
            return
        config = self.store.config
        rows = config.system.users * config.system.user_antennas + config.listeners
        room = max(_SNR_GAINS // (rows * (config.channel.waves + rows)), 1)
        count, size = min(self.store.drops, _SNR_DROPS, room), config.run.chunk or 1
        for first in range(0, count, size):
            yield draw_channels(config, min(size, count - first), first=first)

    def _describe(self) -> dict[str, Any]:
        config = self.store.config
        system, surface, snr = (
            config.system,
            config.surface,
            median_snr_db(config, self._snr_sample()),
        )
        channels = self.channels or self._sample
        has_surface = channels is None or channels.has_surface
        layers, atoms = (surface.layers, surface.atoms) if has_surface else (0, 0)
        stack = f"{layers} layer{'s' * (layers > 1)} × {atoms} atoms" if layers else "no surface"
        log.info(
            f"problem        K = {system.users} users, M = {system.antennas} antennas, {stack}, "
            f"median SNR {snr:.1f} dB"
        )
        sizes = {"users": system.users, "antennas": system.antennas, "layers": layers}
        return sizes | {"atoms": atoms, "median_snr_db": snr}

    def _resume(self) -> None:
        """If the folder holds this run, keep its chunks; if it holds another, refuse."""
        new = self.store
        if not (new.folder / MANIFEST).exists():
            return
        old = Store.open(new.folder)
        if new.config.solver.init == "learned":
            former = {"solver.init": file_digest(legacy.FORMER_NETWORK)}
            if former.items() <= old.inputs.items():
                self.init = load_network(new.config, legacy.FORMER_NETWORK)
                new = replace(new, inputs=new.inputs | former)
        of_code = check_same_run(old, new, self._code)
        own_frequencies = bool(self.channels is not None and self.channels.frequencies_hz)
        self._resume_warning = legacy.check_resumable(old, own_frequencies) or of_code
        # The same chunks give the same rounding, and so the results of an unbroken run.
        begun = any(old.path(span).exists() for span in old.spans())
        size = self._requested_chunk or (old.config.run.chunk if begun else self._new_chunk)
        self.store, self._stored = replace(old, config=new.config.replace({"run.chunk": size})), old

    def open(self) -> None:
        """Lock the folder and find the chunks that are missing or damaged."""
        self._lock = lock_folder(self.store.folder, MANIFEST, "run")
        self._resume()
        self._problem = self._describe()
        store, self._began = self.store, time.perf_counter()
        if not (store.folder / MANIFEST).exists():
            store.write_manifest()
        for leftover in store.folder.glob(f"**/.*{PARTIAL}"):
            leftover.unlink()
        self.missing = {span for span in store.spans() if not store.is_whole(span)}
        self._has_work = bool(self.missing)
        untouched = sum(map(len, self.missing)) == store.drops
        versions = () if untouched else store.solved_by
        self.store = replace(
            store, solved_by=tuple(dict.fromkeys(versions + (VERSION,) * self._has_work))
        )
        old = self._stored or store
        resized = self._has_work and old.config.run.chunk != store.config.run.chunk
        if resized or self.store.solved_by != store.solved_by:
            self.store.write_manifest()
        if resized or not (store.folder / "config.toml").exists():
            write_text(store.folder / "config.toml", to_toml(store.config))
        self.store.warn_of_versions()
        if self._resume_warning:
            warn(self._resume_warning)
        if damaged := sum(store.path(span).exists() for span in self.missing):
            warn(f"{store.folder}: solving {damaged} damaged chunk{'s' * (damaged > 1)} again")

    def _portfolio(self) -> Portfolio | None:
        """Searched once and stored, so that every chunk has the same, whenever it is solved."""
        portfolio = self.store.portfolio()
        if portfolio is None:
            portfolio = find_portfolio(self.store.config, self.channels, self.init)
            if self.store.config.solver.shared and len(self.missing) < len(
                list(self.store.spans())
            ):
                warn(
                    f"{self.store.folder / PORTFOLIO} was lost, so the shared design is fitted "
                    "again; on another machine it can differ from that of the finished chunks"
                )
            if portfolio is not None:
                self.store.write_portfolio(portfolio)
        return portfolio

    def prepare(self) -> None:
        """Find or read what all chunks share. A run that has none yet is cut for the work found."""
        store, spans = self.store, set(self.store.spans())
        untouched = self.missing == spans and not store.calibration
        if (
            untouched
            and len(spans) == 1
            and not self.uses_all_workers
            and store.portfolio() is None
        ):
            return  # In a sweep of short runs this is most of the work, so it is spread too.
        config, portfolio = store.config, self._portfolio()
        found = store.calibration or measure_effort(config, self.channels, self.init, portfolio)
        self._preparation = prepared(config, portfolio, found)
        size = self._size(config, self._preparation.work)
        if found != store.calibration:
            config = config.replace({"run.chunk": size} if untouched else {})
            self.store = replace(store, config=config, calibration=found)
            self.store.write_manifest()
            write_text(store.folder / "config.toml", to_toml(config))
            self.missing = set(self.store.spans()) if untouched else self.missing

    def tasks(self) -> Iterator[Task]:
        config, shared = self.store.config, self._preparation
        for span in sorted(self.missing, key=lambda span: span.start):
            channels = None
            if self.channels is not None:  # copies, or pickling would send the whole file each time
                channels = self.channels[span.start : span.stop].copy()
            init, first = init_for(self.init, span.start, span.stop), not span.start
            yield Task(config, span, channels, init, shared, self._fuse, first, self._pieces.size)

    def solve_locally(
        self, task: Task, pictures: bool, progress: Callable[[float], None]
    ) -> TaskOutput:
        """Solve a chunk in this process. The first one logs to TensorBoard as it goes."""
        if not task.traced:
            return task.solve()
        with open_board(self.store.folder, CONVERGENCE) as board:

            def on_record(record: Record) -> None:
                board.record(task.config, record, pictures)
                progress(record.share_done * len(task.span))

            return task.solve(on_record)

    def save(self, task: Task, output: TaskOutput, pictures: bool, writer: Writer) -> None:
        for message in output.warnings:
            warn(message)
        self._pieces.learn(output)
        if self._sample and output.channels:
            check_alike(task.config, output.channels, self._sample)
        if output.records:
            with open_board(self.store.folder, CONVERGENCE) as board:
                for record in output.records:
                    board.record(self.store.config, record, pictures)
        if output.device not in self.store.devices:
            self.store = replace(self.store, devices=(*self.store.devices, output.device))
            self.store.write_manifest()
        if made := output.preparation:
            if made.portfolio is not None:
                self.store.write_portfolio(made.portfolio)
            self.store = replace(self.store, calibration=made.calibration)
            self.store.write_manifest()
        # The copy to the host is made here. From the writer, it would wait behind the next chunk.
        store, span = self.store, task.span
        arrays = to_arrays(output.result, task.channels or output.channels)
        totals = self._totals = self._totals or Aggregator(store, self.missing)

        def write() -> None:
            store.write(span, arrays)
            totals.add(span, from_arrays(arrays, len(span)))

        writer.submit(write)
        self.missing.discard(span)

    def finish(self) -> dict[str, Any]:
        """Once all chunks are written."""
        seconds, summary = time.perf_counter() - self._began, self.store.folder / "summary.json"
        if not self._has_work:
            try:
                seconds = float(read_json(summary)["seconds"])
            except (OSError, InputError, KeyError, TypeError):
                seconds = float("nan")
        self._totals = self._totals or Aggregator(self.store, ())
        self._totals.finish()
        report = write_report(self.store, self._totals, seconds, self._problem)
        self.close()
        return report

    def close(self) -> None:
        if self._totals:
            self._totals.close()
        self.channels = self._totals = None
        if self._lock:
            self._lock.release()
