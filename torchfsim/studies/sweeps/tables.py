"""A sweep's data, and its CSV files."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.files.disk import atomic, csv_text
from torchfsim.runs.reporting.statistics import interval
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.status import STATUS_NAMES, UNSERVED
from torchfsim.studies.sweeps.grid import ITERATION, Sweep
from torchfsim.studies.sweeps.point_results import (
    NO_VALUES,
    PointResult,
    curve,
    references_of,
)
from torchfsim.studies.sweeps.quantities import RATE, TIME, quantity, read_quantities

Row = dict[str, Any]
_IN_RESULTS = ("min_user_rate", "power_dbm", "estimation_error_db")
_IN_SUMMARY = (*_IN_RESULTS, "user_rate", "outage")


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
