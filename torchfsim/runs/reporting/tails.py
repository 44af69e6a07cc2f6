"""Quantiles and shares of drops, with 95 % intervals that assume no distribution.

``values`` is [B] for B drops, or [B, K] for their K users. NaN is left out; infinity is a value.
The users of a drop are not independent, so together they count as one sample.
"""

import math

import numpy as np

from torchfsim.errors import InputError
from torchfsim.runs.reporting.statistics import NO_INTERVAL, ConfidenceInterval, share_interval

_BEYOND_EACH_END = 0.025  # the probability that the true quantile lies beyond an interval's end


def without_nan(values: np.ndarray) -> np.ndarray:
    """Return the drops that have a value."""
    lacking = np.isnan(values)
    if values.ndim > 1:
        lacking = lacking.any(1)
    return values[~lacking]


def drops_needed(share: float) -> int:
    """Return the fewest drops whose two extremes enclose the ``share`` quantile at 95 %.

    All n drops miss a tail of probability p with the probability (1 − p)ⁿ, which must be ≤ 2.5 %.
    """
    tail = min(share, 1 - share)
    return math.ceil(math.log(_BEYOND_EACH_END) / math.log1p(-tail))


def check_enough_drops(share: float, drops: int) -> None:
    if drops < drops_needed(share):
        raise InputError(
            f"the {100 * share:g} % quantile needs at least {drops_needed(share)} drops for its "
            f"95 % interval, and there are {drops}; raise run.drops, which solves only the new ones"
        )


def quantile_interval(values: np.ndarray, share: float) -> ConfidenceInterval:
    """Return the least value that has that ``share`` of all at or below it, with its interval.

    Of n drops, the number below the true quantile is Binomial(n, share). If its 2.5 % and 97.5 %
    points are l and u, the interval is from the l-th to the (u + 1)-th smallest value. With K users
    in a drop, each of these ranks stands for K sorted values, and the outermost is taken.
    """
    from scipy.stats import binom

    values = without_nan(values)
    drops = len(values)
    if not drops:
        return NO_INTERVAL
    check_enough_drops(share, drops)
    ordered = np.sort(values, axis=None)
    values_per_drop = len(ordered) // drops
    rank = math.ceil(round(share * len(ordered), 9))  # rounded, or 0.07 * 100 would give 8
    low_rank = int(binom.ppf(_BEYOND_EACH_END, drops, share))
    high_rank = int(binom.ppf(1 - _BEYOND_EACH_END, drops, share)) + 1
    low = ordered[(low_rank - 1) * values_per_drop]
    high = ordered[high_rank * values_per_drop - 1]
    return ConfidenceInterval(float(ordered[rank - 1]), float(low), float(high), drops)


def is_below(values: np.ndarray, level: float) -> np.ndarray:
    """Return 1 for a drop below the ``level``, or the share of its users that are, or NaN."""
    flags = np.where(np.isnan(values), np.nan, values < level)
    return flags.mean(1) if flags.ndim > 1 else flags


def share_below(values: np.ndarray, level: float) -> ConfidenceInterval:
    return share_interval(is_below(values, level))
