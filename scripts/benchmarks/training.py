"""What 1000 steps of training add to the built-in network: in other scenarios, and in other ways.

Trainings are kept, so it resumes.
"""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

from common import JOINT, OUT, header, measure, row

import torchfsim as fs
from train.built_in import train
from train.folder import BEST
from train.settings import BuiltInTraining

SOLVED = str(OUT / "solved")
WAYS: dict[str, dict[str, Any]] = {
    "Untrained": {"steps": 0},
    "Fresh drops": {},
    "Fresh drops, 2 unrolled steps": {"unrolled_steps": 2},
    "Stored drops, rate alone": {"runs": SOLVED},
    "Stored drops, half regression": {"runs": SOLVED, "regression": 0.5},
    "Stored drops, regression alone": {"runs": SOLVED, "regression": 1},
}
SCENARIOS: dict[str, dict[str, Any]] = {
    "The feed at 10 cm": {"surface.feed_gap_m": 0.1},
    "Eight users": {"system.users": 8},
    "−20 dBm": {"system.power_dbm": -20},
    "`grouped` mobility": {"surface.mobility": "grouped"},
    "A far feed": {"channel.link": "far"},
    "`per-antenna`": {"system.precoding": "per-antenna"},
}


def trained(config: fs.Config, folder: Path, **options: Any) -> dict[str, Any]:
    settings = BuiltInTraining(steps=1000, validate_every=100).model_copy(update=options)
    with contextlib.redirect_stdout(io.StringIO()):
        return train(config, settings, folder)


def start_row(name: str, init: Path | str) -> None:
    start = {"solver.init": init, "solver.effort": "quick"}
    row(name, *(measure(start | {"solver.iterations": steps}, 1024, 1)[1] for steps in (0, 15)))


warnings.simplefilter("ignore", fs.FsimWarning)
fs.run(JOINT.replace({"run.drops": 16384, "run.seed": 1, "solver.effort": "quick"}), SOLVED)
header("Training", "No solver step", "15 steps of `quick`")
for number, (name, options) in enumerate(WAYS.items()):
    folder = OUT / f"training-{number}"
    trained(JOINT, folder, **options)
    start_row(name, folder / BEST)
start_row("`search`", "search")

header("Scenario", "Untrained", "Trained", "`search`", "`joint`")
for number, (name, changes) in enumerate(SCENARIOS.items()):
    record = trained(JOINT.replace(changes), OUT / f"scenario-{number}", validation_drops=128)
    row(name, *(record[f"{each}_rate"] for each in ("untrained", "best", "search", "joint")))
