"""Warnings that the limits of a search may have shaped a figure.

The search gap is what a far longer search of the method ``joint`` would add to the objective, as a
mean over drops. ``search_gain`` is that gap in the objective's unit. Two points (runs of a sweep)
that differ by less have no certain order. As a mean, the gap says little about the poorest drops,
the tail, so a tail is trusted only once ``refine`` has solved those drops again.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchfsim.errors import warn
from torchfsim.runs.refining import is_searched
from torchfsim.runs.storage.store import Store
from torchfsim.studies.sweeps.grid import Sweep
from torchfsim.studies.sweeps.point_results import PointResult

_TAIL_SHARE = 0.25  # beyond this share of the poorest drops, the search gap describes them
# The quantities whose tails get no warning
_NOT_SEARCHED = ("layout_bound", "upper_bound", "iterations", "estimation_error_db")


def warn_of_unrefined(tails: list[tuple[Store, float]], y: str) -> None:
    """Warn of unrefined ``tails``, each a run and the share of its poorest drops that is shown."""
    if y in _NOT_SEARCHED:
        return
    tails = [
        (store, share)
        for store, share in tails
        if is_searched(store.config) and share <= _TAIL_SHARE
    ]
    if any(store.refinement is None for store, _ in tails):
        warn(
            "the search gap of joint describes only the mean. Its poorest drops are those that it "
            "solved worst, so this tail may be pessimistic; 'torchfsim refine' solves them again"
        )
    for store, share in tails:
        refinement = store.refinement
        if refinement and y not in (refinement.by, "outage"):
            warn(
                f"the drops were refined by {refinement.by}, so the tail of {y} may be pessimistic"
            )
        elif refinement and share > refinement.covered_share:
            warn(
                "this tail holds drops that were not refined, so it may be pessimistic; refine "
                f"a larger share than worst = {refinement.worst:g}"
            )


class _ClosePair(NamedTuple):
    """Two points whose order a longer search might reverse."""

    lower: PointResult
    higher: PointResult
    difference: float  # of their mean objectives
    search_gain: float  # the larger of their two


def _comparable_groups(sweep: Sweep, data: list[PointResult]) -> list[list[PointResult]]:
    """Group the points that share an objective and an x. One series alone is compared along x."""
    x_axis = sweep.along if len(sweep.axes) > 1 else None
    groups: dict[tuple[str | None, str], list[PointResult]] = {}
    for point in data:
        if np.isfinite(point.values).any():
            x = point.labels[x_axis] if x_axis else None
            groups.setdefault((x, point.value_label), []).append(point)
    return list(groups.values())


def _close_pairs(group: list[PointResult]) -> Iterator[_ClosePair]:
    means = {point: float(np.nanmean(point.values)) for point in group}
    for lower, higher in pairwise(sorted(group, key=lambda point: means[point])):
        difference = means[higher] - means[lower]
        search_gain = max(lower.search_gain, higher.search_gain)
        if search_gain > difference:
            yield _ClosePair(lower, higher, difference, search_gain)


def gap_warning(sweep: Sweep, data: list[PointResult]) -> str | None:
    """Return a warning if two points differ by less than the gain from a longer search."""
    pairs = [pair for group in _comparable_groups(sweep, data) for pair in _close_pairs(group)]
    if not pairs:
        return None
    worst = max(pairs, key=lambda pair: pair.search_gain - pair.difference)
    points = (worst.lower, worst.higher)
    names = " and ".join(f"({', '.join(point.key)})" for point in points)
    advice = _gap_advice(max(points, key=lambda point: point.search_gain))
    return (
        f"the search gap exceeds the difference in {len(pairs)} of the pairs of points, so "
        f"their order is open: {names} differ by {worst.difference:.2g}, and a longer search "
        f"adds {worst.search_gain:.2g}{advice}"
    )


def _gap_advice(point: PointResult) -> str:
    solver = Store.open(point.folder).config.solver
    if solver.iterations is not None:
        return ". More solver.iterations narrow the gap"
    return "" if solver.effort == "thorough" else ". A higher solver.effort narrows the gap"
