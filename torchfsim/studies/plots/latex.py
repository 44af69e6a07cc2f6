"""A sweep's means as a LaTeX table, which needs no package."""

import math
import re
from dataclasses import replace

from torchfsim.studies.plots.latex_text import LatexText
from torchfsim.studies.plots.series import curves_by_panel
from torchfsim.studies.plots.setting_names import axis_label
from torchfsim.studies.sweeps.quantities import Quantity, quantity
from torchfsim.studies.sweeps.sweep_file import ITERATION, MEAN, Sweep
from torchfsim.studies.sweeps.tables import PointResult, percent

_DECIMAL = re.compile(r"-?[0-9.]+")


def _cell(point: PointResult, shown: Quantity) -> str:
    if point.missing:
        return point.missing
    mean, low, high, _ = shown.mean(point.values)
    size = abs(mean) if mean else high
    digits = min(1 - math.floor(math.log10(size)), 9) if 0 < size < 0.1 else 2
    number = f"{mean:.{digits}f}"
    if math.isclose(mean - low, high - mean, abs_tol=1e-9):
        number += rf" \pm {high - mean:.{digits}f}"
    elif not math.isnan(high):
        number += rf"\ [{low:.{digits}f}, {high:.{digits}f}]"
    text = "none" if math.isnan(mean) else f"${number}$"
    if not point.passive:
        text += r"$^\dagger$"
    if point.left_out:
        text += f" ({percent(point.left_out)} left out)".replace("%", r"\%")
    return text


def latex_table(sweep: Sweep, data: list[PointResult]) -> str:
    """Return a table with a row for each series and a column for each x, or a row for each point.

    ``data`` holds the values to show, as ``with_y_values`` returns them.
    """
    options, shown = sweep.figure, quantity(sweep.y)
    measures = list(dict.fromkeys(point.measure for point in data if not point.missing))
    labelled = sweep.kind == MEAN  # the labels of a CDF's axes mean something else
    measure = (labelled and options.y_label) or ", ".join(measures)
    x_label = (labelled and options.x_label) or axis_label(sweep.x)
    text = LatexText(options.maths)

    def cell(point: PointResult) -> str:
        return _cell(point, shown) + (f" {text(point.measure)}" if measures[1:] else "")

    (curves,) = curves_by_panel(replace(sweep, kind=MEAN, at=None, panels={}), data).values()
    rows = [[text(name), *map(cell, points)] for name, _, points in curves]
    if sweep.x == ITERATION:
        rows.insert(0, ["", "At the last iteration"])
    else:
        labels = list(sweep.axes[sweep.x])
        ticks = [
            f"${x}$" if _DECIMAL.fullmatch(x) else text(x) for x in map(options.renamed, labels)
        ]
        rows.insert(0, [text(x_label), *ticks])
        if len(labels) > len(curves):  # a page has more room for rows than for columns
            names = [row[0] or text(measure) for row in rows]
            rows = [names, *map(list, zip(*(row[1:] for row in rows), strict=True))]
    caption = [f"{text(options.title)}."] if options.title else []
    caption += [f"{text(measure)}."]
    caption += [r"Means with 95\,\% intervals."] * any(len(point.values) > 1 for point in data)
    caption += [r"$^\dagger$The model is not passive."] * any(not p.passive for p in data)
    header, *body = (f"    {' & '.join(row)} \\\\" for row in rows)
    lines = [r"\begin{table}", *(f"  {line}" for line in text.definitions())]
    lines += [r"  \centering", rf"  \caption{{{' '.join(caption)}}}"]
    lines += [rf"  \begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}", r"    \hline", header]
    lines += [r"    \hline", *body, r"    \hline", r"  \end{tabular}", r"\end{table}"]
    text.warn_of_foreign_letters()
    return "\n".join(lines) + "\n"
