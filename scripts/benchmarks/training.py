"""Whether stored designs or unrolled steps help training, at an equal number of optimiser steps."""

from typing import Any

from common import JOINT, OUT, header, measure, row

import torchfsim as fs
from train.built_in import train
from train.folder import BEST
from train.settings import BuiltInTraining

SOLVED = str(OUT / "solved")
WAYS: dict[str, dict[str, Any]] = {
    "Fresh drops": {},
    "Fresh drops, 2 unrolled steps": {"unrolled_steps": 2},
    "Stored drops, rate alone": {"runs": SOLVED},
    "Stored drops, half regression": {"runs": SOLVED, "regression": 0.5},
    "Stored drops, regression alone": {"runs": SOLVED, "regression": 1},
}

fs.run(JOINT.replace({"run.drops": 16384, "run.seed": 1, "solver.effort": "quick"}), SOLVED)
header("Training", "No solver step", "15 steps of `quick`")
for number, (name, options) in enumerate(WAYS.items()):
    folder = OUT / f"training-{number}"
    train(JOINT, BuiltInTraining(steps=1000, validate_every=100, **options), folder)
    start = {"solver.init": folder / BEST, "solver.effort": "quick"}
    row(name, *(measure(start | {"solver.iterations": steps}, 1024, 1)[1] for steps in (0, 15)))
