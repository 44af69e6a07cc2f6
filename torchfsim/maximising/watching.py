"""The progress bar and the TensorBoard curves of ``maximise``.

``maximise`` may run several named searches, such as those that measure how long a search must be.
Each takes its drops a *chunk* at a time: as many as it searches at once.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.function_search.search import SearchProgress
from torchfsim.runs.storage.store import MANIFEST
from torchfsim.search.units import Unit

_CURVE_POINTS = 200
_PERCENTILES = (10, 50, 90)


class Watcher:
    """Shows each search as it runs. A curve is the mean over the drops of its first chunk."""

    def __init__(self, bar: Any, board: Any) -> None:
        self.bar = bar
        self.board = board

    def observer(self, name: str) -> Callable[[SearchProgress], None]:
        """Return what shows the steps of the search of that ``name``."""
        return functools.partial(self._show, name)

    def _show(self, name: str, progress: SearchProgress) -> None:
        # Show at most ``_CURVE_POINTS`` evenly spaced steps.
        point = progress.step * _CURVE_POINTS // progress.steps
        previous_point = (progress.step - 1) * _CURVE_POINTS // progress.steps
        if point == previous_point:
            return
        if self.bar:
            done_in_chunk = len(progress.score) * progress.step / progress.steps
            done = (progress.drops_before + done_in_chunk) / progress.drops
            label = name.replace("_", " ")
            self.bar.update(self.bar.task_ids[0], completed=done, description=label)
        if self.board and progress.drops_before == 0:
            # ``shown`` gives NaN for a drop that breaks a constraint, so the mean leaves it out.
            mean = float(Unit().shown(progress.score).nanmean())
            self.board.scalars({name: mean}, progress.step)

    def finish(self, history: Tensor) -> None:
        """Write the mean, the quantiles and the histogram of ``history`` [solved drops, T + 1]."""
        if not self.board or not len(history):
            return
        last = history.shape[1] - 1
        steps = {round(last * point / _CURVE_POINTS) for point in range(_CURVE_POINTS + 1)}
        for step in sorted(steps):
            values = history[:, step]
            curves = {"0_objective/mean": float(values.mean())}
            for percent in _PERCENTILES:
                curves[f"0_objective/quantile_{percent}"] = float(values.nanquantile(percent / 100))
            self.board.scalars(curves, step)
        self.board.histogram("0_objective/drops", history[:, -1].cpu().numpy())


@contextlib.contextmanager
def watching(progress: bool | None, folder: PathLike | None) -> Iterator[Watcher]:
    """Open the TensorBoard ``folder`` and the progress bar, which by default needs a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    with contextlib.ExitStack() as stack:
        board = None
        if folder is not None:
            board = stack.enter_context(_opened_board(Path(folder).expanduser()))
        bar = None
        console = Console(stderr=True)
        if progress or (progress is None and console.is_terminal):
            bar = Progress(console=console, transient=progress is None, redirect_stdout=False)
            stack.enter_context(bar).add_task("", total=1)
        yield Watcher(bar, board)
        if bar:
            bar.update(bar.task_ids[0], completed=1, description="solving")


def _opened_board(folder: Path) -> contextlib.AbstractContextManager[Any]:
    from torchfsim.runs.reporting.board import LIVE, open_board

    folder.mkdir(parents=True, exist_ok=True)
    if (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds a run, whose curves would be lost; name another")
    return open_board(folder, LIVE)
