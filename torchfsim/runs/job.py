"""One run from settings to summary: what is left to solve, and where results go."""

import hashlib
import logging
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from torchfsim.config import SETTINGS, Config, dotted
from torchfsim.errors import InputError, warn
from torchfsim.files.checkpoints import SHIPPED
from torchfsim.files.config_files import differences, flat_settings, to_toml
from torchfsim.files.disk import PARTIAL, lock_folder, read_json, to_json, write_text
from torchfsim.files.workspace import Paths, as_paths
from torchfsim.model.channels import Channels
from torchfsim.model.drops import default_drops, draw_channels
from torchfsim.model.mobility import Mobility
from torchfsim.model.validation import median_snr_db
from torchfsim.runs.board import CONVERGENCE, open_board
from torchfsim.runs.cluster import Cluster
from torchfsim.runs.devices import chunk_size, resolve_device
from torchfsim.runs.report import write_report
from torchfsim.runs.solving import given_channels, init_for, load_init, solve_halving
from torchfsim.runs.store import MANIFEST, PORTFOLIO, VERSION, Arrays, Store, to_arrays
from torchfsim.runs.trace import Record, Tracer
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.preparation import prepare
from torchfsim.solvers.solve import check_channels
from torchfsim.solvers.starts import Init

log = logging.getLogger(__name__)
_SNR_DROPS = 1024  # drawn for the median SNR
# These say where and how a run is computed, not what it computes. Files count by their content.
_INCIDENTAL = ("run.chunk", "run.device", "run.channels", "solver.init")
# Settings that the first release lacked. At their defaults, they leave a folder's name as it was.
_ADDED = ("solver.shared",)
_UNNAMED, _NAME_LENGTH = ("solver.method", "run.drops", "run.map", "run.drop_axis"), 60


@dataclass(frozen=True)
class Task:
    """All that is needed to solve one chunk, on any machine."""

    config: Config
    span: range
    channels: Channels | None  # None if they are to be drawn
    init: Init
    portfolio: Portfolio | None

    def solve(self, live: Callable[[Record], None] | None = None) -> tuple[Arrays, list[Record]]:
        """The chunk's arrays, and its records unless they went to ``live``."""
        device, span = resolve_device(self.config.run.device), self.span
        if self.channels is None:
            channels = draw_channels(self.config, len(span), first=span.start, device=device)
        else:
            channels = self.channels.to(device)
        records: list[Record] = []
        tracer = Tracer(live or records.append, channels.finite()) if span.start == 0 else None
        return to_arrays(
            solve_halving(self.config, channels, self.init, self.portfolio, tracer), self.channels
        ), records


def _digest(paths: Paths) -> str:
    digests = []
    for path in as_paths(paths):
        with path.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return (
        digests[0] if len(digests) == 1 else hashlib.sha256(" ".join(digests).encode()).hexdigest()
    )


def _identity(store: Store) -> dict[str, Any]:
    settings = dotted(store.config.model_dump())
    inputs = {f"the content of {key}": value[:16] for key, value in store.inputs.items()}
    left_out = (*_INCIDENTAL, *(key for key in _ADDED if settings[key] == SETTINGS[key].default))
    return {key: value for key, value in settings.items() if key not in left_out} | inputs


def _default_folder(store: Store) -> Path:
    """Named after the settings: the same command resumes, and TensorBoard tells runs apart."""
    identity, method = _identity(store), store.config.solver.method
    code = hashlib.sha256(to_json(identity).encode()).hexdigest()[:8]
    short = Path("runs", f"{method}-{code}")  # as the first release named it
    changed = [
        f"{key.partition('.')[2]}={f'{value:g}' if isinstance(value, float) else value}"
        for key, value in identity.items()
        if key in SETTINGS and key not in _UNNAMED and value != SETTINGS[key].default
    ]
    words = re.sub(r"[^\w=.-]", "_", "-".join([method, *changed]), flags=re.ASCII)[:_NAME_LENGTH]
    return short if short.exists() else short.with_name(f"{words}-{code}")


