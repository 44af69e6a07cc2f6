"""Rate against time: the plain PyTorch recipe at several lengths, and joint at each effort."""

from common import DEVICE, JOINT, header, measure, rate_against_time, row

import torchfsim as fs
from torchfsim.runs.execution.cores import Cores
from torchfsim.studies.bench import Recipe

recipe = Recipe(JOINT, fs.draw_channels(JOINT, 256, device=DEVICE), Cores(1))
curves = {
    "Plain PyTorch": [
        (1e3 * seconds, rate) for rate, seconds in map(recipe.run, (75, 150, 300, 900))
    ]
}
for effort, lengths in (
    ("quick", (12, None, 60, 150)),
    ("normal", (None, 70, 150, 300)),
    ("thorough", (None, 600)),
):
    measure({"solver.effort": effort}, 1, 1)  # runs the layout search, which is remembered
    curves[f"joint, {effort}"] = [
        measure(
            {"solver.effort": effort, "solver.iterations": n},
            repeats=1 if effort == "thorough" else 3,
        )
        for n in lengths
    ]
header("Method", "ms per drop", "bit/s/Hz")
for name, points in curves.items():
    for point in points:
        row(name, *point)
rate_against_time("rate-against-time", curves, 66)
