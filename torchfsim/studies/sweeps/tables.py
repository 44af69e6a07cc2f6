"""A sweep's CSV files: results.csv by drop, summary.csv by point, and convergence.csv.

A point is the run for one combination of the swept settings, and ``data`` has each point's results.
All points share their drops (channel draws), so differences from a reference point are taken drop
by drop. ``low`` and ``high`` are the ends of a 95 % interval, and ``search_gap`` is the share of
the objective that a far longer search would add.

The reference is the one that the sweep names, or else the first point at the same x. A mean covers
only the drops that succeeded. It leaves out failures, and *unserved* drops, whose design misses a
minimum rate: on the known channel in an outage, and only on the true one in a missed target.
"""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.files.disk import atomic, csv_text
from torchfsim.runs.reporting.statistics import ConfidenceInterval, interval
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.status import STATUS_NAMES, UNSERVED, Status
from torchfsim.studies.sweeps.grid import ITERATION, Sweep
from torchfsim.studies.sweeps.point_results import (
    NO_VALUES,
    PointResult,
    convergence_curve,
    references_of,
)
from torchfsim.studies.sweeps.quantities import RATE, TIME, quantity, read_quantities

Row = dict[str, Any]
# The further quantities in results.csv, and those whose means are in summary.csv
_IN_RESULTS = ("min_user_rate", "power_dbm", "estimation_error_db")
_IN_SUMMARY = (*_IN_RESULTS, "user_rate", "outage")


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write ``rows`` under the keys of the first. Text like a spreadsheet's formula is escaped."""

    def cells(values: Iterable[Any]) -> list[Any]:
        return [csv_text(value) if isinstance(value, str) else value for value in values]

    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        for number, row in enumerate(rows):
            if number == 0:
                table.writerow(cells(row.keys()))
            table.writerow(cells(row.values()))


def _has_other_objectives(data: list[PointResult]) -> bool:
    """Return whether any point optimises something other than the sum rate."""
    return any(point.value_label != RATE for point in data)


def result_rows(sweep: Sweep, data: list[PointResult]) -> Iterator[Row]:
    """Yield a row for each point and drop."""
    has_objective = _has_other_objectives(data)
    users = max(Store.open(point.folder).config.system.users for point in data)
    names = [*_IN_RESULTS, *(f"user_rate_{user}" for user in range(users))]
    for point in data:
        columns = {
            "drop": Store.open(point.folder).indices,
            "sum_rate": point.rates.tolist(),
            "status": [STATUS_NAMES[code] for code in point.status],
        }
        if has_objective:
            columns["objective_value"] = point.values.tolist()
        quantities = read_quantities(point.folder)
        absent = np.full(len(point.rates), np.nan)
        for name in names:
            columns[sweep.column(name)] = quantities.get(name, absent).tolist()
        for cells in zip(*columns.values(), strict=True):
            yield point.labels | dict(zip(columns, cells, strict=True))


def summary_rows(sweep: Sweep, data: list[PointResult]) -> Iterator[Row]:
    """Yield a row for each point, with its paired difference from its reference."""
    has_objective = _has_other_objectives(data)
    has_unserved = any(np.isin(point.status, UNSERVED).any() for point in data)
    for point, reference in zip(data, references_of(sweep, data), strict=True):
        rate = interval(point.rates)
        outages = int(np.count_nonzero(point.status == Status.OUTAGE))
        missed_targets = int(np.count_nonzero(point.status == Status.MISSED_TARGET))
        # ``rate.drops`` counts only the drops that succeeded.
        failed = len(point.rates) - rate.drops - outages - missed_targets
        row: Row = {"drops": rate.drops, "failed": failed}
        row |= _mean_columns(rate, _paired_difference(point.rates, reference.rates))
        row["folder"] = f"points/{point.folder.name}"
        row["search_gap"] = point.search.gap if point.search else np.nan
        if has_objective:
            row |= _objective_columns(point, reference)
        if has_objective or has_unserved:
            row |= {"outages": outages, "missed_targets": missed_targets}
        yield point.labels | row | sweep.with_column_names(_quantity_columns(point))


def _paired_difference(values: np.ndarray, reference: np.ndarray) -> ConfidenceInterval:
    """Return the mean difference over the drops that both have."""
    drops = min(len(values), len(reference))
    return interval(values[:drops] - reference[:drops])


def _mean_columns(mean: ConfidenceInterval, difference: ConfidenceInterval) -> Row:
    return {
        "mean": mean.mean,
        "low": mean.low,
        "high": mean.high,
        "difference": difference.mean,
        "difference_low": difference.low,
        "difference_high": difference.high,
    }


def _objective_columns(point: PointResult, reference: PointResult) -> Row:
    """Return the objective's columns. The difference is NaN between unlike objectives."""
    comparable = reference.values if point.value_label == reference.value_label else NO_VALUES
    row = _mean_columns(interval(point.values), _paired_difference(point.values, comparable))
    row["unit"] = point.unit
    return {f"objective_{name}": cell for name, cell in row.items()}


def _quantity_columns(point: PointResult) -> Row:
    """Return the means of the further quantities with their intervals, and the times."""
    values = read_quantities(point.folder)
    row: Row = {}
    for name in _IN_SUMMARY:
        mean, low, high, _ = quantity(name).mean(values.get(name, NO_VALUES))
        row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
    row[TIME] = point.seconds_per_drop
    timing = point.timing
    setup = timing.setup_seconds if timing else None
    row["setup_seconds"] = np.nan if setup is None else setup
    return row


def convergence_rows(sweep: Sweep, data: list[PointResult]) -> Iterator[Row]:
    """Yield a row for each point and iteration."""
    for point in data:
        for iteration, (mean, low, high, _) in enumerate(convergence_curve(point.history())):
            yield point.labels | {ITERATION: iteration, "mean": mean, "low": low, "high": high}


# By the names that ``sweep_table`` takes
TABLES = {"summary": summary_rows, "results": result_rows, "convergence": convergence_rows}


def write_tables(sweep: Sweep, data: list[PointResult], folder: Path) -> list[Row]:
    """Write the CSV files, and return the summary's rows."""
    rows = list(summary_rows(sweep, data))
    write_csv(folder / "results.csv", result_rows(sweep, data))
    write_csv(folder / "summary.csv", rows)
    if sweep.x == ITERATION:
        write_csv(folder / "convergence.csv", convergence_rows(sweep, data))
    return rows
