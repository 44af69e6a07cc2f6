"""The values that a sweep's figure and its table show, and the statistic that is taken of them.

``shown_points`` gives each point the values of the chosen quantity y, one for each drop, or their
paired differences from those of its reference point. ``estimate`` then reduces them to a mean, a
quantile or a share. The last two describe the poorest drops, and are called the tail.

A point is the run for one combination of the swept settings, on B drops (channel draws) of K users.
Its ``value_label`` is the axis label of its values, and ``missing`` says why it has none, or is "".
"""

from dataclasses import replace

import numpy as np

from torchfsim.errors import InputError, warn
from torchfsim.runs.reporting.statistics import (
    ConfidenceInterval,
    interval,
    share_difference_interval,
)
from torchfsim.runs.reporting.tails import is_below, quantile_interval, share_below
from torchfsim.runs.storage.store import Store
from torchfsim.studies.plots.setting_names import case_name
from torchfsim.studies.sweeps.grid import CDF, MEAN, Sweep
from torchfsim.studies.sweeps.point_results import (
    NO_VALUES,
    UNAVAILABLE,
    PointResult,
    distinct_value_labels,
    references_of,
)
from torchfsim.studies.sweeps.quantities import (
    OBJECTIVE,
    TIME,
    quantity,
    read_quantities,
    with_outages,
    worst_value,
    zero_if_switched_off,
)
from torchfsim.studies.sweeps.search_warnings import warn_of_unrefined
from torchfsim.studies.sweeps.selection import (
    mixed_reference_warning,
    reference_cases,
    shown_among,
)
from torchfsim.studies.sweeps.tables import Row

NO_REFERENCE = "without a reference"  # why a point has no difference
IN_OUTAGE = "among the outages"  # why a quantile has no value


def shown_y(sweep: Sweep, data: list[PointResult]) -> str:
    """Return the quantity to show. Its default is the sum rate if the objectives differ."""
    is_default = sweep.y == OBJECTIVE and not sweep.y_is_chosen
    objectives_differ = len(distinct_value_labels(data)) > 1
    if is_default and objectives_differ and not sweep.shows_iterations:
        return "sum_rate"
    return sweep.y


def shown_points(sweep: Sweep, data: list[PointResult]) -> list[PointResult]:
    """Return the points that are not hidden, each with the values to show and their label."""
    y = shown_y(sweep, data)
    data = [_with_quantity(sweep, point, y) for point in data]
    _check_has_values(sweep, y, data)
    _warn_of_tails(sweep, y, _without_hidden(sweep, data))
    if sweep.difference:  # A hidden point can still be the reference.
        pairs = zip(data, references_of(sweep, data), strict=True)
        data = [_minus_reference(sweep, point, reference) for point, reference in pairs]
        if message := mixed_reference_warning(sweep):
            warn(message)
    data = _without_hidden(sweep, data)
    if all(point.missing for point in data):
        raise InputError(f"every point that would be shown is {data[0].missing}")
    if sweep.shows_seconds or y == TIME:
        _warn_of_old_timings(data)
    return data


def _check_has_values(sweep: Sweep, y: str, data: list[PointResult]) -> None:
    if all(point.missing for point in data):
        lacks_times = sweep.shows_seconds and not any(point.timing for point in data)
        lacking = TIME if lacks_times else y
        needs = quantity(lacking).needs
        raise InputError(f"no finished point of the sweep has {lacking}: it needs {needs}")
    if sweep.shows_tail and len(distinct_value_labels(data)) > 1:
        raise InputError("the points' objectives differ, so they have no common tail; choose a y")


def _without_hidden(sweep: Sweep, data: list[PointResult]) -> list[PointResult]:
    shown = shown_among(sweep, [point.labels for point in data])
    keys = {tuple(labels.values()) for labels in shown}
    return [point for point in data if point.key in keys]


def shown_in_table(sweep: Sweep, data: list[PointResult]) -> list[PointResult]:
    """Return ``shown_points`` for a table, which has one number a point even if CDFs are drawn."""
    return shown_points(replace(sweep, kind=MEAN, at=None), data)


def _with_quantity(sweep: Sweep, point: PointResult, y: str) -> PointResult:
    """Return the point with the values of ``y``. A tail counts outages, and a mean omits them."""
    if point.missing:
        return point
    if y != OBJECTIVE:
        values = read_quantities(point.folder).get(y, NO_VALUES)
        point = replace(point, values=values, value_label=quantity(y).label)
    if not len(point.values) or (sweep.shows_seconds and not point.timing):
        return replace(point, values=NO_VALUES, missing=UNAVAILABLE)
    values = point.values
    if quantity(y).of_users and "log" in (sweep.figure.x_scale, sweep.figure.y_scale):
        # A switched-off user's tiny rate is arbitrary, and would stretch a log axis.
        values = zero_if_switched_off(values, point.rates)
    if sweep.shows_tail or (sweep.kind == CDF and not sweep.difference):
        worst = worst_value(Store.open(point.folder), y)
        values = with_outages(values, point.status, worst)
    else:
        values = np.where(np.isfinite(values), values, np.nan)
    if sweep.shows_tail and sweep.kind != CDF:
        label = _tail_label(sweep, point.value_label, pools_users=values.ndim > 1)
        point = replace(point, value_label=label)
    return replace(point, values=values)


