"""Copying a run of ``joint``, with some of its drops solved again by a far longer search.

``joint`` is the method that searches positions, phases and precoder together, and the *work* is the
one number that scales its search. A drop keeps whichever design is better. ``studies/refining.py``
chooses the drops. A ``Store`` is a run's folder. It holds the drops in files called *chunks*: a
chunk's *span* is the range of its drops' indices, and *rows* count from the chunk's first drop.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import read_json, write_text
from torchfsim.files.formats.config_files import to_toml
from torchfsim.model.knowledge.known import is_estimated
from torchfsim.records import broadcast, pick
from torchfsim.runs import inputs
from torchfsim.runs.execution.task import Task, TaskOutput, init_for
from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.reporting.live import LiveLog, copy_live_log
from torchfsim.runs.reporting.progress import RunningMean
from torchfsim.runs.reporting.report import SUMMARY, Summary, stored_description, write_report
from torchfsim.runs.reporting.timing import Timing, read_timing, write_timing
from torchfsim.runs.storage import identity, legacy
from torchfsim.runs.storage.own_code import code_digests
from torchfsim.runs.storage.refinement import Refinement
from torchfsim.runs.storage.store import MANIFEST, PORTFOLIO, Store, to_arrays
from torchfsim.solvers.method import method_for
from torchfsim.solvers.methods.joint.plan import least_work
from torchfsim.solvers.request import Request
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.starts.state import Init

# The factor on the work, as from solver.effort = normal to thorough. On a twentieth of the drops,
# that costs less than the run did.
_MORE_WORK = 16
_MOST_WORK = 4096  # the limit of solver.work


def is_searched(config: Config) -> bool:
    """Return whether more work could improve the run: ``joint`` solved it, with some steps."""
    return method_for(config).measures_work and config.solver.iterations != 0


def check_refinable(store: Store) -> None:
    """Refuse a searched run whose drops cannot be solved again, or should not be."""
    config = store.config
    folder = store.folder
    if is_estimated(config) or config.surface.phase_error_deg or config.surface.position_error_m:
        raise InputError(
            f"{folder} has pilots, an estimation error or hardware errors. Choosing drops and "
            "designs by their true rates, which the base station does not know, would flatter it; "
            "solve all drops with --solver.effort thorough"
        )
    if "init" in store.arguments_in_memory:
        raise InputError(
            f"{folder} was given its init in Python, which it does not store; to refine a run, "
            "give its start as a file in solver.init"
        )
    if legacy.has_isotropic_dipoles(store):
        raise InputError(f"{folder} predates a correction of the dipoles; solve into a new folder")
    if config.solver.shared and store.portfolio() is None:
        raise InputError(f"{folder / PORTFOLIO} is lost, and with it the shared design")


def _stored_start(store: Store) -> Init:
    """Load the run's start again. Refuse if its file, or any code of the user's, has changed."""
    config = store.config
    inputs.check_method(config)
    code = code_digests(config)
    init = inputs.load_init(config, store.channels(next(store.spans())))
    start = identity.input_digests(config.replace({"run.channels": None}), channels=None, init=init)
    if not start.items() <= store.inputs.items():
        raise InputError(
            f"{config.solver.init} has changed since it was the start of {store.folder}"
        )
    if warning := identity.check_same_run(store, replace(store, code=code), code):
        warn(warning)
    return init


def _longer_search(store: Store, init: Init) -> Preparation:
    """Return the run's set-up with far more work, and at least that of a thorough search."""
    config = store.config
    calibration = store.calibration
    request = replace(Request.of(config, has_start=init is not None), portfolio=store.portfolio())
    atoms_may_move = config.surface.mobility != "fixed"
    former_work = calibration.work if calibration else least_work(request, atoms_may_move)
    thorough = config.solver.model_copy(update={"effort": "thorough"})
    thorough_work = least_work(replace(request, settings=thorough, work=None), atoms_may_move)
    work = min(max(_MORE_WORK * former_work, thorough_work), _MOST_WORK)
    # Far moves try distant places for atoms. They are made if the run measured that they pay.
    far_moves = bool(calibration and calibration.far_moves)
    return Preparation(request.portfolio, work=work, far_moves=far_moves)


def with_better_designs(old: Result, rows: Tensor, new: Result, lower_is_better: bool) -> Result:
    """Return ``old``, with drop ``rows[i]`` replaced by design i of ``new`` if that is better."""
    gain = new.objective - old.objective[rows]
    has_gained = gain < 0 if lower_is_better else gain > 0
    is_better = new.ok & (~old.ok[rows] | has_gained)
    new = new.replace(iterations=old.iterations[rows] + 1)
    changes = {}
    for name, value in new.tensors().items():
        if name != "history":
            old_value = getattr(old, name)
            kept = pick(is_better, broadcast(value, len(rows)), old_value[rows])
            changes[name] = old_value.index_copy(0, rows, kept)
    return old.replace(**changes)


