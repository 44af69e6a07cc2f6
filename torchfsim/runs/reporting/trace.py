"""What TensorBoard shows of a solve in progress, as small records that can cross a network."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchfsim.config import Config
from torchfsim.objectives import objective_for
from torchfsim.plugins.registry import objective_label
from torchfsim.solvers.method import method_for
from torchfsim.solvers.outcome import Step

_CURVE_POINTS, _PICTURES, _SINGLE_DROPS = 200, 5, 3


def tag_of(config: Config) -> str:
    """Return the TensorBoard group of the objective's curves, which names its unit."""
    name = config.solver.objective
    unit = re.sub(r"\W+", "_", objective_label(name)[1].replace("/", " per "))
    return "sum_rate" if name == "sum-rate" else f"objective_{name}{unit and '_in_'}{unit}"


@dataclass(frozen=True)
class Record:
    iteration: int
    share_done: float
    scalars: dict[str, float]
    layout: tuple[np.ndarray, np.ndarray] | None  # the first drop's points so far, and its phases
    gains: dict[str, float]  # each block's mean gain so far
    wall_time: float


class Tracer:
    """An observer that thins and reduces a method's steps. Each record costs one device sync."""

    def __init__(
        self, config: Config, sink: Callable[[Record], None], finite: torch.Tensor
    ) -> None:
        if not method_for(config).any_objective:  # its steps are those of the sum rate
            config = config.replace({"solver.objective": "sum-rate", "system.min_rate": 0})
        self.objective, self.prefix = objective_for(config, finite), tag_of(config)
        self.sink, self.rows, self.last = sink, finite.nonzero()[:, 0], -1
        self.gains: dict[str, torch.Tensor] = {}
        self.trail: list[np.ndarray] = []

    def __call__(self, step: Step) -> None:
        total, now = max(step.iterations, 1), step.iteration

        def due(count: int) -> bool:
            return now in (0, total) or now * count // total > (now - 1) * count // total

        if not now:  # After running out of memory, a smaller batch starts again.
            self.gains.clear()
        else:
            for block in "PBT":
                if isinstance(gain := step.metrics.get(f"block_gain/{block}"), torch.Tensor):
                    self.gains[block] = gain + self.gains.get(block, 0)
        rows = self.rows[self.rows < len(step.score)]  # after running out of memory, half a chunk
        if not due(_CURVE_POINTS) or now <= self.last or not len(rows):
            return
        self.last = now
        scalars = self._statistics(f"{self.prefix}/", self.objective.unit.shown(step.score), rows)
        for name, metric in step.metrics.items():
            if not isinstance(metric, torch.Tensor) or not metric.dim():
                scalars[name] = float(metric)
            elif name.startswith("sum_rate"):
                scalars |= self._statistics(f"{name}/", metric, rows)
            elif name.startswith(("rank_one_residual/", "ao/largest")):
                scalars[name] = float(metric[rows].max())
            else:
                scalars[name] = float(metric[rows].mean())
        self.trail.append(step.points[min(int(rows[0]), len(step.points) - 1)].cpu().numpy().copy())
        gains = {block: float(gain[rows].mean()) for block, gain in self.gains.items()}
        layout = None
        if due(_PICTURES):
            layout = np.stack(self.trail), step.phases[rows[0]].cpu().numpy().copy()
        self.sink(Record(now, now / total, scalars, layout, gains, time.time()))

    @staticmethod
    def _statistics(prefix: str, rate: torch.Tensor, rows: torch.Tensor) -> dict[str, float]:
        """Return the mean, three quantiles and the values of the first few drops."""
        rates = rate[rows].cpu().numpy()
        finite = np.isfinite(rates)  # a finite channel can still overflow
        valid = rates[finite] if finite.any() else rates
        values = {"mean": valid.mean()}
        values |= {f"quantile_{share}": np.percentile(valid, share) for share in (10, 50, 90)}
        values |= {f"drop_{drop}": rates[n] for n, drop in enumerate(rows[:_SINGLE_DROPS].tolist())}
        return {prefix + name: float(value) for name, value in values.items()}
