"""results.csv and the sums behind summary.json, which grow as a run's chunks are finished.

A *chunk* is a batch of B drops, and its *span* is the range of their indices. Workers finish chunks
in any order, and a floating-point sum depends on its order. So a chunk waits until all earlier ones
are added, and a resumed or merged run reports the same numbers as an unbroken one.
"""

import collections
import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from pydantic_core import to_json
from torch import Tensor

from torchfsim.config import Config
from torchfsim.files.disk import atomic, scratch_for
from torchfsim.runs.reporting.convergence import WORST_DROPS, ChunkCurves, Convergence
from torchfsim.runs.reporting.diagnostics import Diagnostics
from torchfsim.runs.reporting.progress import RunningMean
from torchfsim.runs.storage.store import VERSION, Store, as_result
from torchfsim.solvers.result import Result
from torchfsim.solvers.status import STATUS_NAMES, Status

# Columns whose means the summary has: the sum rate on the channel estimate, and upper bounds on the
# sum rate at the atoms' final positions and at any positions
MEANS = ("estimated_sum_rate", "layout_bound", "upper_bound")
_COLUMNS = ("iterations", *MEANS, "layer_gain")
# What turns a JSON list of rows into the lines of a CSV file
_JSON_TO_CSV = {b"],[": b"\n", b'"': b"", b"NaN": b"nan", b"Infinity": b"inf"}


def _extra_columns(config: Config) -> list[str]:
    """Return the last columns, which only some runs have."""
    names = []
    if config.solver.objective != "sum-rate":
        names.append("objective")
    if config.channel.pilot_patterns:
        names.append("estimation_error")
    return names


def _csv_rows(span: range, result: Result, extra: list[str]) -> bytes:
    """Format a chunk's rows with the JSON writer, which is several times faster than ``csv``."""
    rows = zip(
        span,
        result.sum_rate.tolist(),
        [STATUS_NAMES[code] for code in result.status.tolist()],
        *(getattr(result, name).tolist() for name in _COLUMNS),
        *result.user_rates.T.tolist(),
        *(getattr(result, name).tolist() for name in extra),
        strict=True,
    )
    text = to_json(rows, inf_nan_mode="constants").removeprefix(b"[[").removesuffix(b"]]")
    for old, new in _JSON_TO_CSV.items():
        text = text.replace(old, new)
    return text + b"\n"


@dataclass(frozen=True, eq=False)
class _Waiting:
    """What is kept of a chunk until all earlier ones have arrived."""

    lines: bytes  # its rows of results.csv
    sums: np.ndarray  # of the MEANS
    status: np.ndarray  # [B]
    curves: ChunkCurves


class Aggregator:
    """Sums chunks and writes their rows in the order of their drops, however they arrive.

    Args:
        store: The run.
        unsolved: The spans that the caller will ``add``. The other chunks are read from the disk.
        spans: The spans of all chunks. Default: those of the store.
        running: Gets every chunk in turn, for TensorBoard's progress.
    """

    def __init__(
        self,
        store: Store,
        unsolved: Iterable[range],
        spans: Iterable[range] | None = None,
        running: RunningMean | None = None,
    ) -> None:
        # Each drop's sum rate and objective, which are NaN unless it succeeded
        self.rates = np.empty(store.drops)
        self.values = np.empty(store.drops)
        self.statuses = collections.Counter[int]()
        self.first_unsuccessful: dict[int, list[int]] = {}  # a few drops' indices, by status
        self.versions = collections.Counter[str]()
        self.sums = np.zeros(len(MEANS))  # over the solved drops
        self.convergence = Convergence(store)
        self.diagnostics = Diagnostics(store.config, drawn=not store.has_own_channels)
        self._store = store
        self._path = store.folder / "results.csv"
        self._spans = collections.deque(spans or store.spans())
        self._unsolved = set(unsolved)
        self._running = running
        self._errors: dict[int, float] = {}  # summed over the solved drops of each chunk
        self._waiting: dict[range, _Waiting] = {}
        self._extra = _extra_columns(store.config)
        users = [f"user_rate_{user}" for user in range(store.config.system.users)]
        names = ["drop", "sum_rate", "status", *_COLUMNS, *users, *self._extra]
        scratch_for(self._path).write_bytes(",".join(names).encode() + b"\n")

    def add(self, span: range, chunk: Mapping[str, Tensor], version: str = VERSION) -> None:
        self._count(span, chunk, version)
        self._flush()

    @property
    def estimation_error(self) -> float:
        """The NMSE of the channel estimate, summed over the solved drops."""
        return math.fsum(self._errors.values())

    def finish(self) -> None:
        """Add the remaining chunks, and rename the scratch file to results.csv."""
        with atomic(self._path):
            self._flush()
            assert not self._spans

    def close(self) -> None:
        """Remove an unfinished table."""
        with contextlib.suppress(OSError):
            scratch_for(self._path).unlink()

    def _rows_of(self, span: range) -> slice:
        """Return where a chunk's drops are in ``rates`` and ``values``."""
        first = self._store.indices.start
        return slice(span.start - first, span.stop - first)

    def _count(self, span: range, chunk: Mapping[str, Tensor], version: str) -> None:
        """Count what does not depend on the chunks' order, and keep the rest in ``_waiting``."""
        result = as_result(chunk)
        ok = result.ok.numpy()
        self.rates[self._rows_of(span)] = np.where(ok, result.sum_rate.numpy(), np.nan)
        self.values[self._rows_of(span)] = result.objective.numpy()
        if result.estimation_error is not None:
            self._errors[span.start] = float(result.estimation_error[result.ok].sum())
        self.versions[version] += len(span)
        self.statuses.update(result.status.tolist())
        self.diagnostics.add(result, has_user_channel="user_channel" in chunk)
        sums = np.array([getattr(result, name).numpy()[ok].sum() for name in MEANS])
        lines = _csv_rows(span, result, self._extra)
        curves = ChunkCurves(self._store, span, chunk)
        self._waiting[span] = _Waiting(lines, sums, result.status.numpy(), curves)

    def _flush(self) -> None:
        """Write and sum the next chunks in order, up to the first that has not arrived."""
        with scratch_for(self._path).open("ab") as table:
            while self._spans:
                span = self._spans[0]
                if span not in self._unsolved:
                    self._count(span, self._store.chunk(span), self._store.version_of(span))
                if span not in self._waiting:
                    return
                chunk = self._waiting.pop(self._spans.popleft())
                table.write(chunk.lines)
                self._add_in_order(span, chunk)

    def _add_in_order(self, span: range, chunk: _Waiting) -> None:
        self.sums = self.sums + chunk.sums
        self.convergence.add(chunk.curves)
        unsuccessful = chunk.status[chunk.status > Status.ITERATION_LIMIT]  # lower is success
        for code in np.unique(unsuccessful).tolist():
            rows = np.flatnonzero(chunk.status == code)[:WORST_DROPS]
            listed = self.first_unsuccessful.get(code, []) + [span[row] for row in rows]
            self.first_unsuccessful[code] = listed[:WORST_DROPS]
        if self._running:
            objective = self.values[self._rows_of(span)]
            self._running.add(objective, chunk.status, is_new=span in self._unsolved)
