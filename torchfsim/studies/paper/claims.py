"""The claims of the paper's abstract and results, each as paired differences that must be positive.

Where the paper gives no number, "close" is within 5 %, and "much lower" is at least 10 % lower.
Settings that a claim does not vary are the paper's: 30 dBm, 3 layers and 36 atoms.

A *point* is one run of a figure's sweep, named by its labels in the TOML files beside this one. All
points share their B drops (channel draws), so rates are subtracted drop by drop. A difference
within the search gap of its points decides nothing, however narrow its interval. That gap,
``search_gain``, is what a far longer search would add to a point's mean rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from torchfsim.runs.reporting.statistics import ConfidenceInterval, interval
from torchfsim.studies.sweeps.point_results import PointResult

# Fixed atoms lie spread over the panel, at the least spacing, or on one optimised layout for all
# drops. Under "Whole", they move over the whole panel for each drop. ``_PARTS`` names the gains of
# the three steps from spread to "Whole".
_FIXED = ("Fixed, spread", "Fixed, compact", "Fixed, optimised")
_PARTS = ("Gathering", "A better fixed layout", "Moving for each drop")


@dataclass(frozen=True, eq=False)
class Rates:
    """A point's rates, or a paired difference of several points' rates."""

    values: np.ndarray  # [B]
    search_gain: float = 0.0  # the most that a far longer search added at one of those points

    def __sub__(self, other: "Rates") -> "Rates":
        return Rates(self.values - other.values, max(self.search_gain, other.search_gain))

    def __rmul__(self, share: float) -> "Rates":
        return Rates(share * self.values, share * self.search_gain)


Differences = dict[str, Rates]


class Verdict(NamedTuple):
    outcome: str  # "holds", "fails" or "inconclusive"
    comparison: str  # the name of the difference that decides it
    interval: ConfidenceInterval  # of that difference


@dataclass(frozen=True, eq=False)
class Claim:
    """A sentence about one of the paper's figures, which holds if all differences are positive."""

    figure: int
    text: str
    differences: Differences

    def intervals(self) -> dict[str, ConfidenceInterval]:
        """Return intervals that hold together with 95 % confidence (Bonferroni)."""
        confidence = 1 - 0.05 / len(self.differences)
        differences = self.differences.items()
        return {name: interval(rates.values, confidence) for name, rates in differences}

    def verdict(self) -> Verdict:
        """Judge the claim by its least favourable comparison.

        Only differences beyond the search gap count. The claim fails if any interval lies below 0,
        holds if all lie above 0, and is otherwise inconclusive.
        """
        intervals = self.intervals()

        def is_beyond_gap(name: str) -> bool:
            return abs(intervals[name].mean) > self.differences[name].search_gain

        def lower_limit(name: str) -> float:
            return np.nan_to_num(intervals[name].low, nan=-np.inf)

        decisive = list(filter(is_beyond_gap, intervals))
        refuted = [name for name in decisive if intervals[name].high < 0]
        if refuted:
            name = min(refuted, key=lambda name: intervals[name].high)
            return Verdict("fails", name, intervals[name])
        confirmed = [name for name in decisive if intervals[name].low > 0]
        undecided = [name for name in intervals if name not in confirmed]
        name = min(undecided or confirmed, key=lower_limit)
        return Verdict("inconclusive" if undecided else "holds", name, intervals[name])


class _Table:
    """A figure's rates. Call it with a point's labels, in the order of the sweep file's axes."""

    def __init__(self, data: list[PointResult]) -> None:
        self.points = {point.key: point for point in data}
        # The labels along each axis
        self.axes = [list(dict.fromkeys(column)) for column in zip(*self.points, strict=True)]

    def __call__(self, *labels: str) -> Rates:
        return Rates(self.points[labels].rates, self.points[labels].search_gain)


