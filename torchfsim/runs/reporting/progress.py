"""The running mean of a run's objective, its failures and its speed, against the drops done.

Drops arrive in *chunks*, or batches. A drop is an *outage* if its design is valid but leaves a user
short of a target. Any other drop without success has *failed*. The mean leaves out both.
"""

import math
import time

import numpy as np

from torchfsim.runs.reporting.live import LiveLog
from torchfsim.runs.reporting.statistics import half_width
from torchfsim.runs.reporting.trace import curve_tag, objective_tag
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.status import UNSERVED, Status

_POINTS = 200  # on each curve, however many drops there are


class RunningMean:
    """Logs the statistics of the drops so far, whenever another 1/200 of the run is done."""

    def __init__(self, store: Store, log: LiveLog) -> None:
        self._store = store
        self._log = log
        name = f"progress/mean_{objective_tag(store.config, store.unit)}"
        self._mean_tags = [name, f"{name}_low", f"{name}_high"]
        self._began = time.perf_counter()
        self._solved_now = 0  # drops solved since then
        self._done = 0  # drops added, with those of an earlier start
        self._failed = 0
        self._outages = 0
        self._count = 0  # of the drops in the mean
        self._mean = 0.0
        self._squares = 0.0  # the sum of the squared distances from the mean

    def count_solved(self, drops: int) -> None:
        self._solved_now += drops

    def add(self, objective: np.ndarray, status: np.ndarray, is_new: bool) -> None:
        """Add the next chunk. It is logged if it ``is_new``, and not from an earlier start."""
        before = self._done
        self._done += len(status)
        outages = int(np.isin(status, UNSERVED).sum())
        self._outages += outages
        self._failed += int((status > Status.ITERATION_LIMIT).sum()) - outages
        self._add_to_mean(objective[np.isfinite(objective)])
        if not before:
            self._add_bands()
        total = self._store.drops
        reaches_a_point = _POINTS * self._done // total > _POINTS * before // total
        if is_new and (not before or reaches_a_point):
            with self._log.board() as board:
                board.scalars(self._values(), self._done)

    def _add_bands(self) -> None:
        """Tell TensorBoard which tags to draw as a line with a shaded band."""
        curve = curve_tag(self._store.config, self._store.unit)
        spread = [f"{curve}/{name}" for name in ("mean", "quantile_10", "quantile_90")]
        charts = {
            "Running mean, with its 95 % interval": self._mean_tags,
            "Mean, with the 10 % and 90 % quantiles": spread,
        }
        with self._log.board() as board:
            board.bands("All drops", charts)

    def _add_to_mean(self, values: np.ndarray) -> None:
        """Add n ``values`` to the m so far by Chan's update, which avoids cancellation.

        With their variance v, and δ as their mean less the mean so far, the sum of squares grows by
        n·(v + δ²·m/(m + n)), and the mean by δ·n/(m + n).
        """
        if not len(values):
            return
        count = self._count + len(values)
        shift = float(values.mean()) - self._mean
        between = shift**2 * self._count / count
        self._squares += len(values) * (float(values.var()) + between)
        self._mean += shift * len(values) / count
        self._count = count

    def _values(self) -> dict[str, float]:
        mean, low, high = self._mean_tags
        values: dict[str, float] = {"progress/failed_drops": self._failed}
        if self._outages:
            values["progress/outages"] = self._outages
        if self._solved_now:
            seconds = time.perf_counter() - self._began
            values["progress/drops_a_second"] = self._solved_now / seconds
        if self._count:
            values[mean] = self._mean
        if self._count > 1:
            deviation = math.sqrt(self._squares / (self._count - 1))
            half = half_width(deviation, self._count)
            values |= {low: self._mean - half, high: self._mean + half}
        return values
