"""The legends of a figure's panels. Lengths are in inches.

A line's name is kept in its gid, since Matplotlib hides labels that start with _.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from torchfsim.errors import warn
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.lettering import printable, text_width, typeset
from torchfsim.studies.plots.style import LEGEND_POINTS, POINTS_PER_INCH

_MOST_ENTRIES = 120
_SPACING: dict[str, Any] = {"handlelength": 2.6, "handletextpad": 0.5, "columnspacing": 1.0}
# The width that an entry adds to its text
_BESIDE_TEXT = sum(_SPACING.values()) * LEGEND_POINTS / POINTS_PER_INCH
# A legend inside a panel stays narrow, so that it covers little of the curves.
_MOST_COLUMNS_INSIDE = 4
_ROWS_INSIDE = 6  # it adds columns only to get down to this many rows
_MOST_COLUMNS_BELOW = 8


def named_lines(*panels: Axes) -> list[Line2D]:
    """Return the lines that a legend explains."""
    return [line for axes in panels for line in axes.get_lines() if line.get_gid()]


def line_name(line: Line2D) -> str:
    return str(line.get_gid())


def add_legends(
    figure: Figure, panels: list[Axes], options: FigureOptions, panel_width: float
) -> None:
    """Add one legend for all panels, or one each if a line style has different names in them."""

    for line in named_lines(*panels):
        line.set_gid(options.renamed(line_name(line)))

    distinct = {(line_name(line), _appearance(line)): line for line in named_lines(*panels)}
    appearances = {appearance for _, appearance in distinct}
    is_shared = len(panels) == 1 or len(distinct) == len(appearances)
    if is_shared:
        entries_by_panel = {panels[0]: list(distinct.values())}
    else:
        entries_by_panel = {axes: named_lines(axes) for axes in panels}

    for axes, entries in entries_by_panel.items():
        if not entries or options.legend == "none":
            continue
        if len(entries) > _MOST_ENTRIES:
            warn(f"the figure has no legend, since {len(entries)} series cannot be told apart")
        elif options.legend == "inside":
            _add_inside(axes, _legend_arguments(entries, options, panel_width - 0.75))
        elif is_shared:
            arguments = _legend_arguments(entries, options, figure.get_figwidth() - 0.1)
            figure.legend(**arguments, loc="outside lower center", frameon=False)
        else:
            _add_below(figure, axes, _legend_arguments(entries, options, panel_width - 0.25))

    for line in named_lines(*panels):
        line.set_gid(printable(line_name(line)))  # it becomes an id in an SVG file


def _appearance(line: Line2D) -> tuple[Any, ...]:
    return line.get_color(), line.get_marker(), line.get_linestyle()


def _legend_arguments(lines: list[Line2D], options: FigureOptions, width: float) -> dict[str, Any]:
    """Return Matplotlib's arguments for a legend of ``lines`` that fits into ``width``."""
    names = map(line_name, lines)
    texts = [typeset(name, options.maths, width - _BESIDE_TEXT, LEGEND_POINTS) for name in names]
    entry_widths = [text_width(text, LEGEND_POINTS) + _BESIDE_TEXT for text in texts]
    columns = _column_count(np.array(entry_widths), width, is_inside=options.legend == "inside")
    return {"handles": lines, "labels": texts, "ncols": columns, "labelspacing": 0.3} | _SPACING


def _column_count(entry_widths: np.ndarray, width: float, is_inside: bool) -> int:
    """Return the fewest columns that give as few rows as ``width`` allows."""
    entries = len(entry_widths)
    most_columns = min(entries, _MOST_COLUMNS_INSIDE if is_inside else _MOST_COLUMNS_BELOW)
    wanted_rows = _ROWS_INSIDE if is_inside else 1

    def fits(columns: int) -> bool:
        return sum(map(max, np.array_split(entry_widths, columns))) <= width

    def rows(columns: int) -> int:
        return max(math.ceil(entries / columns), wanted_rows)

    return min(filter(fits, range(1, most_columns + 1)), key=rows, default=1)


def _add_inside(axes: Axes, arguments: dict[str, Any]) -> None:
    legend = axes.legend(**arguments, loc="best", framealpha=1, fancybox=False)
    legend.get_frame().set_linewidth(0.4)
    legend.set_in_layout(False)


def _add_below(figure: Figure, axes: Axes, arguments: dict[str, Any]) -> None:
    """Put a legend under one panel's x label, a little to the left to allow for its y axis."""
    with_labels: Any = axes.get_tightbbox()
    downwards = (with_labels.y0 - axes.bbox.y0) / figure.dpi
    shift = ScaledTranslation(-0.15, downwards, figure.dpi_scale_trans)
    axes.legend(
        **arguments,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=axes.transAxes + shift,
        borderaxespad=0.1,
        frameon=False,
    )
