"""The warnings that follow a solve, and the figures over all drops that they rest on."""

import math
from dataclasses import dataclass

from torchfsim.config import Config
from torchfsim.solvers import result as results
from torchfsim.solvers.setup.portfolio import Calibration


@dataclass
class Diagnostics:
    config: Config
    drawn: bool  # whether the channels are from the built-in model
    layer_gain: float = 0.0  # the largest ‖W‖₂ of a diffraction hop W; above 1 creates energy
    extent: float = 0.0  # metres; the widest span of the last layer's atoms, for its near field
    # The farthest move of a last-layer atom, in wavelengths. It is kept only if the users' channel
    # is a given matrix, which cannot change with the atoms' positions.
    travel: float = 0.0
    rejected_steps: int = 0  # of ao, whose SDP kept a large duality gap, in drops that succeeded
    rejecting_drops: int = 0  # the drops that had such a step

    def add(self, result: results.Result, has_user_channel: bool) -> None:
        gain = float(result.layer_gain.nan_to_num(nan=0, posinf=math.inf).max())
        self.layer_gain = max(self.layer_gain, gain)
        if self.drawn:
            self.extent = max(self.extent, results.widest_extent(result))
        elif has_user_channel:
            self.travel = max(self.travel, results.farthest_move(self.config, result))
        rejected = result.rejected_steps[result.ok]
        self.rejected_steps += int(rejected.sum())
        self.rejecting_drops += int((rejected > 0).sum())

    def warnings(self, calibration: Calibration | None) -> list[str]:
        """``calibration`` has what a far longer search added on a sample, if that was measured."""
        messages = (
            results.passivity_warning(self.layer_gain),
            results.rejection_warning(self.rejected_steps, self.rejecting_drops),
            results.travel_warning(self.travel),
            results.effort_warning(self.config, calibration),
            results.near_field_warning(self.config, self.extent),
        )
        return [message for message in messages if message]
