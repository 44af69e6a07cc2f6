"""What TensorBoard shows of the first chunk's solve, as small records that can cross a network.

A chunk is a batch of drops. A method reports each of its steps to a ``Tracer``, which reduces some
of them to a few numbers over the drops. Each number has a tag, its name in TensorBoard.
A block is the positions (P), the beamforming (B) or the phases (T), and its gain is the sum rate
that its updates added. B in a shape counts drops.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchfsim.config import Config
from torchfsim.objectives import objective_for
from torchfsim.plugins.registry import objective_label
from torchfsim.runs.reporting.block_curves import BLOCKS
from torchfsim.solvers.method import method_for
from torchfsim.solvers.outcome import Step
from torchfsim.stopwatch import Stopwatch
from torchfsim.support import PLAIN_SUM_RATE

FIRST_CHUNK = "first_chunk/"
_DETAILS = "first_chunk_details/"
# The most records in a solve, and the most of them with a picture. Iteration 0 is extra in both.
_CURVE_POINTS = 200
_PICTURES = 5
_PERCENTILES = (10, 50, 90)
_OF_THE_WORST_DROP = ("rank_one_residual/", "ao/largest")  # other metrics are means


def objective_tag(config: Config, unit: str | None = None) -> str:
    """Return the objective's name in tags, with its ``unit``, by default the registered one."""
    name = config.solver.objective
    if unit is None:
        _, unit = objective_label(name)
    if name == "sum-rate":
        return "sum_rate"
    unit = re.sub(r"\W+", "_", unit.replace("/", " per "))
    return f"objective_{name}_in_{unit}" if unit else f"objective_{name}"


def curve_tag(config: Config, unit: str | None = None) -> str:
    """Return the tag of what the method ascends, which may be the sum rate for any objective."""
    return objective_tag(config, unit) if method_for(config).any_objective else "sum_rate"


@dataclass(frozen=True)
class Record:
    iteration: int
    share_done: float  # of the method's iterations
    scalars: dict[str, float]  # by tag
    # For a picture of the first drop: its atoms' points [records, L, N, 3] and phases [L, N]
    layout: tuple[np.ndarray, np.ndarray] | None
    gains: dict[str, float]  # each block's mean gain so far
    seconds: float  # since the chunk was begun, with its start and without one-off costs


class Tracer:
    """An observer that thins and reduces a method's steps. Each record costs one device sync.

    Only drops whose channels are ``finite`` [B] count. Rates are net of the time for pilots.
    The ``stopwatch`` stands still while a record is made and passed to the ``sink``.
    """

    def __init__(
        self, config: Config, sink: Callable[[Record], None], finite: Tensor, stopwatch: Stopwatch
    ) -> None:
        self._curve = FIRST_CHUNK + curve_tag(config)
        if not method_for(config).any_objective:  # its steps are those of the sum rate
            config = config.replace(PLAIN_SUM_RATE)
        objective = objective_for(config, finite)
        self._unit = objective.unit
        self._data_share = config.data_share
        self._score_factor = config.data_share if objective.scales_with_rates else 1
        self._sink = sink
        self._stopwatch = stopwatch
        self._finite_rows = finite.nonzero()[:, 0]
        self._last = -1  # the iteration of the last record
        self._gains: dict[str, Tensor] = {}
        self._trail: list[np.ndarray] = []

    def __call__(self, step: Step) -> None:
        if not step.iteration:  # After running out of memory, a smaller batch starts again.
            self._gains.clear()
        for block in BLOCKS:
            gain = step.metrics.get(f"block_gain/{block}")
            if isinstance(gain, Tensor):
                self._gains[block] = gain + self._gains.get(block, 0)
        if not _is_due(step, _CURVE_POINTS) or step.iteration <= self._last:
            return
        # A batch that was halved has only the chunk's first drops. This indexing waits for the
        # device, so the time below includes the step.
        rows = self._finite_rows[self._finite_rows < len(step.score)]
        if len(rows):
            self._last = step.iteration
            seconds = self._stopwatch.seconds
            with self._stopwatch.paused():
                self._sink(self._record(step, rows, seconds))

    def _record(self, step: Step, rows: Tensor, seconds: float) -> Record:
        # A score is the objective as it is maximised, and ``shown`` gives it in the user's unit.
        values = self._score_factor * _finite(self._unit.shown(step.score)[rows])
        scalars = {f"{self._curve}/mean": float(values.mean())}
        for percent in _PERCENTILES:
            scalars[f"{self._curve}/quantile_{percent}"] = float(np.percentile(values, percent))
        gains = {}
        for block, gain in self._gains.items():
            gains[block] = self._data_share * float(_finite(gain[rows]).mean())
            scalars[f"{FIRST_CHUNK}block_gain_so_far/{block}"] = gains[block]
        for name, metric in step.metrics.items():
            scalars[_DETAILS + name] = self._reduced(name, metric, rows)

        first = int(rows[0])
        layout_row = min(first, len(step.points) - 1)  # all drops may share one layout
        self._trail.append(step.points[layout_row].cpu().numpy().copy())
        layout = None
        if _is_due(step, _PICTURES):
            phases = step.phases[first].cpu().numpy().copy()
            layout = (np.stack(self._trail), phases)
        share_done = step.iteration / max(step.iterations, 1)
        return Record(step.iteration, share_done, scalars, layout, gains, seconds)

    def _reduced(self, name: str, metric: Tensor | float, rows: Tensor) -> float:
        """Return one number for a metric [B]: its mean over the ``rows``, or its largest."""
        if not isinstance(metric, Tensor) or not metric.dim():
            return float(metric)
        values = _finite(metric[rows])
        if name.startswith(("sum_rate_after_", "block_gain/")):
            return self._data_share * float(values.mean())
        return float(values.max() if name.startswith(_OF_THE_WORST_DROP) else values.mean())


def _is_due(step: Step, count: int) -> bool:
    """Return whether it is the first or the last step, or one of ``count`` evenly spaced ones."""
    total = max(step.iterations, 1)
    marks_passed = step.iteration * count // total
    marks_passed_before = (step.iteration - 1) * count // total
    return step.iteration in (0, total) or marks_passed > marks_passed_before


def _finite(values: Tensor) -> np.ndarray:
    """Return the finite values, unless there is none. A finite channel can still overflow."""
    array = values.cpu().numpy()
    is_finite = np.isfinite(array)
    return array[is_finite] if is_finite.any() else array
