"""The time a drop of ``joint`` under ``normal``, with pilots, subcarriers, antennas or dipoles.

It is CPU time on one core, and leaves out the set-up.
"""

import tempfile
import time
from typing import Any

import torch
from common import JOINT, header, row

import torchfsim as fs

# Each one's settings, and the drops that are timed
SCENARIOS: dict[str, tuple[dict[str, Any], int]] = {
    "The paper's": ({}, 512),
    "9 pilot patterns and a measured precoder": (
        {"channel.pilot_patterns": 9, "system.precoder_csi": "measured"},
        256,
    ),
    "8 subcarriers over 1 GHz": ({"system.subcarriers": 8, "system.bandwidth_mhz": 1000}, 128),
    "Two receive antennas": ({"system.user_antennas": 2}, 256),
    "Dipoles": ({"surface.atom": "dipole"}, 32),
}

torch.set_num_threads(1)
header("Scenario", "Drops", "Work", "ms a drop", "bit/s/Hz")
for name, (settings, drops) in SCENARIOS.items():
    config = JOINT.replace(settings | {"run.device": "cpu"})
    with tempfile.TemporaryDirectory() as folder:
        work = fs.run(config.replace({"run.drops": 2}), f"{folder}/set-up")["work"]
    fs.solve(config.replace({"run.drops": 16, "solver.work": work}))  # compiles the loops
    began = time.process_time()
    result = fs.solve(config.replace({"run.drops": drops, "solver.work": work}))
    milliseconds = 1e3 * (time.process_time() - began) / drops
    row(name, drops, work, f"{milliseconds:.1f}", f"{result.sum_rate.mean():.1f}")