def _tail_label(sweep: Sweep, label: str, pools_users: bool) -> str:
    """Return the label of ``sweep``'s quantile or share, from that of the quantity."""
    if sweep.quantile is not None:
        return f"{label}, {100 * sweep.quantile:g} % quantile"
    return f"Share of {'users' if pools_users else 'drops'} below {sweep.below:g}: {label}"


def _minus_reference(sweep: Sweep, point: PointResult, reference: PointResult) -> PointResult:
    """Return the point with each drop's difference from the same drop of the ``reference``."""
    if point.missing:
        return point
    if reference.missing or reference.value_label != point.value_label:
        return replace(point, values=NO_VALUES, missing=NO_REFERENCE)
    drops = min(len(point.values), len(reference.values))
    values = _paired_values(sweep, point.values[:drops])
    reference_values = _paired_values(sweep, reference.values[:drops])
    return replace(
        point,
        values=values - reference_values,
        value_label=_difference_label(sweep, point.value_label),
        passive=point.passive and reference.passive,
        reference=reference,
    )


def _difference_label(sweep: Sweep, label: str) -> str:
    """Return the label of the paired differences, from that of the quantity."""
    parts = [case_name(axis, case) for axis, case in reference_cases(sweep).items()]
    reference_name = ", ".join(filter(None, map(sweep.figure.renamed, parts)))
    if not sweep.shows_tail:
        label = label.replace("(dBm)", "(dB)")
    return f"{label}, difference from {reference_name}"


def _paired_values(sweep: Sweep, values: np.ndarray) -> np.ndarray:
    """Return the numbers [B] that are paired, from ``values`` [B] or [B, K]."""
    if sweep.below is not None:
        return is_below(values, sweep.below)
    if values.ndim > 1:
        values = values.mean(1)
    return values if sweep.kind == CDF else quantity(sweep.y).summands(values)


def _warn_of_old_timings(data: list[PointResult]) -> None:
    timings = [point.timing for point in data if not point.missing]
    old = [timing for timing in timings if timing and timing.setup_seconds is None]
    if old:
        warn(
            f"{len(old)} points were timed by an earlier release, which charged imports and "
            "compiling to whichever point came first; solve into a new folder to compare times"
        )


def estimate(sweep: Sweep, point: PointResult) -> ConfidenceInterval:
    """Return the one number that stands for a point of ``shown_points``, with its interval."""
    if sweep.difference:
        is_share = sweep.below is not None or sweep.y == "outage"
        return share_difference_interval(point.values) if is_share else interval(point.values)
    if sweep.quantile is not None:
        return quantile_interval(point.values, sweep.quantile)
    if sweep.below is not None:
        return share_below(point.values, sweep.below)
    return quantity(sweep.y).mean(point.values)


def _shown_share(sweep: Sweep, y: str, point: PointResult) -> float | None:
    """Return the share of the poorest drops that the figure describes, or None for no tail.

    A CDF on a log scale reaches down to the very poorest drop, so its share is 0.
    """
    if y == "outage":
        return point.outage_share or None
    if sweep.quantile is not None:
        share = sweep.quantile
    elif sweep.below is not None:
        share = share_below(point.values, sweep.below).mean
    else:
        is_log_cdf = sweep.kind == CDF and sweep.figure.y_scale == "log"
        return 0.0 if is_log_cdf else None
    lower_is_better = worst_value(Store.open(point.folder), y) == np.inf
    return 1 - share if lower_is_better else share


def _warn_of_tails(sweep: Sweep, y: str, data: list[PointResult]) -> None:
    """Warn if the figure shows poor drops that a longer search might still improve."""
    tails = []
    for point in data:
        share = None if point.missing else _shown_share(sweep, y, point)
        if share is not None:
            tails.append((Store.open(point.folder), share))
    warn_of_unrefined(tails, y)


def shown_rows(sweep: Sweep, shown: list[PointResult]) -> list[Row]:
    """Return the figure's numbers, with a row for each point of ``shown_points``."""
    rows = []
    for point in shown:
        value, low, high, drops = estimate(sweep, point)
        row: Row = {"value": value, "low": low, "high": high, "drops": drops}
        if sweep.shows_seconds:
            row[TIME] = point.seconds_per_drop
        row["quantity"] = point.missing or point.value_label
        rows.append(point.labels | sweep.with_column_names(row))
    return rows
