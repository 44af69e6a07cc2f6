"""Saying that the tail of a search is less certain than its mean."""

from itertools import pairwise

import numpy as np

from torchfsim.errors import warn
from torchfsim.runs.refining import is_searched
from torchfsim.runs.storage.store import Store
from torchfsim.studies.sweeps.grid import Sweep
from torchfsim.studies.sweeps.point_results import PointResult

_TAIL_SHARE = 0.25  # beyond this share of the poorest drops, the search gap describes them
_NOT_SEARCHED = ("layout_bound", "upper_bound", "iterations", "estimation_error_db")


def warn_of_unrefined(tails: list[tuple[Store, float]], y: str) -> None:
    """Warn if ``joint`` solved any of the ``tails``: runs, each with the share that is shown."""
    if y in _NOT_SEARCHED:
        return
    tails = [(store, share) for store, share in tails if is_searched(store.config)]
    tails = [(store, share) for store, share in tails if share <= _TAIL_SHARE]
    if any(store.refinement is None for store, _ in tails):
        warn(
            "the search gap of joint describes only the mean. Its poorest drops are those that it "
            "solved worst, so this tail may be pessimistic; 'torchfsim refine' solves them again"
        )
    for store, share in tails:
        record = store.refinement
        if record and y not in (record.by, "outage"):
            warn(f"the drops were refined by {record.by}, so the tail of {y} may be pessimistic")
        elif record and share > record.covered_share:
            warn(
                "this tail holds drops that were not refined, so it may be pessimistic; refine "
                f"a larger share than worst = {record.worst:g}"
            )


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
