"""The frame of every figure: its panels, size, scales and lettering.

A figure draws inside ``with panels(...)``. It sets plain titles and labels, and gives a ``gid`` to
each line that the legend should explain. The user's options are applied on leaving the block.
Lengths are in inches, unless their names say pixels. ``drawn`` is the list of panels, and a panel's
*data* area is the rectangle inside its ticks and labels.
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
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, SymmetricalLogLocator

from torchfsim.errors import InputError, warn
from torchfsim.studies.plots import style
from torchfsim.studies.plots.figure_options import MAX_INCHES, FigureOptions
from torchfsim.studies.plots.legends import add_legends, line_name, named_lines
from torchfsim.studies.plots.lettering import text_width, typeset, warn_of_missing_letters
from torchfsim.studies.plots.style import COLUMN_INCHES, PAGE_INCHES, TEXT_POINTS, PaperFigure

_Y_AXIS_WIDTH = 0.55  # what the ticks and the label take of a panel's width
_X_AXIS_HEIGHT = 0.6
_LABEL_LINE = 0.18  # what each further line of a y label takes
COLOUR_BAR_WIDTH = 0.6
_LEAST_DATA_SIZE = 0.5  # the least width and height of the area in which a panel draws
# That area's height over its width. Panels above one another are flatter, so that they fit a page.
_ASPECT = 0.68
_STACKED_ASPECT = 0.48
_LEAST_DEFAULT_HEIGHT = 1.3
_SQUARE_PASSES = 3  # of the layout, which converges slowly if panels keep their shape


def grid(options: FigureOptions, count: int) -> tuple[int, int, float]:
    """Return the rows and columns of ``count`` panels, and the figure's width."""
    columns = min(options.columns or 1, count)
    width = options.width or (COLUMN_INCHES if columns == 1 else PAGE_INCHES)
    needed = columns * (_Y_AXIS_WIDTH + _LEAST_DATA_SIZE)
    if width < needed:
        fewer = ", or fewer columns" if columns > 1 else ""
        remedy = f"set {needed:.2f} or more{fewer}"
        raise InputError(f"a width of {width:g} inches is too small; {remedy}")
    return math.ceil(count / columns), columns, width


