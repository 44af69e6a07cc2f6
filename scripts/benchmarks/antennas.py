"""The time of ``ao`` for 12 users. It fails if 64 antennas take more than twice as long as 12."""

import sys
import time
import warnings

import torch
from common import header, row

import torchfsim as fs

DROPS = 8


def seconds_per_drop(users: int, antennas: int, order: str) -> float:
    """On one core, for five iterations. A first solve builds the layers and compiles the loops."""
    system = {"users": users, "antennas": antennas}
    config = fs.Config(system=system, solver={"order": order, "iterations": 5, "tolerance": 0})
    config = config.replace({"surface.columns": 8, "surface.rows": 8, "run.drops": DROPS})
    fs.solve(config)
    began = time.process_time()
    fs.solve(config)
    return (time.process_time() - began) / DROPS


warnings.simplefilter("ignore", fs.FsimWarning)
torch.set_num_threads(1)
header("Blocks", "Seconds a drop with 12 antennas", "With 64", "Ratio")
ratios = []
for order in ("B", "PBT"):
    few, many = (seconds_per_drop(12, antennas, order) for antennas in (12, 64))
    ratios.append(many / few)
    row(order, few, many, ratios[-1])
sys.exit("64 antennas take more than twice as long" if max(ratios) > 2 else 0)
