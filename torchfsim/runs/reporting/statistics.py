"""Means and shares over drops, with 95 % confidence intervals. What is not finite is left out."""

import math
from typing import NamedTuple

import numpy as np

_NORMAL_QUANTILE = 1.959964  # z, of 97.5 %
_DECIBELS_PER_LN = 10 / math.log(10)  # 10 log₁₀ x is this times ln x


class ConfidenceInterval(NamedTuple):
    mean: float
    low: float
    high: float
    drops: int


NO_INTERVAL = ConfidenceInterval(math.nan, math.nan, math.nan, 0)


def half_width(deviation: float, count: int, confidence: float = 0.95) -> float:
    """Return t·s/√n, half of Student's interval for a mean of n values with the deviation s."""
    from scipy.special import stdtrit  # the quantile of Student's t, without loading scipy.stats

    t = stdtrit(count - 1, (1 + confidence) / 2)
    return float(t * deviation) / math.sqrt(count)


def interval(values: np.ndarray, confidence: float = 0.95) -> ConfidenceInterval:
    """Return the mean of the finite values with Student's interval, which needs two of them."""
    values = values[np.isfinite(values)]
    count = len(values)
    if not count:
        return NO_INTERVAL
    mean = float(values.mean())
    half = math.nan
    if count > 1:
        half = half_width(float(values.std(ddof=1)), count, confidence)
    return ConfidenceInterval(mean, mean - half, mean + half, count)


def share_interval(flags: np.ndarray) -> ConfidenceInterval:
    """Return the share of ones among the finite ``flags``, with Wilson's 95 % interval."""
    flags = flags[np.isfinite(flags)]
    count = len(flags)
    if not count:
        return NO_INTERVAL
    share = float(flags.mean())
    low, high = wilson_limits(np.array(share), count)
    return ConfidenceInterval(share, float(low), float(high), count)


def wilson_limits(shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of Wilson's 95 % interval for each of the ``shares`` p of n drops.

    With c = z²/n, they are (p + c/2 ± √(c·p·(1 − p) + c²/4)) / (1 + c). SciPy's ``binomtest`` has
    this interval only for one whole number of drops. A CDF needs it for a thousand shares at once,
    and a share of the users gives fractions of a drop.
    """
    c = _NORMAL_QUANTILE**2 / count
    centre = (shares + c / 2) / (1 + c)
    half = np.sqrt(c * shares * (1 - shares) + c**2 / 4) / (1 + c)
    low = np.where(shares > 0, centre - half, 0)
    high = np.where(shares < 1, centre + half, 1)
    return low, high


def share_difference_interval(differences: np.ndarray) -> ConfidenceInterval:
    """Return the mean of paired ``differences`` of flags, with Bonett and Price's 95 % interval.

    Each difference is from −1 to 1. The interval is the normal one after adding two drops, with −1
    and +1. Student's interval would have no width if no drop differs.
    """
    differences = differences[np.isfinite(differences)]
    if not len(differences):
        return NO_INTERVAL
    mean = float(differences.mean())
    padded = np.append(differences, [-1, 1])
    half = _NORMAL_QUANTILE * float(padded.std()) / math.sqrt(len(padded))
    low = np.clip(padded.mean() - half, -1, mean)
    high = np.clip(padded.mean() + half, mean, 1)
    return ConfidenceInterval(mean, float(low), float(high), len(differences))


def power_interval(decibels: np.ndarray) -> ConfidenceInterval:
    """Average powers that are given in dB, and return the mean and its interval in dB.

    For the linear mean m ± h, that is 10·log₁₀ m ± (10/ln 10)·h/m, to first order in h.
    """
    mean, _, high, count = interval(10 ** (decibels / 10))
    level = 10 * math.log10(mean)
    half = _DECIBELS_PER_LN * (high - mean) / mean
    return ConfidenceInterval(level, level - half, level + half, count)


def power_summands(decibels: np.ndarray) -> np.ndarray:
    """Return terms whose plain mean and interval are those of ``power_interval``.

    They are 10·log₁₀ x, linearised about the mean m of the powers x:
    10·log₁₀ m + (10/ln 10)·(x/m − 1).
    """
    level = power_interval(decibels).mean
    relative_powers = 10 ** ((decibels - level) / 10)
    return level + _DECIBELS_PER_LN * (relative_powers - 1)
