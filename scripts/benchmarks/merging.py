"""CPU time and peak memory of solving drops in shards with ``quick``, and of merging them.

Arguments: the number of drops, and any flags of ``torchfsim solve``.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import OUT, header, row

SHARDS = 2


def measured(*words: str) -> tuple[float, float, float]:
    """Run a command, and return its CPU seconds, its seconds on the clock and its peak in MB."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "torchfsim", *words]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words[0]} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - began, peak


OUT.mkdir(parents=True, exist_ok=True)
drops, *others = sys.argv[1:] or ["1000000"]
flags = ["--solver.method", "joint", "--solver.effort", "quick", "--drops", drops, *others]
with tempfile.TemporaryDirectory(dir=OUT) as folder:
    shards = [
        measured("solve", *flags, "--shard", f"{number}/{SHARDS}", "--out", folder)
        for number in range(1, SHARDS + 1)
    ]
    merged = Path(folder, "merged")
    merging = measured("merge", folder, "--out", str(merged))
    logs = sum(path.stat().st_size for path in merged.glob("tensorboard/*")) / 1e6
cpu_seconds, seconds, peaks = zip(*shards, strict=True)
header(f"{drops} drops", "CPU seconds", "Seconds", "Peak memory (MB)")
row("Solving", sum(cpu_seconds), sum(seconds), max(peaks))
row("Merging", *merging)
print(f"\nThe merged run has {logs:.2f} MB for TensorBoard.")
