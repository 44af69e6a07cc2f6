"""timing.json: how long the solver took for the drops that a run last solved."""

from dataclasses import asdict, dataclass
from pathlib import Path

from torchfsim.errors import InputError
from torchfsim.files.disk import read_json, to_json, write_text

_FILE = "timing.json"


@dataclass(frozen=True)
class Timing:
    """Seconds are summed over all processes.

    Attributes:
        seconds: Of finding the initial design, optimising and scoring, without idle time.
        drops: How many drops were solved in that time.
        setup_seconds: Of all that does not grow with the drops: the searches that they share,
            imports, building cvxpy's layers and compiling. None in the files of release 0.4 and
            earlier, where ``seconds`` includes those last three.
    """

    seconds: float = 0.0
    drops: int = 0
    setup_seconds: float | None = 0.0

    @property
    def seconds_per_drop(self) -> float:
        return self.seconds / self.drops

    def __add__(self, other: "Timing") -> "Timing":
        setup = None
        if self.setup_seconds is not None and other.setup_seconds is not None:
            setup = self.setup_seconds + other.setup_seconds
        return Timing(self.seconds + other.seconds, self.drops + other.drops, setup)


def milliseconds(seconds: float) -> str:
    """Format a time in ms, with three digits or more."""
    value = 1e3 * seconds
    return f"{value:.0f}" if seconds >= 0.1 else f"{value:.3g}"


def write_timing(folder: Path, timing: Timing) -> None:
    """Record the time. A run that has solved no drop keeps its earlier record."""
    if timing.drops:
        write_text(folder / _FILE, to_json(asdict(timing)))


def read_timing(folder: Path) -> Timing | None:
    """Return a run's time, or None if it is not recorded or damaged."""
    try:
        stored = read_json(folder / _FILE)
        setup = stored.get("setup_seconds")
        return Timing(
            seconds=float(stored["seconds"]),
            drops=max(int(stored["drops"]), 1),
            setup_seconds=None if setup is None else float(setup),
        )
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None
