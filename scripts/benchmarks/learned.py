"""The shipped network against the random start and one design shared by all drops."""

import warnings

from common import JOINT, OUT, header, measure, rate_against_time, row

import torchfsim as fs
from train.built_in import train
from train.folder import BEST
from train.settings import BuiltInTraining

warnings.simplefilter("ignore", fs.FsimWarning)
train(JOINT, BuiltInTraining(width=0, steps=2000), OUT / "shared")
STARTS = {
    "Random start": "random",
    "Shared design": str(OUT / "shared" / BEST),
    "Network": "learned",
}
STEPS = (0, 3, 6, 10, 15, 20, 30, 45, 60, 75, 100, 130)

header("Start", "Steps", "ms per drop", "bit/s/Hz")
BUDGETS = [*({"solver.effort": "quick", "solver.iterations": steps} for steps in STEPS), {}]
passes = [  # A machine's speed drifts, so each point takes its best of passes through them all.
    {
        name: [measure({"solver.init": init} | budget, 1024, 1) for budget in BUDGETS]
        for name, init in STARTS.items()
    }
    for _ in range(7)
]
curves = {}
for name in STARTS:
    curves[name] = [min(tries) for tries in zip(*(found[name] for found in passes), strict=True)]
    for steps, point in zip((*STEPS, "normal"), curves[name], strict=True):
        row(name, steps, *point)
rate_against_time("learned-against-time", curves, 63)

header("Scenario", *STARTS, "Network, 15 steps", "`normal` from the random start")
for name, change in {
    "As trained": {},
    "20 dBm": {"system.power_dbm": 20},
    "40 dBm": {"system.power_dbm": 40},
    "Rician factor 1": {"channel.rician_factor": 1},
    "Rician factor 100": {"channel.rician_factor": 100},
}.items():
    runs = [{"solver.init": init, "solver.iterations": 0} for init in STARTS.values()]
    runs += [{"solver.init": "learned", "solver.effort": "quick", "solver.iterations": 15}, {}]
    row(name, *(measure(run | change, 1024, 1)[1] for run in runs))

header("`ao` from", "ms per drop", "bit/s/Hz")
for name, init in STARTS.items():
    row(name, *measure({"solver.method": "ao", "solver.init": init}, 32, 1))
