"""Each effort's share of the best rate found, across scenarios. Arguments: names to run alone.

The best is each drop's highest rate among the three efforts and a reference: ``thorough`` with
four times the steps, from another pilot and other starts.
"""

import sys
import warnings
from typing import Any

import torch
from common import DEVICE, JOINT, header, row

import torchfsim as fs

DROPS, EFFORTS = 32, ("quick", "normal", "thorough")
TRANSMITTER = {"system.precoding": "per-antenna"}
SCENARIOS: dict[str, dict[str, Any]] = {
    "The paper's": {},
    "One layer": {"surface.layers": 1},
    "Five layers, 12 λ thick": {"surface.layers": 5, "surface.thickness_wavelengths": 12},
    "4 × 8 atoms, feed at 5 cm": {
        "surface.columns": 4,
        "surface.rows": 8,
        "surface.feed_gap_m": 0.05,
    },
    "K = M = 7": {"system.users": 7, "system.antennas": 7},
    "K = 12": {"system.users": 12},
    "Rayleigh fading, −10 dBm": {"channel.rician_factor": 0, "system.power_dbm": -10},
    "Far link, 55 dBm": {"channel.link": "far", "system.power_dbm": 55},
    "Groups, 0.12 m panel": {
        "surface.mobility": "grouped",
        "surface.width_m": 0.12,
        "surface.height_m": 0.12,
    },
    "Horizontal": {"surface.mobility": "horizontal"},
    "Flexible": {"surface.mobility": "flexible"},
    "Ports": {"surface.mobility": "ports"},
    "Fixed, compact": {"surface.mobility": "fixed", "surface.layout": "compact"},
    "Transmitter, 2 layers": TRANSMITTER | {"surface.layers": 2},
    "Transmitter, patches": TRANSMITTER | {"surface.mobility": "patch"},
}

warnings.simplefilter("ignore", fs.FsimWarning)
header("Scenario", "Best found", *(f"`{effort}`" for effort in EFFORTS))
for name in sys.argv[1:] or SCENARIOS:
    config = JOINT.replace(SCENARIOS[name])
    channels = fs.draw_channels(config, DROPS, device=DEVICE)
    results = [fs.solve(config.replace({"solver.effort": e}), channels) for e in EFFORTS]
    longer = {"solver.iterations": 4 * int(results[-1].iterations[0]), "run.seed": 1}
    results.append(fs.solve(config.replace({"solver.effort": "thorough"} | longer), channels))
    rates = torch.stack([result.sum_rate for result in results])
    best = float(rates.amax(0).mean())
    row(name, best, *(f"{100 * rate / best:.1f} %" for rate in rates[:-1].mean(1)))
