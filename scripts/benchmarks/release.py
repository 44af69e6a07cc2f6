"""Whole commands against release 0.2.0, start-up and files included, one after the other.

The release comes from this repository's history. Arguments: the rows to run; default all.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path

import psutil
from common import header, row

RELEASE, REPOSITORY = "88fe065", Path(__file__).resolve().parents[2]
JOINT = "--solver.method joint --solver.effort"
ROWS = {  # the flags and the drops
    "ao-refit": ("--solver.method ao-refit", 256),
    "ao-refit-14x14": ("--solver.method ao-refit --surface.columns 14 --surface.rows 14", 8),
    "ao": ("--solver.method ao", 64),
    "quick": (f"{JOINT} quick", 131072),
    "normal": (f"{JOINT} normal", 32768),
    "thorough": (f"{JOINT} thorough", 2048),
    "normal-20x20": (f"{JOINT} normal --surface.columns 20 --surface.rows 20", 64),
    "default": ("", 32),
    "short": ("--solver.method zf", 256),
}
WARM_UP = [  # short runs that compile every loop, and Python's bytecode
    "--solver.method ao-refit --drops 2",
    "--solver.method ao-refit --drops 2 --surface.columns 11 --surface.rows 10",
    "--solver.method joint --drops 128",
    "--solver.method joint --drops 2 --surface.columns 11 --surface.rows 10",
]


@dataclass(frozen=True)
class Timing:
    seconds: float
    cpu_seconds: float
    rate: float
    others: float  # the share of the machine that other programs used meanwhile


def extract_release(folder: Path) -> None:
    words = ["git", "-C", str(REPOSITORY), "archive", RELEASE, "torchfsim"]
    archive = subprocess.run(words, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"this needs a clone with commit {RELEASE}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def cpu_seconds() -> tuple[float, float]:
    """So far: of the processes that this one has waited for, and of the whole machine."""
    machine, own = psutil.cpu_times(), os.times()
    return own.children_user + own.children_system, machine.user + machine.system


def solve(source: Path, flags: str) -> Timing:
    with tempfile.TemporaryDirectory() as out:
        words = [sys.executable, "-m", "torchfsim", "solve", *flags.split(), "--out", out]
        environment = os.environ | {"PYTHONPATH": str(source)}
        began, before = time.perf_counter(), cpu_seconds()
        run = subprocess.run(words, cwd=source, env=environment, capture_output=True, check=False)
        seconds = time.perf_counter() - began
        if run.returncode:
            sys.exit(f"solve {flags} failed in {source}:\n{run.stderr.decode()}")
        own, machine = (now - then for now, then in zip(cpu_seconds(), before, strict=True))
        others = max(0.0, machine - own) / seconds / psutil.cpu_count()
        summary = json.loads(Path(out, "summary.json").read_text())
    return Timing(seconds, own, summary["mean_sum_rate"], others)


wanted = sys.argv[1:] or list(ROWS)
if unknown := set(wanted) - set(ROWS):
    sys.exit(f"there is no row {unknown.pop()}; choose from {', '.join(ROWS)}")
with tempfile.TemporaryDirectory() as release:
    extract_release(Path(release))
    solve(Path(release), f"{WARM_UP[0]} --solver.iterations 1")
    for flags in WARM_UP:
        solve(REPOSITORY, f"{flags} --solver.iterations 4 --run.compile always")
    header("Row", "Drops", "Faster by", "Seconds", "CPU seconds", "bit/s/Hz", "Other load")
    for name in wanted:
        flags, drops = ROWS[name]
        old, new = (solve(x, f"{flags} --drops {drops}") for x in (Path(release), REPOSITORY))
        pairs = zip(astuple(old), astuple(new), (".1f", ".1f", ".2f", ".0%"), strict=True)
        changes = (f"{then:{form}} → {now:{form}}" for then, now, form in pairs)
        row(name, drops, f"{old.seconds / new.seconds:.2f}×", *changes)