def _by_layers(rate: _Table, *labels: str) -> Differences:
    """Return the gain from each step along the first axis, the layers, at the other ``labels``."""
    return {
        f"L = {more} − L = {less}": rate(more, *labels) - rate(less, *labels)
        for less, more in pairwise(rate.axes[0])
    }


def _convergence(rate: _Table) -> Iterator[Claim]:
    """Yield the claims of figure 1.

    A label such as "P-B-T" gives the blocks that the alternating optimisation updates, in order:
    positions (P), beamforming (B) and phases θ (T).
    """

    def beats(*others: str) -> Differences:
        return {f"P-B-T − {other}": rate("P-B-T") - rate(other) for other in others}

    history = rate.points[("P-B-T",)].history()  # [drops, iterations + 1]
    final = history[:, -1]
    last_tenth_start = int(0.9 * (history.shape[1] - 1))
    late_gain = final - history[:, last_tenth_start]
    margin = Rates(0.01 * final - late_gain, rate("P-B-T").search_gain)
    yield Claim(1, "The algorithm converges", {"1 % of the rate − gain of the last tenth": margin})
    yield Claim(1, "P-B-T is the best order", beats("P-T-B", "B-P-T", "B-T-P", "T-P-B", "T-B-P"))
    subsets = beats("P-B", "P-T", "B-T", "P", "B", "T")
    yield Claim(1, "Leaving out any block lowers the rate", subsets)
    yield Claim(1, "It beats GA and PSO", beats("GA", "PSO"))
    yield Claim(1, "It beats conventional beamforming", beats("ZF", "MMSE", "MRT", "WMMSE"))
    yield Claim(1, "ZF is worse than random", {"Random − ZF": rate("Random") - rate("ZF")})


def _power(rate: _Table) -> Iterator[Claim]:
    """Yield the claims of figure 2, over the power in dBm, the K users and the M antennas."""
    powers, users, antennas = rate.axes
    by_power = {
        f"{high} − {low} dBm, K = {k}, M = {m}": rate(high, k, m) - rate(low, k, m)
        for (low, high), k, m in product(pairwise(powers), users, antennas)
    }
    yield Claim(2, "The rate rises with power", by_power)
    by_antennas = {
        f"M = {many} − M = {few}, K = {k}": rate("30", k, many) - rate("30", k, few)
        for (few, many), k in product(pairwise(antennas), users)
    }
    yield Claim(2, "More antennas raise the rate", by_antennas)
    by_users = {
        f"K = 2 − K = {k}, M = {m}": rate("30", "2", m) - rate("30", k, m)
        for k, m in product(("4", "6"), antennas)
    }
    yield Claim(2, "K = 2 beats K = 4 and K = 6", by_users)


def _layers(rate: _Table) -> Iterator[Claim]:
    """Yield the claims of figure 3, over the L layers and the link from the base station."""
    layers = rate.axes[0]
    near, thin, thick, transmitter, far = rate.axes[1]  # thin and thick are near-field links too

    def above(*pairs: tuple[str, str]) -> Differences:
        return {f"{high} − {low}": rate("3", high) - rate("3", low) for high, low in pairs}

    def growth(link: str) -> Rates:
        return rate(layers[-1], link) - rate(layers[0], link)

    yield Claim(3, "The near field is the best link", above((near, transmitter), (near, far)))
    yield Claim(3, "The far field is the worst link", above((near, far), (transmitter, far)))
    yield Claim(3, "More layers raise the near-field rate", _by_layers(rate, near))
    name = f"near-field gain − TX gain, L = {layers[0]} to {layers[-1]}"
    excess = growth(near) - growth(transmitter)
    yield Claim(3, "FSIM as TX gains less from layers", {name: excess})
    yield Claim(3, "A thicker stack lowers the rate", above((thin, near), (near, thick)))


