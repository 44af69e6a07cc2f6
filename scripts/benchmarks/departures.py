"""What each departure of ``ao`` from the printed Algorithm 1 is worth.

Each row undoes one, and gives the paired change of the sum rate. A departure without a setting is
undone by a patch. The argument is the number of drops (default 16).
"""

import contextlib
import sys
import types
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from common import header, row
from torch import Tensor

import torchfsim as fs
from torchfsim.runs.execution.sizing import Load
from torchfsim.runs.reporting.statistics import interval
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.methods.ao import beamforming, positions, sca

PRINTED = fs.load_config(Path(__file__).parents[2] / "docs/examples/algorithm-1.toml")
POWERS_DBM = 30, -20


def clipped_step(layouts: LayoutSet, points: Tensor, gradient: Tensor, size: Tensor) -> Tensor:
    """The paper's projection: each line of atoms is pushed clear of the last, and then clipped."""
    limits = layouts.limits
    table = points.addcmul(size, gradient).unflatten(2, limits.grid)  # [B, L, rows, columns, 3]
    for lines in (table[..., 0].mT, table[..., 2]):
        for line in range(1, lines.shape[2]):
            least = lines[:, :, line - 1].amax(-1, keepdim=True) + limits.spacing
            lines[:, :, line] = lines[:, :, line].maximum(least)
    lower, upper = (torch.from_numpy(x).to(points) for x in (limits.lower, limits.upper))
    return table.flatten(2, 3).clamp(lower, upper)


SETTINGS: dict[str, dict[str, Any]] = {
    "The order B, T, P": {"order": "BTP"},
    "One position step": {"gradient_step": PRINTED.solver.gradient_step},
    "Every update is kept": {"updates": "all"},
    "The penalty is reset": {"penalty_memory": "reset"},
    "Absolute tests": {"tolerances": "absolute"},
    "All of these": PRINTED.solver.model_dump(exclude_unset=True),
}
UNSCALED = types.SimpleNamespace(full_power=lambda precoder: precoder)
PATCHES: dict[str, Any] = {
    "Projection by clipping": patch.object(positions, "position_step", clipped_step),
    "The SDP's own power": patch.object(beamforming, "precoding", UNSCALED),
    "No cap on the interference's cost": patch.object(sca, "_MAX_LEAK_COST", torch.inf),
}


def rates(power_dbm: float, departure: str | None) -> Tensor:
    drops = int(sys.argv[1]) if len(sys.argv) > 1 else 16
    settings = SETTINGS.get(departure or "", {})
    config = fs.Config(system={"power_dbm": power_dbm}, solver=settings, run={"drops": drops})
    in_this_process = patch.object(Load, "processes", 1)
    with in_this_process, PATCHES.get(departure or "", contextlib.nullcontext()):
        return fs.solve(config).sum_rate.cpu()


warnings.simplefilter("ignore", fs.FsimWarning)
ours = {power: rates(power, None) for power in POWERS_DBM}
header("As printed", *(f"At {power} dBm" for power in POWERS_DBM))
row("`ao` has", *(float(each.mean()) for each in ours.values()))
for departure in [*SETTINGS, *PATCHES]:
    changes = (interval((rates(power, departure) - ours[power]).numpy()) for power in POWERS_DBM)
    row(departure, *(f"{x.mean:+.2f} ± {x.high - x.mean:.2f}" for x in changes))
