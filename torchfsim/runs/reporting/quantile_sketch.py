"""Quantiles of many columns over a stream of drops, in memory that grows only as a logarithm."""

import collections

import numpy as np

# Up to this many drops the quantiles are exact. For a million, a rank is off by under 0.1 %.
_CAPACITY = 8192


def with_columns(values: np.ndarray, count: int) -> np.ndarray:
    """Return ``values`` [rows, ·] with at least ``count`` columns, by repeating the last."""
    lacking = count - values.shape[1]
    return np.pad(values, ((0, 0), (0, lacking)), "edge") if lacking > 0 else values


class QuantileSketch:
    """Munro and Paterson's method: a full level is sorted, and every second value goes up a level.

    Each column is sorted by itself, so a kept row is no longer one drop. A value at level n stands
    for 2ⁿ drops. The result depends on the order of the drops, but not on how they are cut into
    batches.
    """

    def __init__(self) -> None:
        self._levels: list[np.ndarray] = []  # each is [values, columns]
        self._halvings = collections.Counter[int]()  # by level

    def add(self, values: np.ndarray) -> None:
        """Add finite ``values`` [drops, columns]. Missing columns repeat the last one."""
        columns = max([values.shape[1], *(level.shape[1] for level in self._levels)])
        self._levels = [with_columns(level, columns) for level in self._levels]
        self._add_at(0, with_columns(values.astype(np.float32), columns))

    def _add_at(self, level: int, values: np.ndarray) -> None:
        if level == len(self._levels):
            self._levels.append(values[:0])
        values = np.concatenate([self._levels[level], values])
        while len(values) >= _CAPACITY:
            # The lower and the upper of each pair take turns, so that their errors cancel.
            self._halvings[level] += 1
            ordered = np.sort(np.ascontiguousarray(values[:_CAPACITY].T)).T
            start = self._halvings[level] % 2
            self._add_at(level + 1, ordered[start::2])
            values = values[_CAPACITY:]
        self._levels[level] = values.copy()

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the kept values [n, columns], and for how many drops [n] each row stands."""
        weights = [np.full(len(values), 2**level) for level, values in enumerate(self._levels)]
        return np.concatenate(self._levels), np.concatenate(weights)

    def quantiles(self, shares: list[float]) -> np.ndarray:
        """Return [shares, columns], interpolated as by ``numpy.quantile``."""
        values, weights = self.weighted()
        wanted_ranks = np.array(shares) * (weights.sum() - 1)
        quantiles = []
        for column in values.T:
            order = column.argsort()
            # A value has the middle rank of the drops that it stands for, counted from 0.
            ranks = weights[order].cumsum() - (weights[order] + 1) / 2
            quantiles.append(np.interp(wanted_ranks, ranks, column[order]))
        return np.stack(quantiles, 1)
