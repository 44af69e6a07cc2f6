"""The progress bar and the TensorBoard curves of ``maximise``."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.runs.storage.store import MANIFEST
from torchfsim.search.units import Unit

_POINTS = 200  # of a curve


class Watcher:
    """Shows each search as it runs. A curve is the mean over the drops of its first chunk."""

    def __init__(self, bar: Any, board: Any) -> None:
        self.bar, self.board = bar, board

    def step(
        self, name: str, step: int, steps: int, score: Tensor, share: tuple[float, float]
    ) -> None:
        """``share`` is that of the drops before this chunk, and that of the chunk."""
        if step * _POINTS // steps == (step - 1) * _POINTS // steps:
            return
        if self.bar:
            done = share[0] + share[1] * step / steps
            self.bar.update(
                self.bar.task_ids[0], completed=done, description=name.replace("_", " ")
            )
        if self.board and not share[0]:
            self.board.scalars({name: float(Unit().shown(score).nanmean())}, step)

    def finish(self, history: Tensor) -> None:
        """Write the mean, the quantiles and the histogram of all drops that were solved."""
        if self.board and len(history):
            last, levels = history.shape[1] - 1, history.new_tensor([0.1, 0.5, 0.9])
            for step in sorted({round(last * n / _POINTS) for n in range(_POINTS + 1)}):
                values = history[:, step].nanquantile(levels).tolist()
                curves = {f"quantile_{n}": x for n, x in zip((10, 50, 90), values, strict=True)}
                curves["mean"] = float(history[:, step].mean())
                self.board.scalars({f"0_objective/{k}": x for k, x in curves.items()}, step)
            self.board.histogram("0_objective/drops", history[:, -1].cpu().numpy())


@contextlib.contextmanager
def watching(progress: bool | None, folder: PathLike | None) -> Iterator[Watcher]:
    from rich.console import Console
    from rich.progress import Progress

    console, bar, board = Console(stderr=True), None, None
    with contextlib.ExitStack() as stack:
        if folder is not None:
            from torchfsim.runs.reporting.board import CONVERGENCE, open_board

            folder = Path(folder).expanduser()
            folder.mkdir(parents=True, exist_ok=True)
            if (folder / MANIFEST).exists():
                raise InputError(f"{folder} holds a run, whose curves would be lost; name another")
            board = stack.enter_context(open_board(folder, CONVERGENCE))
        if console.is_terminal if progress is None else progress:
            bar = Progress(console=console, transient=progress is None, redirect_stdout=False)
            stack.enter_context(bar).add_task("", total=1)
        yield Watcher(bar, board)
        if bar:
            bar.update(bar.task_ids[0], completed=1, description="solving")
