"""TensorBoard logs. Their size does not grow with the number of drops."""

import contextlib
import math
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchfsim.config import TAGS, Config, dotted
from torchfsim.runs.reporting.pictures import cards
from torchfsim.runs.reporting.trace import Record

# TensorBoard reads a folder's files in the order of their names.
CONVERGENCE, TOTALS = "1-convergence", "2-totals"
_GAIN_SO_FAR = "block_gain_so_far/"
# It shows groups in the order of their names too, so these copies make up its first screen.
_OVERVIEW = {
    "final/layout_bound": "0_overview/2_final_layout_bound",
    "block_gain/P": "0_overview/3_gain_of_positions",
    "block_gain/B": "0_overview/4_gain_of_beamforming",
    "block_gain/T": "0_overview/5_gain_of_phases",
    "final/min_user_rate": "0_overview/6_final_rate_of_weakest_user",
    "rates/user": "0_overview/7_final_rates_of_users",
    "atoms": "0_overview/8_atoms",
}


def _names(tag: str) -> list[str]:
    group, _, name = tag.partition("/")
    if name == "mean" and (group == "sum_rate" or group.startswith("objective_")):
        return [tag, f"0_overview/1_{group.removeprefix('objective_')}"]
    return [tag, _OVERVIEW[tag]] if tag in _OVERVIEW else [tag]


class Board:
    """One event file, written in the calling thread so that a full disk raises there.

    ``SummaryWriter`` writes from a thread of its own, which hangs the caller once it has died.
    """

    def __init__(self, stream: Any) -> None:
        self._records = RecordWriter(stream)
        self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def _write(self, event: Any) -> None:
        self._records.write(event.SerializeToString())

    def add(self, value: Any, step: int = 0, wall_time: float | None = None) -> None:
        self._write(Event(wall_time=wall_time or time.time(), step=step, summary=value))

    def scalars(
        self, values: Mapping[str, float], step: int, wall_time: float | None = None
    ) -> None:
        for tag, value in values.items():
            for name in _names(tag):
                self.add(summary.scalar(name, value), step, wall_time)
        self._records.flush()

    def record(self, config: Config, record: Record, pictures: bool) -> None:
        if pictures and record.layout:
            title = f"{config.solver.method}, iteration {record.iteration}: the first drop's atoms"
            if gains := ", ".join(f"{block} {gain:.2f}" for block, gain in record.gains.items()):
                title += f"\nMean gain of each block so far: {gains}"
            drawn = cards(config, *record.layout, title)
            for name, pixels in zip(_names("atoms"), drawn, strict=True):
                image = summary.image(name, pixels, dataformats="HWC")
                self.add(image, record.iteration, record.wall_time)
        so_far = {_GAIN_SO_FAR + block: gain for block, gain in record.gains.items()}
        self.scalars(record.scalars | so_far, record.iteration, record.wall_time)

    def histogram(self, tag: str, values: np.ndarray) -> None:
        if len(values):
            # Rates that all sit on a target differ by rounding, which leaves no room for bins.
            single = values.astype(np.float32).astype(np.float64)
            for name in _names(tag):
                self.add(summary.histogram(name, single, bins=40))

    def hparams(self, config: Config, metrics: Mapping[str, float]) -> None:
        of_files = {key for key, tags in TAGS.items() if tags.run == "reading"} | {"run.channels"}
        settings = {k: v for k, v in dotted(config.model_dump()).items() if k not in of_files}
        settings = {k: str(v) if isinstance(v, tuple) else v for k, v in settings.items()}
        # One type per column, or the dashboard cannot filter it.
        iterations = config.solver.iterations
        settings["solver.iterations"] = "auto" if iterations is None else str(iterations)
        for part in summary.hparams(settings, dict(metrics)):
            self.add(part)
        self.scalars(metrics, 0)


def _event_file(run_folder: Path, part: str) -> Path:
    return run_folder / "tensorboard" / f"events.out.tfevents.{part}"


@contextlib.contextmanager
def open_board(run_folder: Path, part: str) -> Iterator[Board]:
    """Start one of a run's two event files afresh."""
    path = _event_file(run_folder, part)
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as stream:
        yield Board(stream)


def copy_first_chunks_curves(source: Path, target: Path) -> None:
    """Give the run in ``target`` the live curves of that in ``source``."""
    for path in source.glob(f"tensorboard/*{CONVERGENCE}"):
        (target / "tensorboard").mkdir(exist_ok=True)
        shutil.copyfile(path, target / "tensorboard" / path.name)


def logged_block_gains(run_folder: Path) -> dict[str, float]:
    """Return each block's mean gain over all iterations of the first chunk, by its letter.

    They are read from the log, which a resumed run has too. A lost or damaged log gives none.
    """
    gains, start = {}, 0
    try:
        log = _event_file(run_folder, CONVERGENCE).read_bytes()
        while start < len(log):  # a record: 8 bytes of length, a checksum of 4, an event, 4 more
            end = start + 12 + int.from_bytes(log[start : start + 8], "little")
            for value in Event.FromString(log[start + 12 : end]).summary.value:
                if value.tag.startswith(_GAIN_SO_FAR):
                    gains[value.tag.removeprefix(_GAIN_SO_FAR)] = value.simple_value
            start = end + 4
    except (OSError, DecodeError):
        return {}
    return gains if all(map(math.isfinite, gains.values())) else {}
