"""A sweep's means as a LaTeX table, which needs no package."""

import math
import re
from dataclasses import replace

from torchfsim.runs.reporting.timing import milliseconds
from torchfsim.studies.plots.latex_text import LatexText
from torchfsim.studies.plots.series import curves_by_panel
from torchfsim.studies.plots.setting_names import axis_label
from torchfsim.studies.sweeps.grid import MEAN, Sweep
from torchfsim.studies.sweeps.point_results import PointResult, percent
from torchfsim.studies.sweeps.selection import shown_along
from torchfsim.studies.sweeps.shown import IN_OUTAGE, estimate

_DECIMAL = re.compile(r"-?[0-9.]+")


def _cell(sweep: Sweep, point: PointResult) -> str:
    if point.missing:
        return point.missing
    mean, low, high, _ = estimate(sweep, point)
    if math.isinf(mean):
        return IN_OUTAGE
    size = abs(mean) if mean else high
    digits = min(1 - math.floor(math.log10(size)), 9) if 0 < size < 0.1 else 2
    number = f"{mean:.{digits}f}"
    if math.isclose(mean - low, high - mean, abs_tol=1e-9):
        number += rf" \pm {high - mean:.{digits}f}"
    elif not math.isnan(high):
        number += rf"\ [{low:.{digits}f}, {high:.{digits}f}]".replace("inf", r"\infty")
    text = "none" if math.isnan(mean) else f"${number}$"
    if not point.passive:
        text += r"$^\dagger$"
    if sweep.shows_seconds:
        text += rf" in {milliseconds(point.seconds_per_drop)}\,ms"
    if point.left_out:
        text += f" ({percent(point.left_out)} left out)".replace("%", r"\%")
    return text


def latex_table(sweep: Sweep, data: list[PointResult]) -> str:
    """Return a table with a row for each series and a column for each x, or a row for each point.

    ``data`` holds the values to show, as ``shown_in_table`` returns them.
    """
    options = sweep.figure
    measures = list(dict.fromkeys(point.measure for point in data if not point.missing))
    labelled = sweep.kind == MEAN  # the labels of a CDF's axes mean something else
    measure = (labelled and options.y_label) or ", ".join(measures)
    x_label = axis_label(sweep.along or sweep.x)
    if labelled and not sweep.shows_seconds:
        x_label = options.x_label or x_label
    text = LatexText(options.maths)

    def cell(point: PointResult) -> str:
        return _cell(sweep, point) + (f" {text(point.measure)}" if measures[1:] else "")

    (curves,) = curves_by_panel(replace(sweep, kind=MEAN, at=None, panels={}), data).values()
    rows = [[text(name), *map(cell, points)] for name, _, points in curves]
    if sweep.along is None:
        rows.insert(0, ["", "At the last iteration"])
    else:
        labels = shown_along(sweep)
        ticks = [
            f"${x}$" if _DECIMAL.fullmatch(x) else text(x) for x in map(options.renamed, labels)
        ]
        rows.insert(0, [text(x_label), *ticks])
        if len(labels) > len(curves):  # a page has more room for rows than for columns
            names = [row[0] or text(measure) for row in rows]
            rows = [names, *map(list, zip(*(row[1:] for row in rows), strict=True))]
    caption = [f"{text(options.title)}."] if options.title else []
    caption += [f"{text(measure)}."]
    if sweep.shows_tail:
        caption.append(r"With 95\,\% intervals. Outages count as the worst values.")
    elif any(len(point.values) > 1 for point in data):
        caption.append(r"Means with 95\,\% intervals.")
    caption += [r"$^\dagger$The model is not passive."] * any(not p.passive for p in data)
    header, *body = (f"    {' & '.join(row)} \\\\" for row in rows)
    lines = [r"\begin{table}", *(f"  {line}" for line in text.definitions())]
    lines += [r"  \centering", rf"  \caption{{{' '.join(caption)}}}"]
    lines += [rf"  \begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}", r"    \hline", header]
    lines += [r"    \hline", *body, r"    \hline", r"  \end{tabular}", r"\end{table}"]
    text.warn_of_foreign_letters()
    return "\n".join(lines) + "\n"
