"""TensorBoard's curves of a run's slowest and poorest drops, and its table of them.

The poorest drops end with the worst objective. The slowest need the most iterations to come within
1 % of their end. Under ``ao`` and ``ao-refit``, a drop also has block curves [steps, COLUMNS]: what
the positions, the beamforming and the phases each gained, and the SDPs' residuals.
"""

import numpy as np

from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.reporting.block_curves import COLUMNS, curve_steps
from torchfsim.runs.reporting.board import Board
from torchfsim.runs.reporting.convergence import DropCurves
from torchfsim.runs.reporting.trace import curve_tag
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.status import STATUS_NAMES

_RESIDUAL_NOTE = (
    "A rank-one residual says how far an SDP's solution is from one that a design can have. Under "
    "ao, the penalty rises until it closes. **Under ao-refit it is not meant to close:** that "
    "solves each SDP once, and its penalty only limits the length of the step."
)


def write_worst_drops(board: Board, store: Store, totals: Aggregator) -> None:
    convergence = totals.convergence
    name = curve_tag(store.config, store.unit).removeprefix("objective_")
    columns = {}
    worst = {"poorest": convergence.poorest, "slowest": convergence.slowest}
    for kind, drops in worst.items():
        for drop in drops:
            _write_curves(board, kind, name, drop)
            columns[f"{kind}: drop {drop.index}"] = _column(drop)
    lines = _table(columns) if columns else []
    lines += ["", "The slowest drops need the most iterations to come within 1 % of their own end."]
    if any(drop.block_curves is not None for drop in convergence.poorest):
        lines += ["", _RESIDUAL_NOTE]
    for code, indices in sorted(totals.first_unsuccessful.items()):
        listed = ", ".join(map(str, indices))
        count = totals.statuses[code]
        lines += [
            "",
            f"{count} drops have no curve, as `{STATUS_NAMES[code]}`. The first: {listed}.",
        ]
    board.text("worst_drops", "\n".join(lines))


def _write_curves(board: Board, kind: str, name: str, drop: DropCurves) -> None:
    steps = curve_steps(drop.last)
    board.curve(f"{kind}_drops/drop_{drop.index}_{name}", steps, drop.curve)
    if drop.block_curves is None:
        return
    # The first column is the sum rate, which the curve above shows.
    for column, values in zip(COLUMNS[1:], drop.block_curves.T[1:], strict=True):
        description = _RESIDUAL_NOTE if "residual" in column else ""
        board.curve(f"{kind}_drops_details/drop_{drop.index}_{column}", steps, values, description)


def _column(drop: DropCurves) -> dict[str, str]:
    """Return a drop's cells in the table, by the name of their row."""
    cells = {
        "status": STATUS_NAMES[drop.status],
        "start and end": f"{drop.curve[0]:.4g} to {drop.curve[-1]:.4g}",
        "iterations to within 1 %": str(drop.iterations_needed),
    }
    if drop.block_curves is not None:
        for column, value in zip(COLUMNS[1:], drop.block_curves[-1, 1:], strict=True):
            if np.isfinite(value):
                cells[column.replace("_", " ")] = f"{value:.3g}"
    return cells


def _table(columns: dict[str, dict[str, str]]) -> list[str]:
    """Return the lines of a Markdown table, from each column's cells by the name of their row."""
    header = ["", *columns]
    rows = [header, ["---"] * len(header)]
    row_names = dict.fromkeys(name for cells in columns.values() for name in cells)
    for name in row_names:
        rows.append([name, *(cells.get(name, "") for cells in columns.values())])
    return [f"| {' | '.join(row)} |" for row in rows]
