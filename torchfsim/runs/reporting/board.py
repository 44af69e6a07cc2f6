"""TensorBoard's event files. Their size does not grow with the number of drops.

A run has a LIVE file for each start or resumption, and one TOTALS file from when it last ended. A
running TensorBoard would read a rewritten file from its old offset, so no name is ever used twice.
A *tag* is a chart's name, and a *card* is the chart on the page.
"""

import contextlib
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

# The ends of the files' names, which the functions below take as ``part``
LIVE = "convergence"
TOTALS = "totals"
OVERVIEW = "0_overview/"  # Groups and their cards appear in the order of their names.
# TensorBoard's relative time axis counts from a curve's first point. A NaN point at this step makes
# the axis count from the start of the solve.
BEFORE_THE_START = -1
_BINS = 40  # of a histogram


class Board:
    """One event file, written in the calling thread so that a full disk raises there.

    PyTorch's ``SummaryWriter`` writes from another thread, and the caller hangs if that one dies.
    """

    def __init__(self, stream: Any) -> None:
        self._records = RecordWriter(stream)
        if not stream.tell():
            self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def _write(self, event: Any) -> None:
        self._records.write(event.SerializeToString())

    def add(self, value: Any, step: int = 0, wall_time: float | None = None) -> None:
        self._write(Event(wall_time=wall_time or time.time(), step=step, summary=value))

    def scalars(
        self, values: Mapping[str, float], step: int, wall_time: float | None = None
    ) -> None:
        for tag, value in values.items():
            self.add(summary.scalar(tag, value), step, wall_time)
        self._records.flush()

    def curve(self, tag: str, steps: np.ndarray, values: np.ndarray, description: str = "") -> None:
        """Write the finite ``values``. The Scalars page shows the ``description``."""
        now = time.time()  # for all points, which have no time of their own
        for step, value in zip(steps.tolist(), values.tolist(), strict=True):
            if np.isfinite(value):
                point = summary.scalar(tag, value)
                point.value[0].metadata.summary_description = description
                point.value[0].metadata.plugin_data.plugin_name = "scalars"
                self.add(point, step, now)
                description = ""  # the first point carries it

    def image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        self.add(summary.image(tag, pixels, dataformats="HWC"), step)

    def text(self, tag: str, markdown: str) -> None:
        value = summary.text(tag, markdown)
        value.value[0].tag = tag  # without the "/text_summary" that PyTorch adds
        self.add(value)

    def histogram(self, tag: str, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        """``weights`` says for how many drops each of the ``values`` stands."""
        if not len(values):
            return
        # Rates that all sit on a target differ only by rounding, too little for NumPy to make
        # bins. Rounding to float32 makes them equal, which it can bin.
        values = values.astype(np.float32).astype(np.float64)
        weights = np.ones(len(values)) if weights is None else weights
        counts, edges = np.histogram(values, _BINS, weights=weights)
        histogram = summary.histogram_raw(
            tag,
            min=values.min(),
            max=values.max(),
            num=weights.sum(),
            sum=weights @ values,
            sum_squares=weights @ values**2,
            bucket_limits=edges.tolist(),
            bucket_counts=[0, *counts],  # each is the count up to its limit
        )
        self.add(histogram)

    def bands(self, group: str, charts: Mapping[str, list[str]]) -> None:
        """Add charts to the Custom Scalars page, each from the tags of a value and its two ends."""
        layout = {title: ["Margin", tags] for title, tags in charts.items()}
        self.add(summary.custom_scalars({group: layout}))

    def hparams(self, settings: Mapping[str, Any]) -> None:
        """Write the run's settings, but no list of columns.

        TensorBoard would use one run's list for all runs. Without one, it puts the settings that
        differ first, and takes the scalars in the order of their names.
        """
        _, start, end = summary.hparams(dict(settings), {})
        self.add(start)
        self.add(end)


def event_files(folder: Path, part: str) -> list[Path]:
    return sorted(folder.glob(f"tensorboard/events.out.tfevents.*{part}"))


def new_event_file(folder: Path, part: str) -> Path:
    """Return a name that follows all earlier ones, since TensorBoard reads in that order."""
    (folder / "tensorboard").mkdir(exist_ok=True)
    return folder / "tensorboard" / f"events.out.tfevents.{time.time_ns()}.{part}"


def remove_event_files(folder: Path, *parts: str) -> None:
    for part in parts:
        for path in event_files(folder, part):
            path.unlink()


@contextlib.contextmanager
def open_board(folder: Path, part: str) -> Iterator[Board]:
    """Start a new event file, in place of the earlier ones of that ``part``."""
    remove_event_files(folder, part)
    with new_event_file(folder, part).open("wb") as stream:
        yield Board(stream)
