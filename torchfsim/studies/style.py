"""Figures that fit an IEEE column and can be read in grey."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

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


def _named_lines(axes: Axes) -> dict[str, Line2D]:
    """Labels travel as gids, because matplotlib hides a label that starts with "_"."""
    return {str(line.get_gid()): line for line in axes.get_lines() if line.get_gid()}


def _legend(part: FigureBase, lines: dict[str, Line2D]) -> float:
    """Puts a legend below, and returns its height in inches."""
    if not lines:
        return 0.0
    columns = max(1, min(5, len(lines), 68 // (max(map(len, lines)) + 8)))
    part.legend(
        list(lines.values()),
        list(lines),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        columnspacing=1.0,
        handlelength=2.6,
        handletextpad=0.5,
        labelspacing=0.3,
    )
    return 0.05 + 0.135 * min(-(-len(lines) // columns), 60)


@contextlib.contextmanager
def column_panels(
    stem: Path, count: int, formats: tuple[str, ...] = ("pdf", "png")
) -> Iterator[list[Axes]]:
    """Axes above one another. At the end, labelled lines get legends, and the files are saved."""
    with styled():
        figure = Figure(figsize=(COLUMN_INCHES, 2.5), layout="constrained")
        parts = [figure] if count == 1 else list(figure.subfigures(count, squeeze=False)[:, 0])
        panels = [part.subplots() for part in parts]
        for axes in panels:
            axes.grid(True)
        yield panels
        legend = max(
            _legend(part, _named_lines(axes)) for part, axes in zip(parts, panels, strict=True)
        )
        figure.set_figheight(count * ((2.5 if count == 1 else 1.9) + legend))
        save(figure, stem, formats)


@contextlib.contextmanager
def column_figure(stem: Path, formats: tuple[str, ...] = ("pdf", "png")) -> Iterator[Axes]:
    with column_panels(stem, 1, formats) as (axes,):
        yield axes
