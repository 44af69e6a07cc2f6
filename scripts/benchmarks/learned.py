"""The shipped network against its untrained self, and against the starts that need no training."""

import warnings
from typing import Any

from common import JOINT, OUT, Point, header, measure, rate_against_time, row

import torchfsim as fs
from train.built_in import train
from train.folder import BEST
from train.settings import BuiltInTraining

DROPS = 1024
PASSES = 3  # A machine's speed drifts, so each point takes its best of passes through them all.
STEPS = (0, 3, 6, 10, 15, 30, 60, 130)
STARTS = {
    "Random start": "random",
    "Untrained": str(OUT / "untrained" / BEST),
    "Trained": "learned",
    "search": "search",
}
OTHER_SCENARIOS: dict[str, dict[str, Any]] = {
    "20 dBm": {"system.power_dbm": 20},
    "40 dBm": {"system.power_dbm": 40},
    "Rician factor 1": {"channel.rician_factor": 1},
    "Rician factor 100": {"channel.rician_factor": 100},
    "Two users": {"system.users": 2},
}


def curve(init: str) -> list[Point]:
    """Return the points of ``quick`` at each number of ``STEPS``, and then that of ``normal``."""
    budgets = [{"solver.effort": "quick", "solver.iterations": steps} for steps in STEPS]
    return [measure({"solver.init": init} | budget, DROPS, 1) for budget in [*budgets, {}]]


warnings.simplefilter("ignore", fs.FsimWarning)
train(JOINT, BuiltInTraining(steps=0), OUT / "untrained")  # the shipped network's first weights

passes = [{name: curve(init) for name, init in STARTS.items()} for _ in range(PASSES)]
curves = {}
header("Start", "Steps", "ms per drop", "bit/s/Hz")
for name in STARTS:
    tries_by_point = zip(*(each[name] for each in passes), strict=True)
    curves[name] = [min(tries) for tries in tries_by_point]
    for steps, point in zip((*STEPS, "normal"), curves[name], strict=True):
        row(name, steps, *point)
rate_against_time("learned-against-time", curves, 63)

header("Scenario", *STARTS, "`normal` from the random start")
for name, changes in OTHER_SCENARIOS.items():
    runs = [{"solver.init": init, "solver.iterations": 0} for init in STARTS.values()]
    row(name, *(measure(run | changes, DROPS, 1)[1] for run in [*runs, {}]))

header("`ao` from", "ms per drop", "bit/s/Hz")
for name, init in STARTS.items():
    row(name, *measure({"solver.method": "ao", "solver.init": init}, 32, 1))
