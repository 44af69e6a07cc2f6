"""Each drop's gains, residuals and rejected steps at each iteration of ``ao`` and ``ao-refit``.

Those methods improve three *blocks* of variables in turn: the positions (P), the beamforming (B)
and the phases θ (T). A block's gain is the sum rate that it added. A rank-one residual says how far
an SDP's solution is from one that a design can have. A step is rejected if its SDP was not solved
to a certified accuracy. A *curve* has these values at a selection of the iterations.
"""

import numpy as np
import torch
from torch import Tensor

from torchfsim.solvers.outcome import Step

BLOCKS = {"P": "positions", "B": "beamforming", "T": "phases"}  # in the order of ``block_gains``
# The last axis of a chunk's ``block_curves``. Gains count from the start.
COLUMNS = (
    "sum_rate",
    *(f"gain_of_{name}" for name in BLOCKS.values()),
    "rank_one_residual_of_beamforming",
    "rank_one_residual_of_phases",
    "rejected_steps",
)
GAINS = slice(1, 4)  # the three gain_of_ columns
# The names under which a method reports the last three columns
_OTHER_METRICS = ("rank_one_residual/B", "rank_one_residual/T", "ao/rejected_steps")
# Every iteration up to 100 is kept, then 100 more at equal ratios, up to solver.iterations' limit
_LATE_STEPS = np.geomspace(100, 100_000, 101).round().astype(int)
_KEPT_STEPS = np.union1d(np.arange(100), _LATE_STEPS)


def curve_steps(last: int) -> np.ndarray:
    """Return the iterations that a curve keeps. All but the ``last`` are the same in any run."""
    return np.append(_KEPT_STEPS[last > _KEPT_STEPS], last)


class BlockRecorder:
    """Called after each iteration of one batch. Its values stay on the device, so no GPU waits."""

    def __init__(self) -> None:
        self._gains: dict[str, Tensor] = {}
        self._rows: dict[int, Tensor] = {}  # by iteration, each [drops, columns]
        self._has_metrics = False

    def __call__(self, step: Step) -> None:
        zero = torch.zeros_like(step.score)
        for block in BLOCKS:
            gain = step.metrics.get(f"block_gain/{block}", zero)
            self._gains[block] = self._gains.get(block, zero) + gain
        self._has_metrics |= bool(step.metrics)
        if step.iteration in _KEPT_STEPS or step.iteration == step.iterations:
            others = [zero + step.metrics.get(name, torch.nan) for name in _OTHER_METRICS]
            columns = [step.score, *self._gains.values(), *others]
            self._rows[step.iteration] = torch.stack(columns, 1)

    def curves(self, last: int, data_share: float) -> Tensor | None:
        """Return [drops, steps, columns] at the ``curve_steps``, or None if no block was seen."""
        if not self._has_metrics:
            return None
        end = max(self._rows)  # all drops had stopped here, so later steps repeat this row
        steps = curve_steps(last).clip(max=end).tolist()
        curves = torch.stack([self._rows[step] for step in steps], 1)
        curves[..., : GAINS.stop] *= data_share  # the rate and its gains, net of the pilots' time
        return curves.float()
