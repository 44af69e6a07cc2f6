"""Whole commands, start-up and files included, against the plain recipe on the same cores.

The recipe's time per drop is measured before and after each command, without any start-up. Rates
are compared on its drops. Arguments: the rows to run, of quick, normal, thorough and two.
"""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import DEVICE, JOINT, header, row

import torchfsim as fs
from torchfsim.machine import usable_cores
from torchfsim.runs.execution.cores import Cores
from torchfsim.studies.bench import Recipe

DROPS = {"quick": 65536, "normal": 16384, "thorough": 1024}
RECIPE_DROPS = 256


def commands(effort: str, drops: int, count: int = 1) -> tuple[float, float]:
    """The seconds that ``count`` commands at once take, and the rate on the recipe's drops."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "torchfsim", "solve", "--solver.method", "joint"]
        words += ["--solver.effort", effort, "--drops", str(drops), "--out"]
        began = time.perf_counter()
        running = [
            subprocess.Popen(
                [*words, f"{folder}/{n}"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            for n in range(count)
        ]
        if any([process.wait() for process in running]):  # noqa: C419
            sys.exit("a run failed")
        seconds = time.perf_counter() - began
        with Path(folder, "0", "results.csv").open() as stream:
            rates = [float(line["sum_rate"]) for line in csv.DictReader(stream)]
    return seconds, sum(rates[:RECIPE_DROPS]) / RECIPE_DROPS


wanted = sys.argv[1:] or [*DROPS, "two"]
header("Effort", "Drops", "Seconds", "Recipe, ms per drop", "Speed-up", "bit/s/Hz over the recipe")
with Cores(usable_cores() if DEVICE.type == "cpu" else 1) as cores:
    recipe = Recipe(JOINT, fs.draw_channels(JOINT, RECIPE_DROPS, device=DEVICE), cores)
    level, before = recipe.run()
    for effort in (name for name in DROPS if name in wanted):
        seconds, rate = commands(effort, DROPS[effort])
        after = recipe.run()[1]
        each, before = (before + after) / 2, after
        speedup = f"{each * DROPS[effort] / seconds:.3g}×"
        row(f"`{effort}`", DROPS[effort], seconds, 1e3 * each, speedup, f"{rate - level:+.2f}")
if "two" in wanted:
    one, two = (commands("normal", 8192, count)[0] for count in (1, 2))
    print(f"\nTwo runs at once take {two / one:.2f} times as long as one.")
