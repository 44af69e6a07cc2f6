"""The gallery's unfolded iterations against ``ao-refit``, and the cost of a training step.

With --paper, at the paper's size. It fails if a target is missed. Times are those of one core.
"""

import contextlib
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
from common import OUT, header, row

import torchfsim as fs
from torchfsim.runs.reporting.statistics import interval

EXAMPLE = Path(__file__).parents[2].resolve() / "docs/examples/unfolding.py"
MOST_COST = 6  # of a training step, in solves of three iterations
PAPERS_SHORTFALL = 0.03


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


torch.set_num_threads(1)
OUT.mkdir(parents=True, exist_ok=True)
with contextlib.chdir(OUT):
    example = runpy.run_path(str(EXAMPLE))
config = example["config"]
final = {label: rates[:, -1].numpy() for label, rates in example["curves"].items()}
trained = final["Unfolded, trained"]
header("After three iterations", "bit/s/Hz", "The trained ones gain")
leads = {label: interval(trained - rates) for label, rates in final.items()}
for label, lead in leads.items():
    row(label, float(final[label].mean()), f"{lead.mean:+.2f} ± {lead.high - lead.mean:.2f}")

training = 0.0
solving = 0.0
for seed in range(2, 7):
    drops = fs.draw_channels(config, example["batch"], seed=seed)
    training += seconds(lambda: example["gradient"](drops))  # noqa: B023
    solving += seconds(lambda: fs.solve(config, drops))  # noqa: B023
print(f"\nA training step takes {training / solving:.1f} times as long as solve.")

allowed = PAPERS_SHORTFALL * final["ao-refit"].mean() if "--paper" in sys.argv else 0
missed = leads["Unfolded, untrained"].low <= 0 or leads["ao-refit"].mean < -allowed
sys.exit("a target is missed" if missed or training > MOST_COST * solving else 0)
