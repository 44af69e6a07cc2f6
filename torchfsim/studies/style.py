"""Figures that fit an IEEE column and can be read in grey."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfsim.files.disk import atomic

COLUMN_INCHES = 3.5
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#AA4499", "#B8860B", "#666666")
_MARKERS = "os^vDPX<>*hpd"
_LINES = ("-", "--", "-.", ":")
_SETTINGS: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.6,
    "lines.markeredgewidth": 0.7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.3,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "text.parse_math": False,  # a user's $ is a dollar
    "text.usetex": False,
}


def look(series: int, **changes: Any) -> dict[str, Any]:
    """The first 52 series differ in marker or dashes, so none relies on its colour."""
    return {
        "color": _COLOURS[series % len(_COLOURS)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "linestyle": _LINES[series % len(_LINES)],
        "markerfacecolor": "none",
    } | changes


def save(figure: Figure, stem: Path, formats: tuple[str, ...] = ("pdf", "png")) -> None:
    for kind in formats:
        with atomic(stem.with_name(f"{stem.name}.{kind}")) as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(scratch, format=kind, dpi=300)


def styled() -> contextlib.AbstractContextManager[None]:
    return matplotlib.rc_context(_SETTINGS)


@contextlib.contextmanager
def column_figure(stem: Path, formats: tuple[str, ...] = ("pdf", "png")) -> Iterator[Axes]:
    """Axes to draw on. At the end, labelled lines get a legend below, and the files are saved."""
    with styled():
        figure = Figure(figsize=(COLUMN_INCHES, 2.5), layout="constrained")
        axes = figure.subplots()
        axes.grid(True)
        yield axes
        lines = [line for line in axes.get_lines() if line.get_gid()]
        if lines:
            # Labels travel as gids, because matplotlib hides a label that starts with "_".
            labels = [str(line.get_gid()) for line in lines]
            columns = max(1, min(5, len(lines), 68 // (max(map(len, labels)) + 8)))
            figure.set_figheight(2.55 + 0.135 * min(-(-len(lines) // columns), 60))
            figure.legend(
                lines,
                labels,
                loc="outside lower center",
                ncols=columns,
                frameon=False,
                columnspacing=1.0,
                handlelength=2.6,
                handletextpad=0.5,
                labelspacing=0.3,
            )
        save(figure, stem, formats)