def _architectures(rate: _Table) -> Iterator[Claim]:
    """Yield the claims of figure 4, over the N atoms and the ways in which they can move."""
    atoms, kinds = rate.axes
    whole = rate("36", "Whole")
    spread, compact, optimised = _FIXED

    def whole_beats(*others: str) -> Differences:
        return {f"Whole − {other}": whole - rate("36", other) for other in others}

    by_atoms = {
        f"N = {more} − N = {less}, {kind}": rate(more, kind) - rate(less, kind)
        for (less, more), kind in product(pairwise(atoms), kinds)
    }
    yield Claim(4, "More atoms raise every scheme's rate", by_atoms)
    yield Claim(4, "Whole is the best architecture", whole_beats(*kinds[1:]))
    yield Claim(4, "Whole beats a fixed SIM on the spread grid", whole_beats(spread))
    yield Claim(4, "Whole beats a fixed SIM on the compact grid", whole_beats(compact))
    yield Claim(4, "Whole beats a fixed SIM on an optimised layout", whole_beats(optimised))
    yield Claim(4, "Whole beats four regions", whole_beats("Regions"))
    partial = whole_beats("Partial 60 %", "Partial 40 %", "Partial 20 %")
    yield Claim(4, "Whole beats partial fluidity", partial)
    yield Claim(4, "Whole beats groups and patches", whole_beats("Grouped", "Patch"))
    yield Claim(4, "Whole beats the flexible metasurface", whole_beats("Flexible"))
    yield Claim(4, "Whole beats discrete ports", whole_beats("Ports"))
    for kind in ("Regions", "Partial 60 %"):
        margin = rate("36", kind) - 0.95 * whole
        yield Claim(4, f"{kind} comes close to whole", {f"{kind} − 95 % of Whole": margin})
    one_axis = ("Horizontal", "Vertical")
    margins = {f"90 % of Whole − {kind}": 0.9 * whole - rate("36", kind) for kind in one_axis}
    yield Claim(4, "One axis alone is much lower", margins)
    fluid = [kind for kind in kinds if kind not in _FIXED]
    for grid in (spread, compact):
        gains = {f"{kind} − {grid}": rate("36", kind) - rate("36", grid) for kind in fluid}
        grid_name = grid.removeprefix("Fixed, ")
        yield Claim(4, f"Fixed on the {grid_name} grid is the worst", gains)


def _assumptions(rate: _Table) -> Iterator[Claim]:
    """Yield the main claims again for each model of an atom. The paper has no such figure."""
    for model in rate.axes[1]:
        for kind in ("Whole", _FIXED[0]):
            text = f"{model}: more layers raise the rate of {kind.lower()}"
            yield Claim(5, text, _by_layers(rate, model, kind))
        whole = rate("3", model, "Whole")
        gains = {f"Whole − {kind}": whole - rate("3", model, kind) for kind in _FIXED}
        yield Claim(5, f"{model}: whole beats every fixed SIM", gains)


def gain_parts(figures: list[list[PointResult]]) -> Iterator[tuple[str, str, ConfidenceInterval]]:
    """Split the gain of fluid atoms over the spread grid in three, by size and by atom model."""
    *_, architectures, assumptions = map(_Table, figures)
    for atoms in architectures.axes[0]:
        for part, gain in _gains(architectures, atoms):
            yield f"N = {atoms}", part, gain
    for model in assumptions.axes[1]:
        for part, gain in _gains(assumptions, "3", model):
            yield model, part, gain


def _gains(rate: _Table, *labels: str) -> Iterator[tuple[str, ConfidenceInterval]]:
    schemes = [rate(*labels, kind) for kind in (*_FIXED, "Whole")]
    for part, (before, after) in zip(_PARTS, pairwise(schemes), strict=True):
        yield part, interval((after - before).values)


def claims(figures: list[list[PointResult]]) -> list[Claim]:
    """Return all claims, from the data of the five figures under one method."""
    makers = (_convergence, _power, _layers, _architectures, _assumptions)
    tables = map(_Table, figures)
    return [claim for make, table in zip(makers, tables, strict=True) for claim in make(table)]
