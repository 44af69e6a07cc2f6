"""Whole commands against the last release, start-up and files included, one after the other.

The release comes from this repository's history. Each side has a cache of its own. Arguments: the
rows to run; default all but ``study``.
"""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path

import psutil
from common import header, row

RELEASE, REPOSITORY = "87fa652", Path(__file__).resolve().parents[2]
JOINT, SWEEP = "solve --solver.method joint", "sweep ../sweep.toml"
PILOTS = f"{JOINT} --channel.pilot_patterns 9 --system.precoder_csi measured"
SUBCARRIERS = f"{JOINT} --system.subcarriers 8 --system.bandwidth_mhz 1000"
ANTENNAS = f"{JOINT} --system.user_antennas 2"
DIPOLES = f"{JOINT} --surface.atom dipole"
# Each command, and what its cache holds: nothing, the loops, or the set-up too.
ROWS = {
    "first-run": (JOINT, "nothing"),
    "joint": (JOINT, "set-up"),
    "new-scenario": (JOINT, "loops"),
    "sweep": (SWEEP, "loops"),
    "sweep-again": (SWEEP, "set-up"),
    "draft-sweep": (f"{SWEEP} --solver.work 8", "set-up"),
    "pilots": (f"{PILOTS} --drops 2048", "set-up"),
    "subcarriers": (f"{SUBCARRIERS} --drops 768", "set-up"),
    "antennas": (f"{ANTENNAS} --drops 768", "set-up"),
    "dipoles": (f"{DIPOLES} --drops 192", "set-up"),
    "new-antennas": (f"{ANTENNAS} --drops 32", "loops"),
    "new-dipoles": (f"{DIPOLES} --drops 32", "loops"),
    "ao": ("solve --solver.method ao --drops 64", "loops"),
    "ao-refit": ("solve --solver.method ao-refit --drops 256", "loops"),
    "quick": (f"{JOINT} --solver.effort quick --drops 131072", "set-up"),
    "quick-study": ("reproduce --quick", "loops"),
    "study": ("reproduce", "loops"),
}
# The least by which a row should be faster than the release, on two cores and at no lower rate
TARGETS = {
    "pilots": 2.0,
    "subcarriers": 1.6,
    "antennas": 1.4,
    "dipoles": 1.3,
    "new-antennas": 1.7,
    "new-dipoles": 1.7,
    "sweep": 1.4,
}
SWEEP_FILE = """
solver.method = "joint"
run.drops = 100

[grid]
system.power_dbm = [0, 10, 20, 30]
atoms = [
    { label = "Fluid" },
    { label = "Two bits", surface.phase_bits = 2 },
    { label = "Fixed", surface.mobility = "fixed", surface.layout = "compact" },
]
"""
WARM_UP = [
    JOINT,
    "solve --solver.method ao-refit --drops 2 --solver.iterations 2 --run.compile always",
]


@dataclass(frozen=True)
class Timing:
    seconds: float
    cpu_seconds: float
    rate: float  # the mean over the points that both sides have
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


def mean_rate(out: Path) -> float:
    if (out / "summary.json").exists():
        return float(json.loads((out / "summary.json").read_text())["mean_sum_rate"])
    tables = [*out.glob("summary.csv"), *out.glob("[1-5]-*/summary.csv")]
    rates = [
        float(r["mean"]) for path in tables for r in csv.DictReader(path.read_text().splitlines())
    ]
    return sum(rates) / len(rates)


def run(source: Path, folder: Path, command: str, cached: str = "set-up") -> Timing:
    """Run a command of the package in ``source``. Its cache and its output go into ``folder``."""
    out, cache = folder / "out", folder / ("empty" if cached == "nothing" else "cache")
    shutil.rmtree(out, ignore_errors=True)
    for path in cache.glob("*/*.setup") if cached == "loops" else ():
        path.unlink()
    words = [sys.executable, "-m", "torchfsim", *command.split(), "--out", str(out)]
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    began, before = time.perf_counter(), cpu_seconds()
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, check=False)
    seconds = time.perf_counter() - began
    if done.returncode:
        sys.exit(f"{command} failed in {source}:\n{done.stderr.decode()}")
    own, machine = (now - then for now, then in zip(cpu_seconds(), before, strict=True))
    others = max(0.0, machine - own) / seconds / psutil.cpu_count()
    return Timing(seconds, own, mean_rate(out), others)


wanted = sys.argv[1:] or list(ROWS)[:-1]
if unknown := set(wanted) - set(ROWS):
    sys.exit(f"there is no row {unknown.pop()}; choose from {', '.join(ROWS)}")
with tempfile.TemporaryDirectory() as scratch:
    extract_release(Path(scratch, "release"))
    Path(scratch, "sweep.toml").write_text(SWEEP_FILE)
    sides = (Path(scratch, "release"), Path(scratch, "old")), (REPOSITORY, Path(scratch, "new"))
    for source, folder in sides:
        folder.mkdir()
        for command in WARM_UP:
            run(source, folder, command)
    header("Row", "Faster by", "Target", "Seconds", "CPU seconds", "bit/s/Hz", "Other load")
    warmed = set(WARM_UP)  # the commands whose loops are compiled
    for name in wanted:
        command, cached = ROWS[name]
        brief = re.sub(r"--drops \d+", "--drops 16", command)
        is_new_scenario = name.startswith("new-") and brief not in warmed
        if cached == "set-up" or is_new_scenario:
            for side in sides:
                run(*side, brief)
            warmed.add(brief)
        old, new = (run(*side, command, cached) for side in sides)
        pairs = zip(astuple(old), astuple(new), (".1f", ".1f", ".2f", ".0%"), strict=True)
        changes = (f"{then:{form}} → {now:{form}}" for then, now, form in pairs)
        target = f"{TARGETS[name]}×" if name in TARGETS else ""
        row(name, f"{old.seconds / new.seconds:.2f}×", target, *changes)
