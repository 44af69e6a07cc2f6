"""results.csv and the sums behind summary.json, which grow as a run's chunks are finished."""

import collections
import contextlib
import math
from collections.abc import Iterable, Mapping

import numpy as np
from pydantic_core import to_json
from torch import Tensor

from torchfsim.files.disk import atomic, scratch_for
from torchfsim.runs.reporting.diagnostics import Diagnostics
from torchfsim.runs.storage.store import VERSION, Store, as_result
from torchfsim.solvers.result import Result
from torchfsim.solvers.status import STATUS_NAMES

MEANS = ("estimated_sum_rate", "layout_bound", "upper_bound")
_COLUMNS = ("iterations", *MEANS, "layer_gain")
_HISTOGRAM_DROPS = 20_000
_CSV_OF_JSON = ((b"],[", b"\n"), (b'"', b""), (b"NaN", b"nan"), (b"Infinity", b"inf"))


def _csv_rows(span: range, result: Result, extra: list[str]) -> bytes:
    """Format a chunk's rows with the JSON writer, which is several times faster than ``csv``."""
    rows = zip(
        span,
        result.sum_rate.tolist(),
        map(STATUS_NAMES.__getitem__, result.status.tolist()),
        *(getattr(result, name).tolist() for name in _COLUMNS),
        *result.user_rates.T.tolist(),
        *(getattr(result, name).tolist() for name in extra),
        strict=True,
    )
    text = to_json(rows, inf_nan_mode="constants")[2:-2]
    for old, new in _CSV_OF_JSON:
        text = text.replace(old, new)
    return text + b"\n"


def _sum_of_curves(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two histories. If their lengths differ, the shorter one holds its last value."""
    if len(first) == len(second):
        return first + second
    length = max(len(first), len(second))
    return np.sum([np.pad(x, (0, length - len(x)), "edge") for x in (first, second)], 0)


class Aggregator:
    """Sums chunks and writes their rows in the order of their drops, however they arrive.

    Chunks that are not among the ``unsolved`` are read from the disk. ``spans`` are those of all
    chunks, unless the store cuts them itself.
    """

    def __init__(
        self, store: Store, unsolved: Iterable[range], spans: Iterable[range] | None = None
    ) -> None:
        self.rates, self.values = np.empty((2, store.drops))  # NaN for a drop that failed
        self.statuses, self.versions = collections.Counter[int](), collections.Counter[str]()
        self.sums, self.history = np.zeros(len(MEANS)), np.zeros(1)  # over the solved drops
        self.user_rates: list[np.ndarray] = []  # of the first drops
        self.diagnostics = Diagnostics(store.config, drawn=not store.has_own_channels)
        self._store, self._path = store, store.folder / "results.csv"
        self._spans, self._unsolved = collections.deque(spans or store.spans()), set(unsolved)
        self._errors: dict[int, float] = {}  # summed over the solved drops of each chunk
        self._buffered: dict[range, tuple[bytes, np.ndarray, np.ndarray, np.ndarray]] = {}
        self._extra = ["objective"] * (store.config.solver.objective != "sum-rate")
        self._extra += ["estimation_error"] * bool(store.config.channel.pilot_patterns)
        users = [f"user_rate_{user}" for user in range(store.config.system.users)]
        names = ["drop", "sum_rate", "status", *_COLUMNS, *users, *self._extra]
        scratch_for(self._path).write_bytes(",".join(names).encode() + b"\n")

    def add(self, span: range, chunk: Mapping[str, Tensor], version: str = VERSION) -> None:
        self._count(span, chunk, version)
        self._flush()

    @property
    def estimation_error(self) -> float:
        """Its sum over the solved drops."""
        return math.fsum(self._errors.values())

    def finish(self) -> None:
        with atomic(self._path):
            self._flush()
            assert not self._spans

    def close(self) -> None:
        """Remove an unfinished table."""
        with contextlib.suppress(OSError):
            scratch_for(self._path).unlink()

    def _count(self, span: range, chunk: Mapping[str, Tensor], version: str) -> None:
        """Count what does not depend on the chunks' order, and buffer the rest."""
        result = as_result(chunk)
        ok = result.ok.numpy()
        drops = slice(span.start - self._store.indices.start, span.stop - self._store.indices.start)
        self.rates[drops] = np.where(ok, result.sum_rate.numpy(), np.nan)
        self.values[drops] = result.objective.numpy()
        if result.estimation_error is not None:
            self._errors[span.start] = float(result.estimation_error[result.ok].sum())
        self.versions[version] += len(span)
        self.statuses.update(result.status.tolist())
        self.diagnostics.add(result, "user_channel" in chunk)
        sums = np.array([getattr(result, name).numpy()[ok].sum() for name in MEANS])
        history = result.history.numpy().sum(0, where=ok[:, None])
        early = np.arange(drops.start, drops.stop) < _HISTOGRAM_DROPS
        sample = result.user_rates.numpy()[ok & early]
        self._buffered[span] = _csv_rows(span, result, self._extra), sums, history, sample

    def _flush(self) -> None:
        with scratch_for(self._path).open("ab") as table:
            while self._spans:
                span = self._spans[0]
                if span not in self._unsolved:
                    self._count(span, self._store.chunk(span), self._store.version_of(span))
                if span not in self._buffered:
                    return
                lines, sums, history, sample = self._buffered.pop(self._spans.popleft())
                table.write(lines)
                self.sums, self.history = self.sums + sums, _sum_of_curves(self.history, history)
                self.user_rates += [sample] * (
                    span.start - self._store.indices.start < _HISTOGRAM_DROPS
                )
