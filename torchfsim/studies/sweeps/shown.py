"""The values that a sweep's figure and its table show, and the statistic that is taken of them."""

from dataclasses import replace

import numpy as np

from torchfsim.errors import InputError, warn
from torchfsim.runs.reporting.statistics import ConfidenceInterval, interval
from torchfsim.studies.plots.setting_names import case_name
from torchfsim.studies.sweeps.quantities import OBJECTIVE, TIME, quantity, read_quantities
from torchfsim.studies.sweeps.selection import (
    mixed_reference_warning,
    reference_cases,
    shown_among,
)
from torchfsim.studies.sweeps.sweep_file import CDF, Sweep
from torchfsim.studies.sweeps.tables import (
    NO_VALUES,
    UNAVAILABLE,
    PointResult,
    Row,
    references_of,
)

NO_REFERENCE = "without a reference"  # why a point has no difference


def shown_y(sweep: Sweep, data: list[PointResult]) -> str:
    """Return the quantity to show. Its default is the sum rate if the objectives differ."""
    objectives = {point.measure for point in data if not point.missing}
    is_default = sweep.y == OBJECTIVE and not sweep.y_is_chosen
    if is_default and len(objectives) > 1 and not sweep.shows_iterations:
        return "sum_rate"
    return sweep.y


def shown_points(sweep: Sweep, data: list[PointResult]) -> list[PointResult]:
    """Return the points that are not hidden, each with the values to show and their label."""
    y = shown_y(sweep, data)
    data = [_with_quantity(sweep, point, y) for point in data]
    if all(point.missing for point in data):
        lacking = TIME if sweep.shows_seconds and not any(p.timing for p in data) else y
        needs = quantity(lacking).needs
        raise InputError(f"no finished point of the sweep has {lacking}: it needs {needs}")
    if sweep.difference:
        pairs = zip(data, references_of(sweep, data), strict=True)
        data = [_minus_reference(sweep, point, reference) for point, reference in pairs]
        if message := mixed_reference_warning(sweep):
            warn(message)
    kept = {tuple(each.values()) for each in shown_among(sweep, [point.labels for point in data])}
    data = [point for point in data if tuple(point.labels.values()) in kept]
    if all(point.missing for point in data):
        raise InputError(f"every point that would be shown is {data[0].missing}")
    if sweep.shows_seconds or y == TIME:
        _warn_of_old_timings(data)
    return data


def _with_quantity(sweep: Sweep, point: PointResult, y: str) -> PointResult:
    if point.missing:
        return point
    if y != OBJECTIVE:
        values = read_quantities(point.folder).get(y, NO_VALUES)
        point = replace(point, values=values, measure=quantity(y).label)
    if not len(point.values) or (sweep.shows_seconds and not point.timing):
        return replace(point, values=NO_VALUES, missing=UNAVAILABLE)
    return point


def _minus_reference(sweep: Sweep, point: PointResult, reference: PointResult) -> PointResult:
    """Return the point with each drop's difference from the same drop of the ``reference``."""
    if point.missing:
        return point
    if reference.missing or reference.measure != point.measure:
        return replace(point, values=NO_VALUES, missing=NO_REFERENCE)
    shared = min(len(point.values), len(reference.values))
    ours, theirs = (_one_a_drop(each.values[:shared]) for each in (point, reference))
    if sweep.kind != CDF:
        ours, theirs = map(quantity(sweep.y).summands, (ours, theirs))
    parts = [case_name(*case) for case in reference_cases(sweep).items()]
    name = ", ".join(filter(None, map(sweep.figure.renamed, parts)))
    measure = f"{point.measure.replace('(dBm)', '(dB)')}, difference from {name}"
    passive = point.passive and reference.passive
    return replace(
        point, values=ours - theirs, measure=measure, passive=passive, reference=reference
    )


def _one_a_drop(values: np.ndarray) -> np.ndarray:
    """Average the users of ``values`` [B, K], or return ``values`` [B]."""
    return values.mean(1) if values.ndim > 1 else values


def _warn_of_old_timings(data: list[PointResult]) -> None:
    timings = [point.timing for point in data if not point.missing]
    if old := sum(timing.setup_seconds is None for timing in timings if timing):
        warn(
            f"{old} points were timed by an earlier release, which charged imports and compiling "
            "to whichever point came first; solve into a new folder to compare times"
        )


def estimate(sweep: Sweep, point: PointResult) -> ConfidenceInterval:
    """Return the one number that stands for a point of ``shown_points``, with its interval."""
    if sweep.difference:
        return interval(point.values)
    return quantity(sweep.y).mean(point.values)


def shown_rows(sweep: Sweep, shown: list[PointResult]) -> list[Row]:
    """Return the figure's numbers, with a row for each point of ``shown_points``."""
    rows = []
    for point in shown:
        value, low, high, drops = estimate(sweep, point)
        row: Row = {"value": value, "low": low, "high": high, "drops": drops}
        if sweep.shows_seconds:
            row[TIME] = point.seconds_per_drop
        row["quantity"] = point.missing or point.measure
        rows.append(point.labels | {sweep.column(name): cell for name, cell in row.items()})
    return rows
