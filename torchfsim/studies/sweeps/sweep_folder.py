"""A sweep's folder: its manifest, and reading its points and tables without the sweep file.

A sweep is a grid. Each *axis*, such as ``system.users``, has *cases*, and each case has a *label*,
such as "4". A *point* takes one case of every axis, and is stored as a run under points/. The
manifest, sweep.json, holds each point's labels and the figure's *content*: the choices of what it
shows, such as x, y and kind.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchfsim.config import is_setting
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, read_json, to_json
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.shards import FOLDER_PATTERN
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import Store, open_run
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.sweeps.content import CONTENT, with_content
from torchfsim.studies.sweeps.grid import Cases, Sweep, SweepPoint, as_numbers, effort_axis
from torchfsim.studies.sweeps.point_results import PointResult
from torchfsim.studies.sweeps.shown import shown_in_table, shown_rows
from torchfsim.studies.sweeps.tables import TABLES, Row

FORMAT_VERSION = 2
MANIFEST = "sweep.json"
_FIGURE = "figure"  # the table of the figure's numbers
LabelsByFolder = Mapping[str, dict[str, str]]  # each point's labels, by the name of its folder


class SolvedSweep(NamedTuple):
    sweep: Sweep
    points: list[SweepPoint]  # the settings of the finished points only
    data: list[PointResult]  # the results of all points, with empty ones for the unfinished


def is_sweep(folder: Path) -> bool:
    """Return whether the folder holds a sweep, and not a run. Refuse it if it holds neither."""
    if (folder / MANIFEST).is_file():
        return True
    if (folder / RUN_MANIFEST).is_file():
        return False
    raise InputError(f"{folder} is not a run or a sweep: {_why_neither(folder)}")


def _why_neither(folder: Path) -> str:
    if not folder.exists():
        return "no such folder"
    if any(folder.glob(FOLDER_PATTERN)):
        return "it holds shards, which 'torchfsim merge' joins"
    reason = f"it has no {RUN_MANIFEST} or {MANIFEST}"
    inner = [*folder.glob(f"*/{MANIFEST}"), *folder.glob(f"*/{RUN_MANIFEST}")]
    return f"{reason}; try one inside it, such as {min(inner).parent}" if inner else reason


def point_folder(folder: Path, name: str) -> Path:
    return folder / "points" / Path(name).name


def manifest_text(sweep: Sweep, points: LabelsByFolder, extras: Mapping[str, Any]) -> str:
    manifest = {
        "format_version": FORMAT_VERSION,
        "points": points,
        **{key: getattr(sweep, key) for key in CONTENT},
        "y_is_chosen": sweep.y_is_chosen,  # whether the user named y, or it is the default
        "effort_axis": sweep.effort_axis,  # the axis that sets only how long a method runs, if any
        "panels": [[axis, label, title] for (axis, label), title in sweep.panels.items()],
        "figure": sweep.figure.model_dump(exclude_defaults=True),
        **extras,
    }
    return to_json(manifest)


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        reason = f"it has no {MANIFEST}" if folder.exists() else "no such folder"
        raise InputError(f"{folder} is not a sweep: {reason}")
    stored = read_json(folder / MANIFEST)
    if stored.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{folder} has an unknown sweep format; upgrade torchfsim")
    return stored


def stored_sweep(folder: Path) -> tuple[Sweep, LabelsByFolder]:
    """Read the sweep as it was last run. Its cases have labels, but no settings."""
    stored = read_manifest(folder)
    try:
        return _sweep_of_manifest(folder, stored), stored["points"]
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error}") from None


def _sweep_of_manifest(folder: Path, stored: dict[str, Any]) -> Sweep:
    labels_by_folder = stored["points"]
    first_labels = next(iter(labels_by_folder.values()))
    axes: dict[str, Cases] = {}
    for axis in first_labels:
        axes[axis] = {labels[axis]: {} for labels in labels_by_folder.values()}
    panels = {(axis, label): title for axis, label, title in stored.get("panels", ())}
    figure = FigureOptions().changed(stored.get("figure", {}))
    x = stored.get("x") or legacy.infer_sweep_x(folder, list(axes), labels_by_folder)
    effort = stored.get("effort_axis", effort_axis(axes))
    if effort not in (None, *axes):
        raise ValueError(f"it has no axis {effort}")

    sweep = Sweep(axes, x, figure, panels=panels, effort_axis=effort)
    sweep = with_content(sweep, stored | {"x": x})
    if list(labels_by_folder.values()) != sweep.combinations():
        raise ValueError("its points do not make a grid")
    # ``with_content`` has taken the stored y for a user's choice, so the stored flag is restored.
    return replace(sweep, y_is_chosen=bool(stored.get("y_is_chosen")))


def open_sweep(path: PathLike, allow_unfinished: bool = False) -> SolvedSweep:
    """Read a sweep and its results, with a warning if other versions solved them.

    It takes no lock. Files are replaced whole, so a running sweep can be read.
    """
    folder = Path(path).expanduser()
    sweep, labels_by_folder = stored_sweep(folder)
    remedy = f"unless it is still running, repeat the 'torchfsim sweep' command that made {folder}"
    points = []
    data = []
    # One point for each set of warnings, so that none is repeated. They depend on the releases that
    # solved it, and on whether its dipoles lack their radiation pattern, as those of 0.2.0 may.
    store_by_version = {}
    for name, labels in labels_by_folder.items():
        run_folder = point_folder(folder, name)
        store = Store.open(run_folder) if (run_folder / RUN_MANIFEST).exists() else None
        if store is None or not store.is_finished():
            if not allow_unfinished:
                raise InputError(f"{run_folder} is unfinished or damaged; {remedy}")
            data.append(PointResult.unfinished(labels, run_folder))
            continue
        store_by_version[store.solved_by, legacy.has_isotropic_dipoles(store)] = store
        point = SweepPoint(labels, store.config)
        points.append(point)
        data.append(PointResult.read(point, run_folder))

    if not points:
        raise InputError(f"no point of the sweep is finished yet; {remedy}")
    if lacking := len(data) - len(points):
        warn(f"{lacking} of {len(data)} points are unfinished or damaged, and left out; {remedy}")
    for store in store_by_version.values():
        store.warn_of_versions()
        store.warn_of_shard()
    return SolvedSweep(sweep, points, data)


def run_as_sweep(folder: Path) -> SolvedSweep:
    """Return a finished run as a sweep, with one point on the axis "run"."""
    label = folder.resolve().name
    point = SweepPoint({"run": label}, open_run(folder).config)
    sweep = Sweep(axes={"run": {label: {}}}, x="run")
    return SolvedSweep(sweep, [point], [PointResult.read(point, folder)])


def _axis_values(axis: str, points: list[SweepPoint]) -> dict[str, Any]:
    """Map an axis's labels to numbers if they all stand for one, and otherwise to themselves."""
    labels = list(dict.fromkeys(point.labels[axis] for point in points))
    if is_setting(axis):
        values = {point.labels[axis]: attrgetter(axis)(point.config) for point in points}
        if all(isinstance(value, int | float) for value in values.values()):
            return values
    elif numbers := as_numbers(labels):
        are_integers = all(label.lstrip("+-").isdecimal() for label in labels)
        number_type = int if are_integers else float
        return dict(zip(labels, map(number_type, numbers), strict=True))
    return {label: label for label in labels}


