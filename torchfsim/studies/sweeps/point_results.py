"""The results at the points of a sweep, as its tables and figures read them.

A point is one combination of the settings that are swept. It is stored as an ordinary run of B
drops (channel draws), and all points have the same drops, so that their differences can be paired.
A point's *reference* is the point that is subtracted from it, and ``data`` is a list of all points.
"""

from dataclasses import dataclass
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

# Why a point has no values
UNFINISHED = "unfinished"
UNAVAILABLE = "not available"
NO_VALUES = np.zeros(0)
CURVE_DROPS = 10_000  # convergence curves are drawn from a run's first drops, up to this many


@dataclass(frozen=True, eq=False)
class PointResult:
    """One point's rates and objective. Drops that did not succeed are NaN."""

    labels: dict[str, str]  # by axis, such as {"system.users": "4"}
    folder: Path
    rates: np.ndarray  # [B], the sum rates
    status: np.ndarray  # [B], codes of ``Status``
    values: np.ndarray  # [B], the objective; ``shown_points`` swaps in the quantity to plot
    value_label: str  # the label of ``values``, with their unit
    unit: str  # of the objective
    passive: bool  # whether no layer amplifies, in any drop
    search: Calibration | None = None  # for ``joint``, what a far longer search would add
    missing: str = ""  # why it has no values, such as UNFINISHED
    reference: "PointResult | None" = None  # if ``values`` are differences from that point

    @staticmethod
    def unfinished(labels: dict[str, str], folder: Path) -> "PointResult":
        return PointResult(
            labels,
            folder,
            rates=NO_VALUES,
            status=NO_VALUES,
            values=NO_VALUES,
            value_label="",
            unit="",
            passive=True,
            missing=UNFINISHED,
        )

    @staticmethod
    def read(point: SweepPoint, folder: Path) -> "PointResult":
        store = Store.open(folder)
        ok, rates, status, objective, layer_gains = read_arrays(
            store, "ok", "sum_rate", "status", "objective", "layer_gain"
        )
        return PointResult(
            point.labels,
            folder,
            rates=np.where(ok, rates, np.nan),
            status=status,
            values=objective,
            value_label=store.value_label,
            unit=store.unit,
            passive=not (layer_gains > PASSIVE_GAIN).any(),
            search=store.measured_search,
        )

    @property
    def key(self) -> tuple[str, ...]:
        """Its labels in the order of the axes, by which it is looked up."""
        return tuple(self.labels.values())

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
        if (self.status == Status.ITERATION_LIMIT).any():
            return False
        return self.reference is None or self.reference.has_converged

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
        """Return the first drops' objective, or its difference, at each iteration: [B, ·]."""
        if self.missing:
            return np.zeros((0, 1))
        history = first_histories(Store.open(self.folder))
        if self.reference is None:
            return history
        reference = self.reference.history()

        # A converged run keeps its last value. One that hit its limit of iterations has no known
        # later values, so the difference ends there.
        limits = []
        if (self.status == Status.ITERATION_LIMIT).any():
            limits.append(history.shape[1])
        if not self.reference.has_converged:
            limits.append(reference.shape[1])
        length = min(limits, default=max(history.shape[1], reference.shape[1]))
        drops = min(len(history), len(reference))
        return _with_length(history[:drops], length) - _with_length(reference[:drops], length)


def _with_length(history: np.ndarray, length: int) -> np.ndarray:
    """Cut ``history`` [B, ·] to that ``length``, or repeat its last value up to it."""
    last = history.shape[1] - 1
    return history[:, np.arange(length).clip(max=last)]


def read_arrays(store: Store, *names: str) -> list[np.ndarray]:
    """Return the named fields of ``Result`` for all drops of a run. Each chunk is read once."""
    chunks: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for span in store.spans():  # the drops of one stored chunk
        result = store.result(span)
        for name in names:
            chunks[name].append(getattr(result, name).numpy())
    return [np.concatenate(chunks[name]) for name in names]


def distinct_value_labels(data: list[PointResult]) -> list[str]:
    """Return the points' distinct value labels, such as "Sum rate (bit/s/Hz)", in order."""
    return list(dict.fromkeys(point.value_label for point in data if not point.missing))


def references_of(sweep: Sweep, data: list[PointResult]) -> list[PointResult]:
    """Return the point that each point is compared with."""
    by_labels = {point.key: point for point in data}
    cases = reference_cases(sweep)
    return [by_labels[tuple((point.labels | cases).values())] for point in data]


def percent(share: float) -> str:
    """Format a share above 0, so that only the whole reads as 100%."""
    return "100%" if share == 1 else f"{min(100 * share, 99):.2g}%"


def first_histories(store: Store) -> np.ndarray:
    """Return the objective [B, iterations + 1] of the first drops, NaN unless they succeeded."""
    spans = [span for span in store.spans() if span.start - store.indices.start < CURVE_DROPS]
    histories = []
    for result in map(store.result, spans):
        histories.append(result.history.where(result.ok[:, None], np.nan).numpy())
    return np.concatenate(histories)[:CURVE_DROPS]


def convergence_curve(history: np.ndarray) -> list[ConfidenceInterval]:
    """Return the mean over the drops with its interval, at each iteration of ``history`` [B, ·]."""
    return [interval(column) for column in history.T]
