"""Legends. A line's name is kept in its gid, since Matplotlib hides labels that start with _."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from torchfsim.errors import warn
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.lettering import printable, text_width, typeset
from torchfsim.studies.plots.style import LEGEND_POINTS

_MOST_ENTRIES = 120
_SPACING: dict[str, Any] = {"handlelength": 2.6, "handletextpad": 0.5, "columnspacing": 1.0}
_BESIDE_TEXT = sum(_SPACING.values()) * LEGEND_POINTS / 72  # inches that an entry adds to its text


def named_lines(axes: Axes) -> list[Line2D]:
    return [line for line in axes.get_lines() if line.get_gid()]


def _appearance(line: Line2D) -> tuple[Any, ...]:
    return line.get_color(), line.get_marker(), line.get_linestyle()


def _entries(lines: list[Line2D], options: FigureOptions, width: float) -> dict[str, Any]:
    """Return the arguments of a legend, with as few rows as ``width`` allows."""
    room = width - _BESIDE_TEXT
    texts = [typeset(str(line.get_gid()), options.maths, room, LEGEND_POINTS) for line in lines]
    widths = np.array([text_width(text, LEGEND_POINTS) + _BESIDE_TEXT for text in texts])
    counts = range(1, 1 + min(len(lines), 4 if options.legend == "inside" else 8))
    fitting = [n for n in counts if sum(map(max, np.array_split(widths, n))) <= width] or [1]
    enough = 6 if options.legend == "inside" else 1  # rows
    columns = min(fitting, key=lambda n: max(-(-len(lines) // n), enough))
    return {"handles": lines, "labels": texts, "ncols": columns, "labelspacing": 0.3} | _SPACING


def add_legends(figure: Figure, panels: list[Axes], options: FigureOptions, cell: float) -> None:
    """Add one legend if each style has one name, or else one a panel, ``cell`` inches wide."""
    for line in (line for axes in panels for line in named_lines(axes)):
        line.set_gid(options.renamed(str(line.get_gid())))
    groups = {axes: named_lines(axes) for axes in panels}
    distinct = {(k.get_gid(), _appearance(k)): k for lines in groups.values() for k in lines}
    shared = len(panels) == 1 or len(distinct) == len({appearance for _, appearance in distinct})
    if shared:
        groups = {panels[0]: list(distinct.values())}
    for axes, lines in groups.items():
        if not lines or options.legend == "none":
            continue
        if len(lines) > _MOST_ENTRIES:
            warn(f"the figure has no legend, since {len(lines)} series cannot be told apart")
        elif options.legend == "inside":
            entries = _entries(lines, options, cell - 0.75)
            legend = axes.legend(**entries, loc="best", framealpha=1, fancybox=False)
            legend.get_frame().set_linewidth(0.4)
            legend.set_in_layout(False)
        elif shared:
            entries = _entries(lines, options, figure.get_figwidth() - 0.1)
            figure.legend(**entries, loc="outside lower center", frameon=False)
        else:
            below = (axes.get_tightbbox().y0 - axes.bbox.y0) / figure.dpi  # type: ignore[union-attr]
            place = axes.transAxes + ScaledTranslation(-0.15, below, figure.dpi_scale_trans)
            anchor = {"bbox_to_anchor": (0.5, 0), "bbox_transform": place, "borderaxespad": 0.1}
            entries = _entries(lines, options, cell - 0.25) | anchor
            axes.legend(**entries, loc="upper center", frameon=False)
    for line in (line for axes in panels for line in named_lines(axes)):
        line.set_gid(printable(str(line.get_gid())))  # it becomes an id in an SVG file
