"""A sweep's data, and its CSV files."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.files.disk import atomic, csv_text
from torchfsim.runs.reporting.statistics import ConfidenceInterval, interval
from torchfsim.runs.reporting.timing import Timing, read_timing
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.result import PASSIVE_GAIN
from torchfsim.solvers.setup.portfolio import Calibration
from torchfsim.solvers.status import STATUS_NAMES, UNSERVED, Status
from torchfsim.studies.sweeps.quantities import RATE, TIME, quantity, read_quantities
from torchfsim.studies.sweeps.selection import reference_cases
from torchfsim.studies.sweeps.sweep_file import ITERATION, Sweep, SweepPoint

Row = dict[str, Any]
UNFINISHED, UNAVAILABLE = "unfinished", "not available"  # why a point has no values
NO_VALUES = np.zeros(0)
_IN_RESULTS = ("min_user_rate", "power_dbm", "estimation_error_db")
_IN_SUMMARY = (*_IN_RESULTS, "user_rate", "outage")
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


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    def cells(values: Iterable[Any]) -> list[Any]:
        return [csv_text(value) if isinstance(value, str) else value for value in values]

    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        for number, row in enumerate(rows):
            if not number:
                table.writerow(cells(row))
            table.writerow(cells(row.values()))


def _objective(point: PointResult, reference: PointResult, shared: int) -> dict[str, Any]:
    """Return the objective's columns. The difference is NaN between unlike objectives."""
    same = 1 if point.measure == reference.measure else np.nan
    value = interval(point.values)
    change = interval(same * (point.values[:shared] - reference.values[:shared]))
    names = ("mean", "low", "high", "difference", "difference_low", "difference_high", "unit")
    cells = (*value[:3], *change[:3], point.unit)
    return {f"objective_{name}": cell for name, cell in zip(names, cells, strict=True)}


def _abscissa(sweep: Sweep, point: PointResult) -> str | None:
    """Return the x within which points are compared, or None to compare all of a single series."""
    return point.labels[sweep.along] if sweep.along and len(sweep.axes) > 1 else None


def gap_warning(sweep: Sweep, data: list[PointResult]) -> str | None:
    """Return a warning if two points differ by less than the gain from a longer search."""
    groups: dict[tuple[str | None, str], list[tuple[float, PointResult]]] = {}
    for point in data:
        if np.isfinite(point.values).any():
            entry = float(np.nanmean(point.values)), point
            groups.setdefault((_abscissa(sweep, point), point.measure), []).append(entry)
    close_pairs = []
    for group in groups.values():
        for (low, first), (high, second) in pairwise(sorted(group, key=lambda entry: entry[0])):
            gain = max(first.search_gain, second.search_gain)
            if gain > high - low:
                close_pairs.append((gain, high - low, first, second))
    if not close_pairs:
        return None
    gain, difference, *pair = max(close_pairs, key=lambda entry: entry[0] - entry[1])
    names = " and ".join(f"({', '.join(point.labels.values())})" for point in pair)
    return (
        f"the search gap exceeds the difference in {len(close_pairs)} of the pairs of points, so "
        f"their order is open: {names} differ by {difference:.2g}, and a longer search "
        f"adds {gain:.2g}{_gap_advice(max(pair, key=lambda point: point.search_gain))}"
    )


def _gap_advice(point: PointResult) -> str:
    solver = Store.open(point.folder).config.solver
    if solver.iterations is not None:
        return ". More solver.iterations narrow the gap"
    return "" if solver.effort == "thorough" else ". A higher solver.effort narrows the gap"


def _has_other_objectives(data: list[PointResult]) -> bool:
    return any(point.measure != RATE for point in data)


def _quantity_means(sweep: Sweep, point: PointResult) -> Row:
    values = read_quantities(point.folder)
    row: Row = {}
    for name in _IN_SUMMARY:
        mean, low, high, _ = quantity(name).mean(values.get(name, NO_VALUES))
        row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
    row[TIME] = point.seconds_per_drop
    timing = point.timing
    setup = timing.setup_seconds if timing else None
    row["setup_seconds"] = np.nan if setup is None else setup
    return {sweep.column(name): cell for name, cell in row.items()}


def result_rows(sweep: Sweep, data: list[PointResult]) -> Iterator[Row]:
    others = _has_other_objectives(data)
    users = max(Store.open(point.folder).config.system.users for point in data)
    names = [*_IN_RESULTS, *(f"user_rate_{user}" for user in range(users))]
    for point in data:
        values, absent = read_quantities(point.folder), np.full(len(point.rates), np.nan)
        columns = {sweep.column(name): values.get(name, absent).tolist() for name in names}
        indices = Store.open(point.folder).indices
        for drop, (rate, code) in enumerate(zip(point.rates, point.status, strict=True)):
            row = {"drop": indices[drop], "sum_rate": float(rate), "status": STATUS_NAMES[code]}
            if others:
                row["objective_value"] = float(point.values[drop])
            yield point.labels | row | {name: cells[drop] for name, cells in columns.items()}


def summary_rows(sweep: Sweep, data: list[PointResult]) -> Iterator[Row]:
    """Yield a row a point, with its paired difference from its reference."""
    any_unserved = any(np.isin(point.status, UNSERVED).any() for point in data)
    others = _has_other_objectives(data)
    for point, reference in zip(data, references_of(sweep, data), strict=True):
        shared = min(len(point.rates), len(reference.rates))
        rate = interval(point.rates)
        change = interval(point.rates[:shared] - reference.rates[:shared])
        outages, missed = (int((point.status == code).sum()) for code in UNSERVED)
        row: Row = {"drops": rate.drops, "failed": len(point.rates) - rate.drops - outages - missed}
        row |= {"mean": rate.mean, "low": rate.low, "high": rate.high}
        row |= {"difference": change.mean, "difference_low": change.low}
        row |= {"difference_high": change.high, "folder": f"points/{point.folder.name}"}
        row["search_gap"] = point.search.gap if point.search else np.nan
        if others:
            row |= _objective(point, reference, shared)
        if others or any_unserved:
            row |= {"outages": outages, "missed_targets": missed}
        yield point.labels | row | _quantity_means(sweep, point)


def convergence_rows(sweep: Sweep, data: list[PointResult]) -> Iterator[Row]:
    for point in data:
        for step, (mean, low, high, _) in enumerate(curve(point.history())):
            yield point.labels | {ITERATION: step, "mean": mean, "low": low, "high": high}


TABLES = {"summary": summary_rows, "results": result_rows, "convergence": convergence_rows}


def write_tables(sweep: Sweep, data: list[PointResult], folder: Path) -> list[Row]:
    """Write the CSV files, and return the summary's rows."""
    rows = list(summary_rows(sweep, data))
    write_csv(folder / "results.csv", result_rows(sweep, data))
    write_csv(folder / "summary.csv", rows)
    if sweep.x == ITERATION:
        write_csv(folder / "convergence.csv", convergence_rows(sweep, data))
    return rows
