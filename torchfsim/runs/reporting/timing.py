"""timing.json: how long the solver took for the drops that a run last solved."""

from dataclasses import asdict, dataclass
from pathlib import Path

from torchfsim.errors import InputError
from torchfsim.files.disk import read_json, to_json, write_text

_FILE = "timing.json"


@dataclass(frozen=True)
class Timing:
    seconds: float  # summed over the chunks, without the set-up and any waiting
    drops: int  # that were solved in that time


def write_timing(folder: Path, timing: Timing) -> None:
    """Record the time. A run that has solved no drop keeps its earlier record."""
    if timing.drops:
        write_text(folder / _FILE, to_json(asdict(timing)))


def read_timing(folder: Path) -> Timing | None:
    """Return a run's time, or None if it is not recorded or damaged."""
    try:
        stored = read_json(folder / _FILE)
        return Timing(float(stored["seconds"]), max(int(stored["drops"]), 1))
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None
