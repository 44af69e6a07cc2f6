"""A sweep's means as a LaTeX table, which needs no package.

Each cell is a *point*: the run for one combination of the swept settings. A *series* is the points
that differ only along the axis x, and a point's ``value_label`` is the name and unit of its values.
"""

import math
import re
from dataclasses import replace

from torchfsim.runs.reporting.timing import milliseconds
from torchfsim.studies.plots.latex_text import LatexText
from torchfsim.studies.plots.series import curves_by_panel
from torchfsim.studies.plots.setting_names import axis_label
from torchfsim.studies.sweeps.grid import MEAN, Sweep
from torchfsim.studies.sweeps.point_results import PointResult, distinct_value_labels, percent
from torchfsim.studies.sweeps.selection import shown_along
from torchfsim.studies.sweeps.shown import IN_OUTAGE, estimate

_DECIMAL = re.compile(r"-?[0-9.]+")
_MOST_DECIMALS = 9


def latex_table(sweep: Sweep, data: list[PointResult]) -> str:
    """Return a table with a row for each series and a column for each x, or a row for each point.

    ``data`` holds the values to show, as ``shown_in_table`` returns them.
    """
    to_latex = LatexText(sweep.figure.maths)
    header, *body = _rows(sweep, data, to_latex)
    caption = _caption(sweep, data, to_latex)
    alignment = "l" + "c" * (len(header) - 1)
    lines = [
        r"\begin{table}",
        *(f"  {line}" for line in to_latex.definitions()),
        r"  \centering",
        rf"  \caption{{{caption}}}",
        rf"  \begin{{tabular}}{{{alignment}}}",
        r"    \hline",
        _line(header),
        r"    \hline",
        *map(_line, body),
        r"    \hline",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    to_latex.warn_of_foreign_letters()
    return "\n".join(lines) + "\n"


def _line(cells: list[str]) -> str:
    return f"    {' & '.join(cells)} \\\\"


def _rows(sweep: Sweep, data: list[PointResult], to_latex: LatexText) -> list[list[str]]:
    """Return the cells of the header, and then those of each row."""
    has_several_labels = len(distinct_value_labels(data)) > 1

    def cell(point: PointResult) -> str:
        text = _cell(sweep, point)
        return f"{text} {to_latex(point.value_label)}" if has_several_labels else text

    def tick(label: str) -> str:
        name = sweep.figure.renamed(label)
        return f"${name}$" if _DECIMAL.fullmatch(name) else to_latex(name)

    one_panel = replace(sweep, kind=MEAN, at=None, panels={})
    (curves,) = curves_by_panel(one_panel, data).values()
    body = [[to_latex(curve.name), *map(cell, curve.points)] for curve in curves]
    if sweep.along is None:
        return [["", "At the last iteration"], *body]

    labels = shown_along(sweep)
    header = [to_latex(_x_label(sweep)), *map(tick, labels)]
    if len(labels) <= len(curves):
        return [header, *body]
    # The table is transposed, since a page holds more rows than columns.
    columns = [list(column) for column in zip(header, *body, strict=True)]
    columns[0] = [name or to_latex(_y_label(sweep, data)) for name in columns[0]]
    return columns


def _x_label(sweep: Sweep) -> str:
    """Name the swept axis. The user's x label serves unless the figure shows CDFs or seconds."""
    if sweep.figure.x_label and sweep.kind == MEAN and not sweep.shows_seconds:
        return sweep.figure.x_label
    return axis_label(sweep.along or sweep.x)


def _y_label(sweep: Sweep, data: list[PointResult]) -> str:
    """Return what the cells show. The user's y label serves unless the figure shows CDFs."""
    if sweep.figure.y_label and sweep.kind == MEAN:
        return sweep.figure.y_label
    return ", ".join(distinct_value_labels(data))


def _caption(sweep: Sweep, data: list[PointResult], to_latex: LatexText) -> str:
    sentences = []
    if sweep.figure.title:
        sentences.append(f"{to_latex(sweep.figure.title)}.")
    sentences.append(f"{to_latex(_y_label(sweep, data))}.")
    if sweep.shows_tail:
        sentences.append(r"With 95\,\% intervals. Outages count as the worst values.")
    elif any(len(point.values) > 1 for point in data):
        sentences.append(r"Means with 95\,\% intervals.")
    if not all(point.passive for point in data):
        sentences.append(r"$^\dagger$The model is not passive.")
    return " ".join(sentences)


def _cell(sweep: Sweep, point: PointResult) -> str:
    """Return a point's value with its interval, and the remarks that its figure would have."""
    if point.missing:
        return point.missing
    mean, low, high, _ = estimate(sweep, point)
    if math.isinf(mean):
        return IN_OUTAGE
    text = "none" if math.isnan(mean) else f"${_with_interval(mean, low, high)}$"
    if not point.passive:
        text += r"$^\dagger$"
    if sweep.shows_seconds:
        text += rf" in {milliseconds(point.seconds_per_drop)}\,ms"
    if point.left_out:
        text += f" ({percent(point.left_out)} left out)".replace("%", r"\%")
    return text


def _with_interval(mean: float, low: float, high: float) -> str:
    """Return "mean ± half" in maths mode, or "mean [low, high]" if the interval is asymmetric."""
    digits = _decimals(abs(mean) or high)
    number = f"{mean:.{digits}f}"
    if math.isclose(mean - low, high - mean, abs_tol=1e-9):
        return rf"{number} \pm {high - mean:.{digits}f}"
    if math.isnan(high):
        return number
    limits = f"[{low:.{digits}f}, {high:.{digits}f}]".replace("inf", r"\infty")
    return rf"{number}\ {limits}"


def _decimals(size: float) -> int:
    """Return 2, or as many decimals as show two significant digits of a small ``size``."""
    if not 0 < size < 0.1:
        return 2
    return min(1 - math.floor(math.log10(size)), _MOST_DECIMALS)
