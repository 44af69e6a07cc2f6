"""Means with 95 % intervals."""

import math
from typing import NamedTuple

import numpy as np

_NORMAL_QUANTILE = 1.959964  # of 97.5 %


class ConfidenceInterval(NamedTuple):
    mean: float
    low: float
    high: float
    drops: int


def half_width(deviation: float, count: int, confidence: float = 0.95) -> float:
    """Return half of Student's interval, for a mean of ``count`` values with that ``deviation``."""
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, (1 + confidence) / 2) * deviation) / math.sqrt(count)


def interval(values: np.ndarray, confidence: float = 0.95) -> ConfidenceInterval:
    """Return the mean of the finite values with Student's interval, which needs two of them."""
    values = values[np.isfinite(values)]
    count = len(values)
    mean = float(values.mean()) if count else math.nan
    half = half_width(float(values.std(ddof=1)), count, confidence) if count > 1 else math.nan
    return ConfidenceInterval(mean, mean - half, mean + half, count)


def share_interval(flags: np.ndarray) -> ConfidenceInterval:
    """Return the share of ones among the finite ``flags``, with Wilson's 95 % interval."""
    flags = flags[np.isfinite(flags)]
    if not (count := len(flags)):
        return ConfidenceInterval(math.nan, math.nan, math.nan, 0)
    share = float(flags.mean())
    low, high = wilson_limits(np.array(share), count)
    return ConfidenceInterval(share, float(low), float(high), count)


def wilson_limits(shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of Wilson's 95 % interval for each of the ``shares`` of ``count`` drops."""
    pull = _NORMAL_QUANTILE**2 / count
    centre = (shares + pull / 2) / (1 + pull)
    half = np.sqrt(pull * shares * (1 - shares) + pull**2 / 4) / (1 + pull)
    return np.where(shares > 0, centre - half, 0), np.where(shares < 1, centre + half, 1)


def share_difference_interval(differences: np.ndarray) -> ConfidenceInterval:
    """Return the mean of paired ``differences`` of flags, with Bonett and Price's 95 % interval.

    It adds a drop that differs each way. Student's would have no width if no drop differs.
    """
    differences = differences[np.isfinite(differences)]
    if not len(differences):
        return ConfidenceInterval(math.nan, math.nan, math.nan, 0)
    mean = float(differences.mean())
    padded = np.append(differences, [-1, 1])
    half = _NORMAL_QUANTILE * float(padded.std()) / math.sqrt(len(padded))
    low = np.clip(padded.mean() - half, -1, mean)
    high = np.clip(padded.mean() + half, mean, 1)
    return ConfidenceInterval(mean, float(low), float(high), len(differences))


def power_interval(decibels: np.ndarray) -> ConfidenceInterval:
    """Average powers that are given in dB. The mean and its interval are in dB, to first order."""
    mean, _, high, count = interval(10 ** (decibels / 10))
    level, half = 10 * math.log10(mean), 10 / math.log(10) * (high - mean) / mean
    return ConfidenceInterval(level, level - half, level + half, count)


def power_summands(decibels: np.ndarray) -> np.ndarray:
    """Return terms whose plain mean and interval are those of ``power_interval``."""
    level = power_interval(decibels).mean
    return level + 10 / math.log(10) * (10 ** ((decibels - level) / 10) - 1)
