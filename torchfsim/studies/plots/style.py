"""Figures that fit an IEEE column and can be read in greyscale."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from torchfsim.files.disk import atomic

COLUMN_INCHES = 3.5  # the width of one column in an IEEE paper
PAGE_INCHES = 7.16  # and of both
TEXT_POINTS = 8
LEGEND_POINTS = 7
POINTS_PER_INCH = 72
FONTS = ["STIXGeneral", "DejaVu Sans"]
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#AA4499", "#B8860B", "#666666")
_MARKERS = "os^vDPX<>*hpd"
_LINES = ("-", "--", "-.", ":")
_SETTINGS: Any = {
    "font.family": FONTS,
    "font.size": TEXT_POINTS,
    "mathtext.fontset": "stix",
    "axes.titlesize": TEXT_POINTS,
    "figure.titlesize": TEXT_POINTS,
    "legend.fontsize": LEGEND_POINTS,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.6,
    "lines.markeredgewidth": 0.7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.3,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "ps.fonttype": 42,
    "savefig.dpi": 300,
    "text.parse_math": True,  # a user's text goes through lettering.py
    "text.usetex": False,
}


def line_style(series: int, **changes: Any) -> dict[str, Any]:
    """Return a series' line style. The first 52 differ in marker or dashes, not only colour."""
    return {
        "color": _COLOURS[series % len(_COLOURS)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "linestyle": _LINES[series % len(_LINES)],
        "markerfacecolor": "none",
    } | changes


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply the style within the block, and leave the user's Matplotlib settings as they are."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # lettering.py names them, once
        yield


class PaperFigure(Figure):
    """A figure that reapplies its style when drawn or saved, since Matplotlib rereads it then."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Render the figure for a notebook, even if pyplot was never imported."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=150)
        return stream.getvalue()


def both_formats(stem: Path) -> list[Path]:
    """Return the paths of a figure's PDF and PNG files."""
    return [stem.with_name(f"{stem.name}.{kind}") for kind in ("pdf", "png")]


def save(figure: Figure, paths: list[Path]) -> None:
    for path in paths:
        with atomic(path) as scratch:
            figure.savefig(scratch, format=path.suffix[1:].lower())
