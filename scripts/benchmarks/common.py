"""What the benchmarks share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.ticker import LogLocator

import torchfsim as fs
from torchfsim.devices import resolve_device
from torchfsim.runs.execution.allocator import reuse_freed_memory
from torchfsim.studies.bench import timed
from torchfsim.studies.plots.panels import column_figure
from torchfsim.studies.plots.style import line_style
from torchfsim.studies.sweeps.tables import RATE

reuse_freed_memory()  # as the command line does
OUT = Path("runs/benchmarks")
DEVICE = resolve_device("auto")
JOINT = fs.Config(solver={"method": "joint"})
Point = tuple[float, float]  # milliseconds per drop, and the mean sum rate


def measure(settings: Mapping[str, Any], drops: int = 256, repeats: int = 3) -> Point:
    """Time all of ``fs.solve`` on the drops of seed 0: loading, start, search and scoring."""
    config = JOINT.replace(settings)
    channels = fs.draw_channels(config, drops, device=DEVICE)
    result, seconds = timed(lambda: fs.solve(config, channels), DEVICE, repeats)
    return 1e3 * seconds / drops, float(result.sum_rate.mean())


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def rate_against_time(name: str, curves: Mapping[str, Sequence[Point]], least: float) -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    with column_figure(OUT / name) as axes:
        for number, (label, points) in enumerate(curves.items()):
            axes.plot(*zip(*points, strict=True), gid=label, **line_style(number))
        axes.set(xscale="log", xlabel="Time per drop (ms)", ylabel=RATE)
        axes.set_ylim(least, max(rate for points in curves.values() for _, rate in points) + 0.4)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_minor_formatter("")
        axes.xaxis.set_major_formatter("{x:g}")
    print(f"\nwrote {OUT / name}.png")
