"""A training's folder: its two checkpoints and its TensorBoard curves.

``BEST`` has the weights that did best in validation. ``LAST`` has the latest weights and Adam's
moments, from which a training resumes. Both hold the *record*: the settings and the results so far.
"""

import contextlib
import errno
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchfsim.errors import InputError, RunError
from torchfsim.files.disk import lock_folder
from torchfsim.files.formats import checkpoints
from torchfsim.files.formats.checkpoints import Checkpoint, DamagedCheckpoint
from torchfsim.runs.reporting.board import Board

BEST = "best.safetensors"
LAST = "last.safetensors"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class TrainingFolder(contextlib.ExitStack):
    """A folder that is locked until this context ends."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.best = path / BEST
        self.last = path / LAST
        self._boards: dict[str, Board] = {}
        if self.best.exists() and not self.last.exists():
            raise InputError(f"{self.last} is missing, {self._way_forward()}")
        self.callback(lock_folder(path, LAST, "training folder").release)

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        try:
            super().__exit__(kind, error, traceback)
        except OSError as late:  # from closing an event file. An earlier error matters more.
            error = error or late
            if error is late and late.errno not in _DISK_FULL:
                raise
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            raise RunError(
                f"the disk of {self.path} is full; free some space, and the same training goes on "
                "from its last checkpoint"
            ) from None

    def _way_forward(self) -> str:
        return (
            "so the training cannot go on. Train in another folder; to begin there from "
            f"{self.best}, give it as solver.init, or load it into your own module"
        )

    def last_checkpoint(self) -> Checkpoint | None:
        try:
            return checkpoints.open_checkpoint(self.last) if self.last.exists() else None
        except DamagedCheckpoint as error:
            raise InputError(f"{error}, {self._way_forward()}") from None

    def best_checkpoint(self) -> Checkpoint | None:
        """Return the best checkpoint, or None if it is missing or damaged."""
        with contextlib.suppress(DamagedCheckpoint):
            return checkpoints.open_checkpoint(self.best) if self.best.exists() else None
        return None

    def save_last(
        self, network: torch.nn.Module, record: Mapping[str, Any], optimiser: torch.optim.Optimizer
    ) -> None:
        moments = {
            f"{number}.{name}": value
            for number, state in optimiser.state_dict()["state"].items()
            for name, value in state.items()
        }
        checkpoints.write_checkpoint(self.last, network, record, moments)

    def save_best(self, network: torch.nn.Module, record: Mapping[str, Any]) -> None:
        checkpoints.write_checkpoint(self.best, network, record)

    def log(self, values: Mapping[str, float], step: int, run: str = "") -> None:
        """Write to TensorBoard. A named ``run`` is a further curve in the network's charts."""
        if run not in self._boards:
            place = self.path / "tensorboard" / run
            place.mkdir(parents=True, exist_ok=True)
            file = place / f"events.out.tfevents.{time.time_ns()}.training"
            self._boards[run] = Board(self.enter_context(file.open("wb")))
        self._boards[run].scalars(values, step)


def load_moments(optimiser: torch.optim.Optimizer, checkpoint: Checkpoint) -> None:
    """Restore Adam's state, which ``save_last`` stored under keys such as "3.exp_avg"."""
    saved = optimiser.state_dict()
    for key, value in checkpoint.extra.items():
        number, name = key.split(".")
        saved["state"].setdefault(int(number), {})[name] = value
    optimiser.load_state_dict(saved)
