"""The frame of every figure: its panels, size, scales and lettering.

A figure draws inside ``with panels(...)``. It sets plain titles and labels, and gives a ``gid`` to
each line that the legend should explain. The user's options are applied on leaving the block.
"""

import contextlib
import math
import string
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, SymmetricalLogLocator

from torchfsim.errors import InputError, warn
from torchfsim.studies.plots import style
from torchfsim.studies.plots.figure_options import MAX_INCHES, FigureOptions
from torchfsim.studies.plots.legends import add_legends, named_lines
from torchfsim.studies.plots.lettering import text_width, typeset, warn_of_missing_letters
from torchfsim.studies.plots.style import COLUMN_INCHES, PAGE_INCHES, TEXT_POINTS, PaperFigure

# In inches: what the y axis takes of a panel's width, a colour bar, and the least for the data.
_Y_AXIS, _COLOUR_BAR, _LEAST = 0.55, 0.6, 0.5
_SQUARE_PASSES = 3  # of the layout, which nears its end only slowly if panels keep their shape


def grid(options: FigureOptions, count: int) -> tuple[int, int, float]:
    """Return the rows and columns of ``count`` panels, and the figure's width."""
    columns = min(options.columns or 1, count)
    width = options.width or (COLUMN_INCHES if columns == 1 else PAGE_INCHES)
    if width < (needed := columns * (_Y_AXIS + _LEAST)):
        fewer = ", or fewer columns" if columns > 1 else ""
        remedy = f"set {needed:.2f} or more{fewer}"
        raise InputError(f"a width of {width:g} inches is too small; {remedy}")
    return math.ceil(count / columns), columns, width


@contextlib.contextmanager
def panels(
    options: FigureOptions, count: int = 1, square: bool = False
) -> Iterator[tuple[Figure, list[Axes]]]:
    rows, columns, width = grid(options, count)
    with style.styled():
        figure = PaperFigure((width, 3 * rows), layout="compressed" if square else "constrained")
        FigureCanvasAgg(figure)  # so that all measuring shares one renderer
        cells = figure.add_gridspec(rows, columns, hspace=0, wspace=0)
        drawn = [figure.add_subplot(cells[divmod(number, columns)]) for number in range(count)]
        for axes in drawn:
            axes.grid(not square)
            axes.set_axisbelow(True)
            if "log" in (options.x_scale, options.y_scale):
                axes.set(xscale=options.x_scale or "linear", yscale=options.y_scale or "linear")
        yield figure, drawn

        names = [str(line.get_gid()) for axes in drawn for line in named_lines(axes)]
        options.check_names([*names, *(axes.get_title() for axes in drawn)])
        cell = (width - _COLOUR_BAR * (len(figure.axes) - count)) / columns
        shape = 0.68 if count == 1 or columns > 1 else 0.48  # flatter above one another
        tall = max(cell - 0.45, _LEAST) if square else max(shape * (cell - _Y_AXIS), 1.3)
        for axis in "xy":
            _set_range(drawn, axis, options)
        beside = min(tall, options.height / rows - 0.6) if options.height else tall
        _set_labels(drawn, options, columns, cell, max(beside, _LEAST) + 0.2)
        if count > 1 and options.title:
            figure.suptitle(typeset(options.title, options.maths, width - 0.2, TEXT_POINTS))
        add_legends(figure, drawn, options, cell)
        _set_height(figure, drawn, options, columns, tall)
        for _ in range(_SQUARE_PASSES * square):
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        warn_of_missing_letters(text.get_text() for text in figure.findobj(Text))


@contextlib.contextmanager
def column_figure(stem: Path) -> Iterator[Axes]:
    """Yield one panel in the default style, then save it as PDF and PNG."""
    with panels(FigureOptions()) as (figure, (axes,)):
        yield axes
    style.save(figure, style.both_formats(stem))


def integer_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def iteration_axis(axes: Axes, last: int, log: bool) -> None:
    """Make x count iterations. Its log scale has room for iteration 0."""
    if not log:
        return integer_ticks(axes)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    steps = (1,) if last > 100 else (1, 2, 5)
    axes.xaxis.set_major_locator(SymmetricalLogLocator(linthresh=1, base=10, subs=steps))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlim(0, 1.3 * max(last, 1))