def _with_last_step(result: Result) -> Result:
    """Add the final objective to the history, so that refining counts as one more iteration."""
    history = result.history  # [B, iterations + 1]
    last = result.objective.where(result.ok, history[:, -1])[:, None]
    earlier = history.where(~history.isnan(), last)  # a former outage has NaN there
    return result.replace(history=torch.cat([earlier, last], 1))


class RefiningJob:
    """The copy of a finished run. Creating a job checks the input and writes nothing.

    Args:
        source: The run, which ``check_refinable`` has passed.
        out: The copy's folder.
        drops: The sorted indices of the drops to solve again.
        asked: The request, which the copy records. Its ``work`` is filled in here.
        device: In place of the run's own, or None.
    """

    def __init__(
        self, source: Store, out: Path, drops: np.ndarray, asked: Refinement, device: str | None
    ) -> None:
        self.source = source
        self.drops = drops
        self._init = _stored_start(source)
        self.preparation = _longer_search(source, self._init)
        self.config = source.config.replace({"solver.iterations": None})
        if device is not None:
            self.config = self.config.replace({"run.device": device})
        assert self.preparation.work
        self.record = replace(asked, work=self.preparation.work)
        self.store = replace(source, folder=out, refinement=self.record, merged_from=None)
        self._timing = Timing()
        if (out / MANIFEST).exists():
            self._check_resumable(Store.open(out))

    def _check_resumable(self, old: Store) -> None:
        request = attrgetter("worst", "by", "work", "drops")
        is_same_request = old.refinement and request(old.refinement) == request(self.record)
        if not is_same_request or identity.run_differences(old, self.store):
            raise InputError(f"{old.folder} holds another run; choose another --out")
        self.store = replace(self.store, devices=old.devices)

    def _rows(self, span: range) -> Tensor:
        """Return the rows, within a chunk, of the drops to solve again."""
        first, stop = np.searchsorted(self.drops, [span.start, span.stop])
        return torch.from_numpy(self.drops[first:stop] - span.start)

    def _begin_copy(self) -> None:
        store = self.store
        store.folder.mkdir(parents=True, exist_ok=True)
        store.write_manifest()
        write_text(store.folder / "config.toml", to_toml(store.config))
        if self.preparation.portfolio:
            store.write_portfolio(self.preparation.portfolio)
        copy_live_log(self.source.folder, store.folder)

    def tasks(self, fuse: bool) -> Iterator[Task]:
        """Begin the copy, and yield a task for each missing chunk that has drops to solve."""
        self._begin_copy()
        source = self.source
        first_design = inputs.first_designs_drop(source.config, self._init, source.indices)
        for span in source.spans():
            rows = self._rows(span)
            if self.store.is_whole(span):
                continue
            if not len(rows):
                self._write(span, source.result(span))
                continue
            channels = source.channels(span).copy() if source.has_own_channels else None
            init = init_for(self._init, span.start - first_design, span.stop - first_design)
            yield Task(self.config, span, channels, init, self.preparation, fuse, rows=rows)

    def save(self, task: Task, output: TaskOutput) -> None:
        assert task.rows is not None
        for message in output.warnings:
            warn(message)
        if output.device not in self.store.devices:
            self.store = replace(self.store, devices=(*self.store.devices, output.device))
            self.store.write_manifest()
        old = self.source.result(task.span)
        new = output.result.to("cpu")
        best = with_better_designs(old, task.rows, new, self.source.lower_is_better)
        self._write(task.span, best)
        self._timing += Timing(
            output.seconds, drops=len(task.rows), setup_seconds=output.one_off_seconds
        )

    def _write(self, span: range, result: Result) -> None:
        source = self.source
        channels = source.stored_channels(span) if source.has_own_channels else None
        arrays = to_arrays(_with_last_step(result), channels)
        self.store.write(span, arrays, source.version_of(span))

    def _write_timing(self) -> None:
        """Record the time of the run and of refining it together, as that of all drops."""
        earlier = read_timing(self.source.folder)
        if earlier is None or not self._timing.drops:
            return
        seconds = earlier.seconds_per_drop * self.store.drops
        seconds += self._timing.seconds_per_drop * len(self.drops)
        both = replace(earlier + self._timing, seconds=seconds, drops=self.store.drops)
        write_timing(self.store.folder, both)

    def finish(self, record: Refinement) -> Summary:
        """Write and return the summary, with the ``record`` of what refining has changed."""
        self.store = replace(self.store, refinement=record)
        self.store.write_manifest()
        self._write_timing()
        spans = list(self.store.spans())
        running = RunningMean(self.store, LiveLog(self.store.folder, is_fresh=False))
        totals = Aggregator(self.store, unsolved=spans, running=running)
        for span in spans:
            totals.add(span, self.store.chunk(span), self.store.version_of(span))
        totals.finish()
        seconds = read_json(self.source.folder / SUMMARY).get("seconds") or math.nan
        description = stored_description(self.source.folder)
        return write_report(self.store, totals, seconds + self._timing.seconds, description)
