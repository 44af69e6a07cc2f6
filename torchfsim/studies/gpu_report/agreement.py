"""Checks that the features give on a GPU what they give on the CPU."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchfsim as fs
from torchfsim.config import Config
from torchfsim.studies.doctor import SMALL, compared

FEATURES: dict[str, dict[str, Any]] = {
    "pilots": {"channel.pilot_patterns": 12, "system.precoder_csi": "measured"},
    "dipoles": {"surface.atom": "dipole"},
    "subcarriers": {"system.subcarriers": 4, "system.bandwidth_mhz": 1000},
    "receive antennas": {"system.user_antennas": 2},
}
# The check is short, since it skips the layout search (by start = home), the measuring of how long
# to search (by a given work) and compiling. It takes few steps in double precision, so that
# rounding cannot lead the two searches apart.
_BRIEF = {
    "solver.method": "joint",
    "solver.start": "home",
    "solver.work": 2,
    "solver.iterations": 10,
    "solver.precision": "float64",
    "surface.layout": "compact",
    "run.compile": "never",
}


def _on_both(rate: Callable[[torch.device], float], device: torch.device) -> str:
    return compared(rate(device), rate(torch.device("cpu")), device)


def check_feature(name: str, device: torch.device) -> str:
    """Compare the mean rate of ``joint`` under one of the ``FEATURES``."""

    def rate(where: torch.device) -> float:
        config = Config(**SMALL, **_BRIEF, **FEATURES[name], run={"device": str(where)})
        return float(fs.solve(config).sum_rate.mean())

    return _on_both(rate, device)


def check_maximise(device: torch.device) -> str:
    """Maximise the rate of one user behind one layer, whose optimum is known."""
    paths = fs.Random(0, torch.arange(8)).complex_normal("paths", 16)  # [8 drops, 16 atoms]

    def rate(phases: Tensor, paths: Tensor) -> Tensor:
        channel = (paths * (1j * phases).exp()).sum(1)
        return (channel.abs().square() + 1).log2()

    variables = {"phases": fs.sets.Phases(16)}
    solution = fs.maximise(rate, variables, {"paths": paths.to(device)}, work=1, progress=False)
    best = rate(-paths.angle(), paths)  # all paths add in phase
    return compared(float(solution.objective.mean()), float(best.mean()), device, "at the optimum")


def check_training(device: torch.device) -> str:
    """Compare the validation rate of a small network after a few steps."""
    from torchfsim.train.built_in import train
    from torchfsim.train.settings import BuiltInTraining

    training = BuiltInTraining(steps=4, batch=8, width=16, depth=1, validation_drops=16)

    def rate(where: torch.device) -> float:
        config = Config(**SMALL, **_BRIEF, run={"device": str(where)})
        with tempfile.TemporaryDirectory() as folder:
            return train(config, training, Path(folder))["validation_rate"]

    return _on_both(rate, device)
