"""Means with 95 % intervals."""

import math
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    mean: float
    low: float
    high: float
    drops: int


def interval(values: np.ndarray, confidence: float = 0.95) -> Interval:
    """Return the mean of the finite values with Student's interval, which needs two of them."""
    from scipy.special import stdtrit

    values = values[np.isfinite(values)]
    count = len(values)
    mean = float(values.mean()) if count else math.nan
    half = math.nan
    if count > 1:
        quantile = stdtrit(count - 1, (1 + confidence) / 2)
        half = float(quantile * values.std(ddof=1)) / math.sqrt(count)
    return Interval(mean, mean - half, mean + half, count)
