"""The weakest user's 1 % quantile: refining 5 % of the drops, against ``thorough`` on all.

Argument: the number of drops. Run it with OMP_NUM_THREADS=1, as it counts this process's CPU time.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from common import JOINT, OUT, header, row

import torchfsim as fs

SCENARIOS = {
    "The paper's": {},
    "3 users, 2 layers of 4 × 4": {
        "system.users": 3,
        "surface.layers": 2,
        "surface.columns": 4,
        "surface.rows": 4,
    },
}


def measured(make: Callable[..., object], source: object, out: Path) -> tuple[float, float]:
    """Return the quantile of the run that ``make(source, out)`` writes, and its CPU seconds."""
    began = time.process_time()
    make(source, out)
    seconds = time.process_time() - began
    table = fs.sweep_table(out, "figure", y="min_user_rate", quantile=0.01)
    return float(table["value"][0]), seconds


warnings.filterwarnings("ignore", "the search gap of joint")
OUT.mkdir(parents=True, exist_ok=True)
drops = int(sys.argv[1]) if sys.argv[1:] else 20_000
header("Scenario", "Run", "1 % quantile", "Below thorough's (%)", "CPU seconds", "Of thorough's")
for name, settings in SCENARIOS.items():
    config = JOINT.replace(settings | {"run.drops": drops})
    thorough = config.replace({"solver.effort": "thorough"})
    fs.solve(config.replace({"run.drops": 16}))  # so that no run pays for compiling
    with tempfile.TemporaryDirectory(dir=OUT) as folder:
        runs = {"normal": measured(fs.run, config, Path(folder, "normal"))}
        runs["refine"] = measured(fs.refine, Path(folder, "normal"), Path(folder, "refined"))
        runs["thorough"] = measured(fs.run, thorough, Path(folder, "thorough"))
    best, longest = runs["thorough"]
    for label, (quantile, seconds) in runs.items():
        row(name, label, quantile, 100 * (1 - quantile / best), seconds, seconds / longest)
