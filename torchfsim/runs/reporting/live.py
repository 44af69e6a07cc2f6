"""What TensorBoard shows while a run is solved: its first chunk's iterations, and its progress.

A *chunk* is a batch of drops. A ``Record`` has the numbers of one of the first chunk's iterations.
LIVE event files grow during the solve, and the TOTALS file is written at its end.
"""

import contextlib
import math
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.files.disk import read_json, to_json, write_text
from torchfsim.runs.reporting.board import (
    BEFORE_THE_START,
    LIVE,
    OVERVIEW,
    TOTALS,
    Board,
    event_files,
    new_event_file,
    remove_event_files,
)
from torchfsim.runs.reporting.pictures import cards
from torchfsim.runs.reporting.trace import FIRST_CHUNK, Record, curve_tag

_TIMES = "tensorboard/first_chunk.json"


class LiveLog:
    """Appends to one new event file, from any thread. The first entry creates the file.

    Args:
        folder: The run's folder.
        is_fresh: Whether the run's first chunk is solved now, so that earlier files are void.
        pictures: Whether to draw the atoms.
    """

    def __init__(self, folder: Path, is_fresh: bool, pictures: bool = False) -> None:
        self._folder = folder
        self._is_fresh = is_fresh
        self._pictures = pictures
        self._path: Path | None = None
        self._lock = threading.RLock()
        self._began = 0.0  # when the first chunk began, inferred from its first record
        self._seconds: dict[int, float] = {}  # since then, at each iteration that is written

    @contextlib.contextmanager
    def board(self) -> Iterator[Board]:
        with self._lock:
            if self._path is None:
                remove_event_files(self._folder, TOTALS)
                if self._is_fresh:
                    remove_event_files(self._folder, LIVE)
                self._path = new_event_file(self._folder, LIVE)
            with self._path.open("ab") as stream:
                yield Board(stream)

    def record(self, config: Config, record: Record) -> None:
        """Write an iteration of the first chunk, unless it has been written."""
        with self.board() as board:
            if record.iteration <= max(self._seconds, default=-1):
                return
            if not self._seconds:
                self._began = time.time() - record.seconds
                mean = f"{FIRST_CHUNK}{curve_tag(config)}/mean"
                # A point without a value, from which TensorBoard's relative time axis counts
                board.scalars({mean: math.nan}, BEFORE_THE_START, self._began)
            if self._pictures and record.layout:
                _add_atoms(board, config, record)
            board.scalars(record.scalars, record.iteration, self._began + record.seconds)
            self._seconds[record.iteration] = record.seconds

    def keep_times(self) -> None:
        """Store the time of each iteration, for the curves over all drops."""
        with self._lock:
            if self._seconds:
                times = {"iterations": [*self._seconds], "seconds": [*self._seconds.values()]}
                write_text(self._folder / _TIMES, to_json(times))


def _add_atoms(board: Board, config: Config, record: Record) -> None:
    assert record.layout
    title = f"{config.solver.method}, iteration {record.iteration}: the first drop's atoms"
    if record.gains:
        gains = ", ".join(f"{block} {gain:.2f}" for block, gain in record.gains.items())
        title += f"\nThe first chunk's mean gains so far: {gains}"
    whole, some_layers = cards(config, *record.layout, title)
    board.image(f"{FIRST_CHUNK}atoms_of_first_drop", whole, record.iteration)
    board.image(f"{OVERVIEW}9_atoms_of_first_drop", some_layers, record.iteration)


def first_chunks_seconds(folder: Path, steps: np.ndarray) -> np.ndarray | None:
    """Return the first chunk's time up to each of the ``steps``, or None if it is not recorded."""
    try:
        times = read_json(folder / _TIMES)
        return np.interp(steps, times["iterations"], times["seconds"])
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None


def copy_live_log(source: Path, target: Path) -> None:
    """Replace the event files of the run in ``target`` by the live ones of ``source``."""
    remove_event_files(target, LIVE, TOTALS)
    for path in event_files(source, LIVE):
        written_at = path.name.split(".")[3]  # of events.out.tfevents.<time>.<part>
        shutil.copyfile(path, new_event_file(target, f"{written_at}.{LIVE}"))
    if (source / _TIMES).is_file():
        (target / _TIMES).parent.mkdir(exist_ok=True)
        shutil.copyfile(source / _TIMES, target / _TIMES)