def name_ticks(axes: Axes, names: list[str], options: FigureOptions) -> None:
    """Put ``names`` at 0, 1, … along x: horizontal if they have room, and rotated otherwise."""
    cells: Any = axes.get_gridspec()
    figure: Any = axes.figure
    room = (figure.get_figwidth() / cells.ncols - _Y_AXIS) / len(names)

    def texts(width: float) -> list[str]:
        return [typeset(name, options.maths, width, TEXT_POINTS) for name in names]

    whole = texts(math.inf)
    words = [text.split() if not options.maths else [text] for text in whole]
    level = all(text_width(word, TEXT_POINTS) < 0.9 * room for parts in words for word in parts)
    if level and all(text_width(text, TEXT_POINTS) < 2 * room for text in whole):
        axes.set_xticks(range(len(names)), texts(0.9 * room))
    else:
        lines = texts(1.3 if room > 0.4 else 2.6)
        angle = 45 if room > 0.2 else 90
        alignment = {"rotation_mode": "anchor", "ha": "right", "va": "center", "ma": "right"}
        axes.set_xticks(range(len(names)), lines, minor=False, rotation=angle, **alignment)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _set_range(drawn: list[Axes], axis: str, options: FigureOptions) -> None:
    limits = getattr(options, f"{axis}_limits")
    if getattr(drawn[0], f"get_{axis}scale")() == "log":
        _hide_non_positive(drawn, axis)
    for axes in drawn:
        if limits != (None, None):
            low, high = getattr(axes, f"get_{axis}lim")()  # this settles the automatic ends
            low = low if limits[0] is None else limits[0]
            high = high if limits[1] is None else limits[1]
            if low >= high:
                raise InputError(f"{axis}_limits leaves nothing to show; give both ends")
            axes.set(**{f"{axis}lim": (low, high)})
        axis_artist = getattr(axes, f"{axis}axis")
        low, high = axis_artist.get_view_interval()
        if axis_artist.get_scale() == "log" and high < 1000 * low:  # 20 reads better than 2 × 10¹
            axis_artist.set_minor_formatter("")
            if not isinstance(axis_artist.get_major_locator(), FixedLocator):
                locator = LogLocator(subs=(1, 2, 5) if high > 5 * low else "all")
                axis_artist.set_major_locator(locator)
                axis_artist.set_major_formatter("{x:g}")


def _hide_non_positive(drawn: list[Axes], axis: str) -> None:
    hidden = shown = 0
    for line in (line for axes in drawn for line in axes.get_lines()):
        if line.get_marker() != "_":  # the cap of an error bar may leave the axes
            values = np.array(getattr(line, f"get_{axis}data")(), dtype=float)
            hidden, shown = hidden + (values <= 0).sum(), shown + (values > 0).sum()
            line.set(**{f"{axis}data": np.where(values > 0, values, np.nan)})
    if hidden and not shown:
        raise InputError(f"{axis}_scale = log needs values above 0, and the figure has none")
    if hidden:
        warn(f"{axis}_scale = log leaves out {hidden} of the figure's points, at or below 0")


def _panel_letter(number: int) -> str:
    prefix = _panel_letter(number // 26 - 1) if number > 25 else ""
    return prefix + string.ascii_lowercase[number % 26]


def _set_labels(
    drawn: list[Axes], options: FigureOptions, columns: int, cell: float, tall: float
) -> None:
    """Set titles and labels, wrapped for panels that are ``cell`` inches wide with their y axis."""

    def text(given: str | None, own: str, width: float) -> str:
        return typeset(own if given is None else given, options.maths, width, TEXT_POINTS)

    for number, axes in enumerate(drawn):
        axes.set_ylabel("" if number % columns else text(options.y_label, axes.get_ylabel(), tall))
        beside = _Y_AXIS + 0.18 * axes.get_ylabel().count("\n")
        room = max(cell - beside, _LEAST)
        title = options.renamed(axes.get_title())
        if len(drawn) > 1:
            title = f"({_panel_letter(number)}) {title}".strip()
        else:
            title = "\n".join(filter(None, (options.title, title)))
        axes.set_title(text(title, "", room), pad=4)
        axes.set_xlabel(text(options.x_label, axes.get_xlabel(), room))


def _set_height(
    figure: Figure, drawn: list[Axes], options: FigureOptions, columns: int, tall: float
) -> None:
    """Unless the height is given, leave each row's data ``tall`` inches, beside all its text."""

    def box(artist: Artist) -> Any:
        return artist.get_tightbbox()

    def around(axes: Axes) -> tuple[float, float]:
        whole: Any = axes.get_tightbbox(for_layout_only=True)
        return whole.y1 - axes.bbox.y1, axes.bbox.y0 - whole.y0

    rows = [drawn[first : first + columns] for first in range(0, len(drawn), columns)]
    pixels = [np.max([around(axes) for axes in row], 0).sum() for row in rows]
    pixels += [box(artist).height for artist in (*figure.texts, *figure.legends)]
    taken = sum(pixels) / figure.dpi + len(pixels) / 12  # and the layout's padding
    height = options.height or min(taken + len(rows) * tall, MAX_INCHES)
    if height < (needed := taken + len(rows) * _LEAST):
        raise InputError(
            f"a height of {height:g} inches leaves no room beside the figure's text; "
            f"set {math.ceil(10 * needed) / 10:g} or more, or legend = none"
        )
    figure.set_figheight(height)
    inside = [axes.get_legend() for axes in drawn if options.legend == "inside"]
    if any(k and box(k).height / figure.dpi > (height - taken) / len(rows) for k in inside):
        warn("the legend is taller than its panel; put it below, or set a larger height")
