"""timing.json: how long a run took for the drops that it last solved."""

import time
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

from torchfsim.errors import InputError
from torchfsim.files.disk import read_json, to_json, write_text

_FILE = "timing.json"


@dataclass(frozen=True)
class Timing:
    seconds: float  # of wall time, since the run was last started or resumed
    drops: int  # that were solved in that time
    ended: float  # in Unix time


def write_timing(folder: Path, seconds: float, drops: int) -> None:
    """Record the time. A run that has solved no drop keeps its earlier record."""
    if drops:
        write_text(folder / _FILE, to_json(asdict(Timing(seconds, drops, time.time()))))


def read_timing(folder: Path) -> Timing | None:
    """Return a run's time, or None if it is not recorded or damaged."""
    try:
        stored = read_json(folder / _FILE)
        return Timing(
            float(stored["seconds"]), max(int(stored["drops"]), 1), float(stored["ended"])
        )
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None


def overlap(timings: list[Timing]) -> bool:
    """Return whether any run began before another had ended."""
    ordered = sorted(timings, key=lambda timing: timing.ended)
    return any(b.ended - b.seconds < a.ended - 1e-3 for a, b in pairwise(ordered))