@contextlib.contextmanager
def panels(
    options: FigureOptions, count: int = 1, square: bool = False
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure and its ``count`` empty panels, and finish it when the block has drawn."""
    with style.styled():
        figure, drawn = _empty_figure(options, count, square)
        yield figure, drawn
        _finish(figure, drawn, options, square)


def _empty_figure(options: FigureOptions, count: int, square: bool) -> tuple[Figure, list[Axes]]:
    rows, columns, width = grid(options, count)
    first_height = 3 * rows  # provisional: ``_set_height`` sets it once the text is known
    figure = PaperFigure((width, first_height), layout="compressed" if square else "constrained")
    FigureCanvasAgg(figure)  # so that all measuring shares one renderer
    cells = figure.add_gridspec(rows, columns, hspace=0, wspace=0)
    drawn = [figure.add_subplot(cells[number]) for number in range(count)]
    for axes in drawn:
        axes.grid(not square)
        axes.set_axisbelow(True)
        if "log" in (options.x_scale, options.y_scale):
            axes.set(xscale=options.x_scale or "linear", yscale=options.y_scale or "linear")
    return figure, drawn


def _finish(figure: Figure, drawn: list[Axes], options: FigureOptions, square: bool) -> None:
    """Apply the user's options, add the legends, and fit the figure's height to its text."""
    names = [line_name(line) for line in named_lines(*drawn)]
    titles = [axes.get_title() for axes in drawn]
    options.check_names(names + titles)
    for axis in "xy":
        _set_range(drawn, axis, options)

    rows, columns, width = grid(options, len(drawn))
    colour_bars = len(figure.axes) - len(drawn)
    panel_width = (width - COLOUR_BAR_WIDTH * colour_bars) / columns
    is_stacked = rows > 1 and columns == 1
    data_height = _default_data_height(panel_width, square, is_stacked)

    _set_labels(drawn, options, columns, panel_width, _y_label_length(options, rows, data_height))
    if len(drawn) > 1 and options.title:
        figure.suptitle(typeset(options.title, options.maths, width - 0.2, TEXT_POINTS))
    add_legends(figure, drawn, options, panel_width)
    _set_height(figure, drawn, options, columns, data_height)
    if square:
        for _ in range(_SQUARE_PASSES):
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    warn_of_missing_letters(text.get_text() for text in figure.findobj(Text))


def _default_data_height(panel_width: float, square: bool, is_stacked: bool) -> float:
    """Return the height of the area in which a panel draws, if the user sets no height."""
    if square:
        return max(panel_width - 0.45, _LEAST_DATA_SIZE)
    aspect = _STACKED_ASPECT if is_stacked else _ASPECT
    return max(aspect * (panel_width - _Y_AXIS_WIDTH), _LEAST_DEFAULT_HEIGHT)


def _y_label_length(options: FigureOptions, rows: int, data_height: float) -> float:
    """Return the length at which a y label is wrapped. It may overhang the data a little."""
    if options.height:
        data_height = min(data_height, options.height / rows - _X_AXIS_HEIGHT)
    return max(data_height, _LEAST_DATA_SIZE) + 0.2


@contextlib.contextmanager
def column_figure(stem: Path) -> Iterator[Axes]:
    """Yield one panel in the default style, then save it as PDF and PNG."""
    with panels(FigureOptions()) as (figure, (axes,)):
        yield axes
    style.save(figure, style.both_formats(stem))


def integer_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def iteration_axis(axes: Axes, last: int, log: bool) -> None:
    """Make x count iterations. Its log scale is linear below 1, so that it shows iteration 0."""
    if not log:
        return integer_ticks(axes)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    steps = (1,) if last > 100 else (1, 2, 5)
    axes.xaxis.set_major_locator(SymmetricalLogLocator(linthresh=1, base=10, subs=steps))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlim(0, 1.3 * max(last, 1))


def name_ticks(axes: Axes, names: list[str], options: FigureOptions) -> None:
    """Put ``names`` at 0, 1, … along x: horizontal if they fit, and rotated otherwise."""
    cells: Any = axes.get_gridspec()
    figure: Any = axes.figure
    spacing = (figure.get_figwidth() / cells.ncols - _Y_AXIS_WIDTH) / len(names)
    tick_width = 0.9 * spacing  # which leaves a gap between neighbours

    def wrapped(width: float) -> list[str]:
        return [typeset(name, options.maths, width, TEXT_POINTS) for name in names]

    def fits_in_two_lines(text: str) -> bool:
        words = [text] if options.maths else text.split()
        if any(text_width(word, TEXT_POINTS) >= tick_width for word in words):
            return False
        return text_width(text, TEXT_POINTS) < 2 * spacing

    ticks = range(len(names))
    if all(map(fits_in_two_lines, wrapped(math.inf))):
        axes.set_xticks(ticks, wrapped(tick_width))
    else:
        # Ticks that are close together get long single lines, and the closest stand upright.
        texts = wrapped(1.3 if spacing > 0.4 else 2.6)
        angle = 45 if spacing > 0.2 else 90
        alignment = {"rotation_mode": "anchor", "ha": "right", "va": "center", "ma": "right"}
        axes.set_xticks(ticks, texts, minor=False, rotation=angle, **alignment)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _set_range(drawn: list[Axes], axis: str, options: FigureOptions) -> None:
    """Apply the user's limits and scale to the ``axis``, "x" or "y", of every panel."""
    limits = getattr(options, f"{axis}_limits")
    if getattr(drawn[0], f"get_{axis}scale")() == "log":
        _hide_non_positive(drawn, axis)
    for axes in drawn:
        if limits != (None, None):
            _set_limits(axes, axis, *limits)
        _simplify_log_ticks(getattr(axes, f"{axis}axis"))


def _set_limits(axes: Axes, axis: str, low: float | None, high: float | None) -> None:
    automatic_low, automatic_high = getattr(axes, f"get_{axis}lim")()
    low = automatic_low if low is None else low
    high = automatic_high if high is None else high
    if low >= high:
        raise InputError(f"{axis}_limits leaves nothing to show; give both ends")
    axes.set(**{f"{axis}lim": (low, high)})


def _simplify_log_ticks(axis: Axis) -> None:
    """On a log scale of under three decades, write 20 in place of 2 × 10¹."""
    low, high = axis.get_view_interval()
    if axis.get_scale() != "log" or high >= 1000 * low:
        return
    axis.set_minor_formatter("")
    if not isinstance(axis.get_major_locator(), FixedLocator):
        multiples = (1, 2, 5) if high > 5 * low else "all"
        axis.set_major_locator(LogLocator(subs=multiples))  # type: ignore[arg-type]
        axis.set_major_formatter("{x:g}")


def _hide_non_positive(drawn: list[Axes], axis: str) -> None:
    """Leave out the points that a log scale cannot show, with a warning."""
    hidden = shown = 0
    lines = [line for axes in drawn for line in axes.get_lines()]
    for line in lines:
        if line.get_marker() == "_":  # the cap of an error bar may leave the axes
            continue
        values = np.array(getattr(line, f"get_{axis}data")(), dtype=float)
        hidden += int(np.count_nonzero(values <= 0))
        shown += int(np.count_nonzero(values > 0))
        line.set(**{f"{axis}data": np.where(values > 0, values, np.nan)})
    if hidden and not shown:
        raise InputError(f"{axis}_scale = log needs values above 0, and the figure has none")
    if hidden:
        warn(f"{axis}_scale = log leaves out {hidden} of the figure's points, at or below 0")


def _panel_letter(number: int) -> str:
    """Return a, b, …, z, aa, ab, … for the numbers from 0."""
    rounds, letter = divmod(number, 26)
    prefix = _panel_letter(rounds - 1) if rounds else ""
    return prefix + string.ascii_lowercase[letter]


def _set_labels(
    drawn: list[Axes],
    options: FigureOptions,
    columns: int,
    panel_width: float,
    y_label_length: float,
) -> None:
    """Wrap and set the titles and labels. Only the first column has y labels."""

    def wrapped(text: str, width: float) -> str:
        return typeset(text, options.maths, width, TEXT_POINTS)

    for number, axes in enumerate(drawn):
        y_label = axes.get_ylabel() if options.y_label is None else options.y_label
        y_label = wrapped(y_label, y_label_length) if number % columns == 0 else ""
        axes.set_ylabel(y_label)
        y_axis_width = _Y_AXIS_WIDTH + _LABEL_LINE * y_label.count("\n")
        data_width = max(panel_width - y_axis_width, _LEAST_DATA_SIZE)

        title = options.renamed(axes.get_title())
        if len(drawn) > 1:
            title = f"({_panel_letter(number)}) {title}".strip()
        else:
            title = "\n".join(filter(None, (options.title, title)))
        axes.set_title(wrapped(title, data_width), pad=4)

        x_label = axes.get_xlabel() if options.x_label is None else options.x_label
        axes.set_xlabel(wrapped(x_label, data_width))


def _set_height(
    figure: Figure, drawn: list[Axes], options: FigureOptions, columns: int, data_height: float
) -> None:
    """Give the figure the user's height, or else that of its text and ``data_height`` a row."""
    rows = [drawn[first : first + columns] for first in range(0, len(drawn), columns)]
    text_height = _text_height(figure, rows)
    height = options.height or min(text_height + len(rows) * data_height, MAX_INCHES)
    needed = text_height + len(rows) * _LEAST_DATA_SIZE
    if height < needed:
        raise InputError(
            f"a height of {height:g} inches leaves no room beside the figure's text; "
            f"set {math.ceil(10 * needed) / 10:g} or more, or legend = none"
        )
    figure.set_figheight(height)

    if options.legend == "inside":
        row_height = (height - text_height) / len(rows)
        legends = filter(None, (axes.get_legend() for axes in drawn))
        if any(_height_in_pixels(legend) / figure.dpi > row_height for legend in legends):
            warn("the legend is taller than its panel; put it below, or set a larger height")


def _text_height(figure: Figure, rows: list[list[Axes]]) -> float:
    """Return the height that the titles, labels and legends take, with the layout's padding."""
    pixels = []
    for row in rows:
        above, below = np.max([_pixels_above_and_below(axes) for axes in row], axis=0)
        pixels.append(above + below)
    pixels += [_height_in_pixels(artist) for artist in (*figure.texts, *figure.legends)]
    padding = len(pixels) / 12  # Matplotlib leaves 3 points on either side of each
    return sum(pixels) / figure.dpi + padding


def _pixels_above_and_below(axes: Axes) -> tuple[float, float]:
    """Return how far a panel's text reaches beyond the area in which it draws."""
    with_text: Any = axes.get_tightbbox(for_layout_only=True)
    return with_text.y1 - axes.bbox.y1, axes.bbox.y0 - with_text.y0


def _height_in_pixels(artist: Artist) -> float:
    box: Any = artist.get_tightbbox()
    return box.height
