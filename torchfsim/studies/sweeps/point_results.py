"""The results at the points of a sweep, as its tables and figures read them.

A point is one combination of the settings that are swept. It is stored as an ordinary run of B
drops, and all points have the same drops, so that their differences can be paired.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchfsim.runs.reporting.statistics import ConfidenceInterval, interval
from torchfsim.runs.reporting.timing import Timing, read_timing
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.result import PASSIVE_GAIN
from torchfsim.solvers.setup.portfolio import Calibration
from torchfsim.solvers.status import UNSERVED, Status
from torchfsim.studies.sweeps.grid import Sweep, SweepPoint
from torchfsim.studies.sweeps.selection import reference_cases

UNFINISHED = "unfinished"
UNAVAILABLE = "not available"
NO_VALUES = np.zeros(0)
CURVE_DROPS = 10_000  # convergence curves are drawn from a run's first drops, up to this many


@dataclass(frozen=True, eq=False)
class PointResult:
    """One point's rates and objective. Drops that did not succeed are NaN."""

    labels: dict[str, str]
    folder: Path
    rates: np.ndarray  # [B]
    status: np.ndarray  # [B]
    values: np.ndarray  # [B]
    measure: str
    unit: str
    passive: bool
    search: Calibration | None = None
    missing: str = ""  # UNFINISHED or UNAVAILABLE, if it has no values
    reference: "PointResult | None" = None  # if ``values`` are differences from that point

    @staticmethod
    def unfinished(labels: dict[str, str], folder: Path) -> "PointResult":
        empty = NO_VALUES
        return PointResult(labels, folder, empty, empty, empty, "", "", True, missing=UNFINISHED)

    @staticmethod
    def read(point: SweepPoint, folder: Path) -> "PointResult":
        store = Store.open(folder)
        parts = [
            (r.sum_rate.where(r.ok, np.nan), r.status, r.objective, r.layer_gain)
            for r in map(store.result, store.spans())
        ]
        rates, status, values, gains = map(np.concatenate, zip(*parts, strict=True))
        passive = not (gains > PASSIVE_GAIN).any()
        objective = values, store.measure, store.unit
        return PointResult(point.labels, folder, rates, status, *objective, passive, store.search)

    @property
    def timing(self) -> Timing | None:
        return read_timing(self.folder)

    @property
    def seconds_per_drop(self) -> float:
        timing = None if self.missing else self.timing
        return timing.seconds_per_drop if timing else np.nan

    @property
    def has_converged(self) -> bool:
        """Whether more iterations would change nothing, here or at the reference."""
        here = not (self.status == Status.ITERATION_LIMIT).any()
        return here and (self.reference is None or self.reference.has_converged)

    @property
    def search_gain(self) -> float:
        """The objective's gain from a far longer search, or 0 if that was not measured."""
        return self.search.gain if self.search else 0.0

    @property
    def left_out(self) -> float:
        """The share of drops that have no value."""
        return 0.0 if self.missing else float(np.mean(np.isnan(self.values)))

    @property
    def outage_share(self) -> float:
        """The share of drops that are outages or missed targets."""
        return 0.0 if self.missing else float(np.isin(self.status, UNSERVED).mean())

    def history(self) -> np.ndarray:
        """Return the first drops' objective, or its difference, at each iteration."""
        if self.missing:
            return np.zeros((0, 1))
        ours = first_histories(Store.open(self.folder))
        if self.reference is None:
            return ours
        theirs = self.reference.history()
        # The difference is known until either run is stopped by its limit of iterations.
        both = (ours, replace(self, reference=None)), (theirs, self.reference)
        limits = [history.shape[1] for history, point in both if not point.has_converged]
        length = min(limits, default=max(ours.shape[1], theirs.shape[1]))
        drops = min(len(ours), len(theirs))
        return _with_length(ours[:drops], length) - _with_length(theirs[:drops], length)


def _with_length(history: np.ndarray, length: int) -> np.ndarray:
    """Cut ``history`` [B, ·] to that ``length``, or repeat its last value up to it."""
    return history[:, np.arange(length).clip(max=history.shape[1] - 1)]


def references_of(sweep: Sweep, data: list[PointResult]) -> list[PointResult]:
    """Return the point that each point is compared with."""
    by_labels = {tuple(point.labels.values()): point for point in data}
    cases = reference_cases(sweep)
    return [by_labels[tuple((point.labels | cases).values())] for point in data]


def percent(share: float) -> str:
    """Format a share above 0, so that only the whole reads as 100%."""
    return "100%" if share == 1 else f"{min(100 * share, 99):.2g}%"


def first_histories(store: Store) -> np.ndarray:
    spans = [span for span in store.spans() if span.start - store.indices.start < CURVE_DROPS]
    parts = [r.history.where(r.ok[:, None], np.nan).numpy() for r in map(store.result, spans)]
    return np.concatenate(parts)[:CURVE_DROPS]


def curve(history: np.ndarray) -> list[ConfidenceInterval]:
    return [interval(column) for column in history.T]
