"""The share of a run's CPU time that goes to TensorBoard. Argument: the number of drops.

Two whole runs differ by more than this share, so its parts are timed within one. Run it with
OMP_NUM_THREADS=1, as it counts only this process.
"""

import collections
import sys
import tempfile
import time
from typing import Any

from common import JOINT, OUT, header, row

import torchfsim as fs
from torchfsim.runs.reporting import aggregator, report
from torchfsim.runs.reporting.block_curves import BlockRecorder
from torchfsim.runs.reporting.convergence import Convergence
from torchfsim.runs.reporting.progress import RunningMean
from torchfsim.runs.reporting.trace import Tracer

PARTS: dict[str, list[tuple[Any, str]]] = {
    "First chunk": [(Tracer, "__call__")],
    "All drops' curves": [
        (aggregator, "ChunkCurves"),
        (Convergence, "add"),
        (BlockRecorder, "__call__"),
        (BlockRecorder, "curves"),
    ],
    "Progress": [(RunningMean, "add")],
    "Totals": [(report, "write_totals")],
}
spent = collections.defaultdict[str, float](float)


def charge(part: str, owner: Any, name: str) -> None:
    function = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        began = time.thread_time()
        try:
            return function(*arguments)
        finally:
            spent[part] += time.thread_time() - began

    setattr(owner, name, timed)


OUT.mkdir(parents=True, exist_ok=True)
drops = int(sys.argv[1]) if sys.argv[1:] else 100_000
runs = {
    "joint, quick": {"solver.effort": "quick", "run.drops": drops},
    "ao-refit": {"solver.method": "ao-refit", "run.drops": max(drops // 400, 1)},
}
for part, functions in PARTS.items():
    for owner, name in functions:
        charge(part, owner, name)
header("Run", "Drops", "CPU seconds", *(f"{part} (%)" for part in PARTS), "In all (%)")
for label, settings in runs.items():
    config = JOINT.replace(settings)
    fs.solve(config.replace({"run.drops": 16}))  # so that the run does not pay for compiling
    spent.clear()
    with tempfile.TemporaryDirectory(dir=OUT) as folder:
        began = time.process_time()
        fs.run(config, folder)
        seconds = time.process_time() - began
    shares = [100 * spent[part] / seconds for part in PARTS]
    row(label, config.run.drops, seconds, *shares, sum(shares))