def sweep_table(folder: PathLike, table: str = "summary", **content: Any) -> dict[str, np.ndarray]:
    """A table of a finished sweep, as one NumPy array a column.

    The columns are those of the CSV file. An axis of numbers holds integers or floats, text is as
    the sweep file has it, and a missing number is NaN.

    Args:
        folder: The sweep's folder, or for ``"figure"`` also a run's.
        table: ``"summary"`` has a row for each point, ``"results"`` for each point and drop, and
            ``"convergence"`` for each point and iteration. ``"figure"`` has the figure's numbers.
        **content: For ``"figure"``, other options that say what it shows, as for ``plot``.

    Example:
        ``pandas.DataFrame(sweep_table("runs/study")).query("`system.power_dbm` > 10")``
    """
    if table not in (*TABLES, _FIGURE):
        raise InputError(f"table = {table!r} must be one of {', '.join(TABLES)}, {_FIGURE}")
    for name in content:
        if table != _FIGURE or name not in CONTENT:
            raise InputError(f"{name}: only the table 'figure' has options: {', '.join(CONTENT)}")
    folder = Path(folder).expanduser()
    is_run = table == _FIGURE and (folder / RUN_MANIFEST).is_file()
    sweep, points, data = run_as_sweep(folder) if is_run else open_sweep(folder)
    if table == _FIGURE:
        sweep = with_content(sweep, content)
        rows: Iterable[Row] = shown_rows(sweep, shown_in_table(sweep, data))
    else:
        rows = TABLES[table](sweep, data)
    return _as_columns(rows, {axis: _axis_values(axis, points) for axis in sweep.axes})


def _as_columns(
    rows: Iterable[Row], axis_values: Mapping[str, Mapping[str, Any]]
) -> dict[str, np.ndarray]:
    """Turn rows into columns, in which each axis has its values in place of its labels."""
    columns = defaultdict(list)
    for row in rows:
        for name, cell in row.items():
            if name in axis_values:
                cell = axis_values[name].get(cell, cell)
            columns[name].append(cell)
    return {name: np.array(cells) for name, cells in columns.items()}
