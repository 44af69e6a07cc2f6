"""How all drops of a run converge, and which are the slowest and the poorest, in bounded memory.

A drop's curve is its objective at each iteration. The poorest drops end with the worst objective,
and the slowest need the most iterations to come within 1 % of their end. Under ``ao`` and
``ao-refit``, block curves say what the positions, the beamforming and the phases each gained.

A chunk is a batch of B drops. A history has every iteration, and a curve only the *steps* that
``curve_steps`` selects: all up to 100, and ever fewer after that.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchfsim.config import Config
from torchfsim.runs.reporting.block_curves import curve_steps
from torchfsim.runs.reporting.quantile_sketch import QuantileSketch, with_columns
from torchfsim.runs.storage.store import BLOCK_CURVES, Store, as_result
from torchfsim.solvers.method import method_for
from torchfsim.support import is_plain_sum_rate

WORST_DROPS = 3  # of the slowest, and of the poorest
_NEAR = 0.01  # a drop is near its end within this share
_NEAR_DECIBELS = 10 * math.log10(1 + _NEAR)


def ascends_sum_rate_instead(config: Config) -> bool:
    """Return whether the method ascends the sum rate, though the run has another goal."""
    return not (is_plain_sum_rate(config) or method_for(config).any_objective)


def iterations_to_end(history: np.ndarray, in_decibels: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the iteration n [B] from which each drop stays within 1 % of its last value.

    For a history f_0 … f_T, that is the least n with |f_t − f_T| ≤ ε for all t ≥ n. Here
    ε = 0.01·max(|f_T|, |f_T − f_0|), which also serves if f_T is near 0, or 10·log₁₀ 1.01 for
    values in dB. The second array [B] is |f_{n−1} − f_T| / ε.
    """
    distance = np.abs(history - history[:, -1:])  # [B, iterations + 1]
    if in_decibels:
        tolerance = np.full(len(history), _NEAR_DECIBELS)
    else:
        final_size = np.abs(history[:, -1])
        total_change = distance[:, 0]
        tolerance = _NEAR * np.maximum(final_size, total_change)
    is_far = distance > tolerance[:, None]
    near_at_the_end = is_far[:, ::-1].argmax(1)  # the number of iterations after the last far one
    needed = np.where(is_far.any(1), history.shape[1] - near_at_the_end, 0)
    last_far = np.maximum(needed - 1, 0)
    distance_before = distance[np.arange(len(history)), last_far]
    return needed, distance_before / np.maximum(tolerance, np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class DropCurves:
    """One drop that succeeded. Its curves are at the ``curve_steps`` of its ``last`` iteration."""

    index: int
    objective: float
    status: int
    iterations_needed: int  # to stay within 1 % of its end
    distance_before: float  # from its end, just before that; it ranks drops that are equally slow
    last: int
    curve: np.ndarray  # [steps]
    block_curves: np.ndarray | None  # [steps, columns]


def _sum_rate_history(final: np.ndarray, block_curves: np.ndarray | None, last: int) -> np.ndarray:
    """Return the sum rate [B, last + 1]: column 0 of the block curves, or else ``final`` [B]."""
    if block_curves is None:
        return np.repeat(final[:, None], last + 1, 1)
    next_kept_step = curve_steps(last).searchsorted(np.arange(last + 1))
    return block_curves[:, next_kept_step, 0].astype(float)


class ChunkCurves:
    """What ``Convergence`` needs of a chunk's successful drops: far less than the chunk."""

    def __init__(self, store: Store, span: range, chunk: Mapping[str, Tensor]) -> None:
        result = as_result(chunk)
        history = result.history.numpy()
        self.last = history.shape[1] - 1
        steps = curve_steps(self.last)
        blocks = chunk[BLOCK_CURVES].numpy() if BLOCK_CURVES in chunk else None
        in_decibels = store.unit.lower().startswith("db")
        if ascends_sum_rate_instead(store.config):
            in_decibels = False
            history = _sum_rate_history(result.sum_rate.numpy(), blocks, self.last)
        ok = result.ok.numpy() & np.isfinite(history).all(1)
        history = history[ok]
        self.indices = np.arange(span.start, span.stop)[ok]
        self.objective = result.objective.numpy()[ok]
        self.status = result.status.numpy()[ok]
        self.user_rates = result.user_rates.numpy()[ok]
        self.curves = history[:, steps]
        # Each drop's iterations to come within 1 % of its end, and the tie-breaker among equals
        self.needed, self.distance_before = iterations_to_end(history, in_decibels)
        self.block_curves = None if blocks is None else blocks[ok]
        gains = chunk.get("block_gains")
        self.block_gains = None if gains is None else gains.numpy()[ok]

    def drop(self, row: int) -> DropCurves:
        return DropCurves(
            index=int(self.indices[row]),
            objective=float(self.objective[row]),
            status=int(self.status[row]),
            iterations_needed=int(self.needed[row]),
            distance_before=float(self.distance_before[row]),
            last=self.last,
            curve=self.curves[row].copy(),
            block_curves=None if self.block_curves is None else self.block_curves[row].copy(),
        )


class Convergence:
    """Statistics over all successful drops. Chunks are added in the order of their drops.

    Attributes:
        drops: How many drops succeeded.
        last: The last iteration of any drop.
        curves: The quantiles of the drops' objective at the ``curve_steps``.
        needed: For each number of iterations, how many drops need it to come near their end.
        slowest, poorest: A few drops, the worst first.
        block_curves: [steps, columns], summed over the ``block_curve_drops`` drops that have them.
        block_gains: [3], each block's total gain, summed over ``block_gain_drops`` drops.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.drops = 0
        self.last = 0
        self.curves = QuantileSketch()
        self._curve_sum = np.zeros((1, 1))
        self.user_rates = QuantileSketch()
        self.user_rate_sums = np.zeros(store.config.system.users)
        self.weakest_rate_sum = 0.0
        self.needed = np.zeros(1, dtype=int)
        self.slowest: list[DropCurves] = []
        self.poorest: list[DropCurves] = []
        self.block_curves = np.zeros(1)
        self.block_curve_drops = 0
        self.block_gains = np.zeros(3)
        self.block_gain_drops = 0

    @property
    def mean_curve(self) -> np.ndarray:
        return self._curve_sum[0] / self.drops

    def add(self, chunk: ChunkCurves) -> None:
        count = len(chunk.indices)
        if not count:
            return
        self.drops += count
        self.last = max(self.last, chunk.last)
        self.curves.add(chunk.curves)
        steps = len(curve_steps(self.last))
        chunk_sum = with_columns(chunk.curves.sum(0, keepdims=True), steps)
        self._curve_sum = with_columns(self._curve_sum, steps) + chunk_sum
        self.user_rates.add(chunk.user_rates)
        self.user_rate_sums += chunk.user_rates.sum(0)
        self.weakest_rate_sum += float(chunk.user_rates.min(1).sum())
        drop_counts = np.bincount(chunk.needed, minlength=self.last + 1)  # by iterations needed
        drop_counts[: len(self.needed)] += self.needed
        self.needed = drop_counts
        if chunk.block_curves is not None:
            self.block_curves = self.block_curves + chunk.block_curves.sum(0, dtype=float)
            self.block_curve_drops += count
        if chunk.block_gains is not None:
            self.block_gains += chunk.block_gains.sum(0)
            self.block_gain_drops += count
        self._keep_slowest(chunk)
        self._keep_poorest(chunk)

    # Both sorts are stable, so among equals the drop with the lowest index is kept.
    def _keep_slowest(self, chunk: ChunkCurves) -> None:
        rows = np.lexsort((-chunk.distance_before, -chunk.needed))
        rows = rows[chunk.needed[rows] > 0]
        drops = self.slowest + [chunk.drop(row) for row in rows[:WORST_DROPS]]
        drops.sort(key=lambda drop: (-drop.iterations_needed, -drop.distance_before))
        self.slowest = drops[:WORST_DROPS]

    def _keep_poorest(self, chunk: ChunkCurves) -> None:
        sign = -1 if self._store.lower_is_better else 1
        rows = np.argsort(sign * chunk.objective, kind="stable")
        drops = self.poorest + [chunk.drop(row) for row in rows[:WORST_DROPS]]
        drops.sort(key=lambda drop: sign * drop.objective)
        self.poorest = drops[:WORST_DROPS]