class Job:
    """Making one checks all the input and writes nothing."""

    def __init__(
        self,
        config: Config,
        folder: Path | None,
        cluster: Cluster | None = None,
        least_chunks: int = 1,
    ) -> None:
        # Paths become absolute, or the stored config.toml would read them from the run's folder.
        config = config.replace(flat_settings(config.model_dump(exclude_unset=True), Path.cwd()))
        Mobility(config, torch.device("cpu"), torch.float64)  # refuses ports that do not fit
        self.channels = given_channels(config)
        if self.channels is not None:
            check_channels(config, self.channels)
        drops = default_drops(config) if self.channels is None else len(self.channels)
        self.init = load_init(config, drops)
        inputs = {"run.channels": _digest(config.run.channels)} if config.run.channels else {}
        if self.init is not None:
            inputs["solver.init"] = _digest(
                SHIPPED if config.solver.init == "learned" else config.solver.init
            )

        self._asked_chunk = config.run.chunk
        config = config.replace({"run.drops": drops})
        if cluster is None:
            size = chunk_size(config, resolve_device(config.run.device))
        else:
            size = cluster.chunk_size(config)
        size = config.run.chunk or min(size, -(-drops // least_chunks))
        self.store = Store(folder or Path(), config.replace({"run.chunk": size}), inputs)
        if folder is None:
            self.store = replace(self.store, folder=_default_folder(self.store))
        self._adopt()
        self._lock: FileLock | None = None
        self.missing: set[range] = set()

    def _describe(self) -> dict[str, Any]:
        config = self.store.config
        channels = self.channels or draw_channels(config, min(self.store.drops, _SNR_DROPS))
        system, surface, snr = config.system, config.surface, median_snr_db(config, channels)
        layers, atoms = (surface.layers, surface.atoms) if channels.has_surface else (0, 0)
        stack = f"{layers} layer{'s' * (layers > 1)} × {atoms} atoms" if layers else "no surface"
        log.info(
            f"problem        K = {system.users} users, M = {system.antennas} antennas, {stack}, "
            f"median SNR {snr:.1f} dB"
        )
        sizes = {"users": system.users, "antennas": system.antennas, "layers": layers}
        return sizes | {"atoms": atoms, "median_snr_db": snr}

    def _adopt(self) -> None:
        """If the folder holds this run, keep its chunks; if it holds another, refuse."""
        new = self.store
        if not (new.folder / MANIFEST).exists():
            return
        old = Store.open(new.folder)
        if changed := differences(_identity(old), _identity(new)):
            raise InputError(f"{new.folder} holds another run ({changed}); choose another --out")
        if self._asked_chunk not in (None, old.config.run.chunk):
            warn(
                f"{new.folder} keeps its chunks of {old.config.run.chunk} drops, "
                "so that its results stay the same"
            )
        config = new.config.replace({"run.chunk": old.config.run.chunk})
        self.store = replace(new, config=config, solved_by=old.solved_by)

    def open(self) -> None:
        """Lock the folder and find the chunks that are missing or damaged."""
        self._lock = lock_folder(self.store.folder, MANIFEST, "run")
        self._adopt()
        self._problem = self._describe()
        store, self._began = self.store, time.perf_counter()
        if not (store.folder / MANIFEST).exists():
            store.write_manifest()
        if not (store.folder / "config.toml").exists():
            write_text(store.folder / "config.toml", to_toml(store.config))
        for leftover in store.folder.glob(f"**/.*{PARTIAL}"):
            leftover.unlink()
        self.missing = {span for span in store.spans() if not store.is_whole(span)}
        self._fresh = bool(self.missing)
        untouched = sum(map(len, self.missing)) == store.drops
        versions = () if untouched else store.solved_by
        self.store = replace(
            store, solved_by=tuple(dict.fromkeys(versions + (VERSION,) * self._fresh))
        )
        if self.store.solved_by != store.solved_by:
            self.store.write_manifest()
        self.store.warn_of_versions()
        if damaged := sum(store.path(span).exists() for span in self.missing):
            warn(f"{store.folder}: solving {damaged} damaged chunk{'s' * (damaged > 1)} again")

    def _portfolio(self) -> Portfolio | None:
        """Searched once and stored, so that every chunk has the same, whenever it is solved."""
        portfolio = self.store.portfolio()
        if portfolio is None:
            portfolio = prepare(self.store.config, self.channels, self.init)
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

    def tasks(self) -> Iterator[Task]:
        portfolio = self._portfolio() if self.missing else None
        for span in sorted(self.missing, key=lambda span: span.start):
            channels = None
            if self.channels is not None:  # copies, or pickling would send the whole file each time
                channels = self.channels[span.start : span.stop].copy()
            init = init_for(self.init, span.start, span.stop)
            yield Task(self.store.config, span, channels, init, portfolio)

    def solve_here(self, task: Task, pictures: bool, progress: Callable[[float], None]) -> None:
        """Solve a chunk in this process. The first one logs to TensorBoard as it goes."""
        if task.span.start:
            self.keep(task.span, *task.solve(), pictures)
            return
        with open_board(self.store.folder, CONVERGENCE) as board:

            def live(record: Record) -> None:
                board.record(task.config, record, pictures)
                progress(record.share_done * len(task.span))

            arrays, _ = task.solve(live)
        self.keep(task.span, arrays, [], pictures)

    def keep(self, span: range, arrays: Arrays, records: list[Record], pictures: bool) -> None:
        if records:
            with open_board(self.store.folder, CONVERGENCE) as board:
                for record in records:
                    board.record(self.store.config, record, pictures)
        self.store.write(span, arrays)
        self.missing.discard(span)

    def finish(self) -> dict[str, Any]:
        seconds, summary = time.perf_counter() - self._began, self.store.folder / "summary.json"
        if not self._fresh:
            try:
                seconds = float(read_json(summary)["seconds"])
            except (OSError, InputError, KeyError, TypeError):
                seconds = float("nan")
        report = write_report(self.store, seconds, self._problem)
        self.close()
        return report

    def close(self) -> None:
        self.channels = None
        if self._lock:
            self._lock.release()
