"""The tables that the command line prints of a sweep, of a figure and of a refinement.

A sweep has a *point* for each combination of the values of its *axes*, and ``rows`` has each
point's line of summary.csv. Differences are from a *reference* point, on the same drops.
A *refinement* solves the poorest drops again with more *work*, the number that scales a search.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfsim.cli.run_summary import show_summary
from torchfsim.cli.terminal import say, show_table
from torchfsim.errors import RunError

if TYPE_CHECKING:
    from torchfsim.studies.sweeps.grid import Sweep

_SMALL = 0.1  # below this, two decimals would hide a value's digits


def _with_interval(mean: float, high: float, sign: str = "") -> str:
    """Format "mean ± half-width" with two decimals, or two digits if the mean is small.

    ``high`` is the interval's upper end. With ``sign`` = "+", a positive mean shows its sign too.
    """
    if math.isnan(mean):
        return "none"
    digits = ".2g" if 0 < abs(mean) < _SMALL else ".2f"
    text = f"{mean:{sign}{digits}}"
    if math.isnan(high):
        return text
    return f"{text} ± {high - mean:{digits}}"


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def show_figure_values(rows: list[dict[str, Any]]) -> None:
    """Print the rows of a figure's table, which begin with the axes."""
    cells = [[_cell(value) for value in row.values()] for row in rows]
    show_table(list(rows[0]), cells)
    say("The 95 % interval is from low to high.")


def show_run_or_sweep(outcome: Any, folder: Path) -> None:
    """Print what ``run`` or ``sweep`` has returned for that ``folder``."""
    from torchfsim.runs.storage.store import Store

    if isinstance(outcome, list):  # a sweep returns its rows, and a run its summary
        show_sweep(outcome, folder)
    else:
        show_summary(Store.open(folder).config, outcome)


def show_refinements(folder: Path) -> None:
    """Print how far refining has moved the low quantiles of a run, or of each point of a sweep."""
    from torchfsim.runs.storage.store import Store
    from torchfsim.studies.sweeps.sweep_folder import is_sweep, open_sweep, run_as_sweep

    sweep, _, points = open_sweep(folder) if is_sweep(folder) else run_as_sweep(folder)
    rows = []
    for point in points:
        record = Store.open(point.folder).refinement
        if record is None:
            continue
        search = [f"{record.improved} of {record.drops}", str(record.work)]
        for moved in record.quantiles:
            values = ["outage" if x is None else f"{x:.4g}" for x in (moved.before, moved.after)]
            further = "may move it further" if moved.not_refined else "cannot improve it"
            poorest = f"{100 * moved.share:g} % in {record.by}"
            rows.append([*point.labels.values(), *search, poorest, *values, further])
    say("")
    header = ["improved drops", "work", "poorest", "before", "after", "a larger share"]
    show_table([*sweep.axes, *header], rows)


def show_sweep(rows: list[dict[str, Any]], folder: Path) -> None:
    """Print a sweep's means, and fail if some point has nothing but failed drops."""
    from torchfsim.studies.sweeps.shown import shown_in_table, shown_rows
    from torchfsim.studies.sweeps.sweep_folder import open_sweep, read_manifest, stored_sweep

    sweep = stored_sweep(folder)[0]
    _show_points(rows, sweep)
    if read_manifest(folder).get("shard"):
        say(f"wrote results.csv and summary.csv in {folder}; 'torchfsim merge' joins the shards")
    else:
        if sweep.shows_tail:  # its figure has a quantile, or the share of drops below a level
            say("")
            _, _, points = open_sweep(folder)
            show_figure_values(shown_rows(sweep, shown_in_table(sweep, points)))
        say(f"wrote results.csv, summary.csv, table.tex, figure.pdf and figure.png in {folder}")
    not_failed = ("drops", "outages", "missed_targets")  # the columns that count such drops
    failed = [row for row in rows if not any(row.get(column) for column in not_failed)]
    if failed:
        raise RunError(f"every drop failed at {len(failed)} of {len(rows)} points")


def _point_cells(row: dict[str, Any], is_reference: bool) -> dict[str, str]:
    """Return one point's cells by their headings."""
    sum_rate = _with_interval(row["mean"], row["high"])
    if "objective_mean" in row:  # the objective is not the sum rate
        unit = row["objective_unit"]
        value = _with_interval(row["objective_mean"], row["objective_high"])
        if not math.isnan(row["objective_mean"]):
            value = f"{value} {unit}".rstrip()
        change = row["objective_difference"]
        difference = _with_interval(change, row["objective_difference_high"], sign="+")
        if unit == "dBm" and not math.isnan(change):
            difference += " dB"
        cells = {"objective": value, "difference": difference, "sum rate": sum_rate}
    else:
        difference = _with_interval(row["difference"], row["difference_high"], sign="+")
        cells = {"bit/s/Hz": sum_rate, "difference": difference}
    if is_reference:
        cells["difference"] = "reference"
    cells["failed"] = str(row["failed"])
    cells["outages"] = str(row.get("outages", 0))
    cells["missed targets"] = str(row.get("missed_targets", 0))
    gap = row["search_gap"]  # the share that a far longer search added; NaN if not measured
    cells["search gap"] = f"{100 * gap:.1f} %" if gap >= 0 else ""
    return cells


def _show_points(rows: list[dict[str, Any]], sweep: "Sweep") -> None:
    """Print a line for each point. Columns of only zeros or blanks are hidden, except "failed"."""
    from torchfsim.studies.sweeps.selection import mixed_reference_warning, reference_cases

    axes = list(sweep.axes)
    reference = reference_cases(sweep)  # the reference's label on some or all axes
    table = [_point_cells(row, is_reference=reference.items() <= row.items()) for row in rows]

    def is_shown(heading: str) -> bool:
        return heading == "failed" or any(cells[heading] not in ("", "0") for cells in table)

    header = [heading for heading in table[0] if is_shown(heading)]
    lines = []
    for row, cells in zip(rows, table, strict=True):
        labels = [row[axis] for axis in axes]
        lines.append(labels + [cells[heading] for heading in header])
    show_table([*axes, *header], lines)
    same = " and ".join(axis for axis in axes if axis not in reference)
    where = f" at the same {same}" if same else ""
    say(f"± gives the 95 % interval. Differences are paired, from the reference{where}.")
    if message := mixed_reference_warning(sweep):
        say(f"Note that {message}.")
