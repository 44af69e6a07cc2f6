"""A sweep's tables as typed columns."""

from collections import defaultdict
from operator import attrgetter
from typing import Any

import numpy as np

from torchfsim.config import is_setting
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.studies.sweeps.sweep_file import Point, as_numbers
from torchfsim.studies.sweeps.sweep_folder import open_sweep
from torchfsim.studies.sweeps.tables import TABLES


def _values(axis: str, points: list[Point]) -> dict[str, Any]:
    """Map an axis's labels to numbers if they all stand for one, and otherwise to themselves."""
    labels = list(dict.fromkeys(point.labels[axis] for point in points))
    if is_setting(axis):
        values = {point.labels[axis]: attrgetter(axis)(point.config) for point in points}
        if all(isinstance(value, int | float) for value in values.values()):
            return values
    elif (numbers := as_numbers(labels)) and len(set(numbers)) == len(labels):
        whole = all(label.lstrip("+-").isdecimal() for label in labels)
        return dict(zip(labels, map(int, numbers) if whole else numbers, strict=True))
    return {label: label for label in labels}


def sweep_table(folder: PathLike, table: str = "summary") -> dict[str, np.ndarray]:
    """A table of a finished sweep, as one NumPy array a column.

    The columns are those of the CSV file. An axis of numbers holds integers or floats, text is as
    the sweep file has it, and a missing number is NaN.

    Args:
        folder: The sweep's folder.
        table: ``"summary"`` has a row for each point, ``"results"`` for each point and drop, and
            ``"convergence"`` for each point and iteration.

    Example:
        ``pandas.DataFrame(sweep_table("runs/study")).query("`system.power_dbm` > 10")``
    """
    if table not in TABLES:
        raise InputError(f"table = {table!r} must be one of {', '.join(TABLES)}")
    sweep, points, data = open_sweep(folder)
    values = {axis: _values(axis, points) for axis in sweep.axes}
    columns = defaultdict(list)
    for row in TABLES[table](sweep, data):
        for name, cell in row.items():
            columns[name].append(values[name].get(cell, cell) if name in values else cell)
    return {name: np.array(cells) for name, cells in columns.items()}
