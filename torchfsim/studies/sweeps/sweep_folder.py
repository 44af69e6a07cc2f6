"""A sweep's folder: its manifest, and reading its points and tables without the sweep file."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.config import is_setting
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, read_json, to_json
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.shards import FOLDER_PATTERN
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import Store, open_run
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.sweeps.grid import CONTENT, Cases, Sweep, SweepPoint, as_numbers, effort_axis
from torchfsim.studies.sweeps.point_results import PointResult
from torchfsim.studies.sweeps.shown import shown_in_table, shown_rows
from torchfsim.studies.sweeps.tables import TABLES, Row

FORMAT_VERSION = 2
MANIFEST = "sweep.json"
_FIGURE = "figure"  # the table of the figure's numbers
Labels = Mapping[str, dict[str, str]]  # of each point, by the name of its folder


def is_sweep(folder: Path) -> bool:
    """Return whether the folder holds a sweep, and not a run. Refuse it if it holds neither."""
    if (folder / MANIFEST).is_file() or (folder / RUN_MANIFEST).is_file():
        return (folder / MANIFEST).is_file()
    reason = f"it has no {RUN_MANIFEST} or {MANIFEST}" if folder.exists() else "no such folder"
    if any(folder.glob(FOLDER_PATTERN)):
        reason = "it holds shards, which 'torchfsim merge' joins"
    elif inner := sorted([*folder.glob(f"*/{MANIFEST}"), *folder.glob(f"*/{RUN_MANIFEST}")]):
        reason += f"; try one inside it, such as {inner[0].parent}"
    raise InputError(f"{folder} is not a run or a sweep: {reason}")


def point_folder(folder: Path, name: str) -> Path:
    return folder / "points" / Path(name).name


def manifest_text(sweep: Sweep, points: Labels, extras: Mapping[str, Any]) -> str:
    panels = [[axis, label, title] for (axis, label), title in sweep.panels.items()]
    figure = sweep.figure.model_dump(exclude_defaults=True)
    manifest = {"format_version": FORMAT_VERSION, "points": points}
    content = {key: getattr(sweep, key) for key in CONTENT}
    content |= {"y_is_chosen": sweep.y_is_chosen, "effort_axis": sweep.effort_axis}
    return to_json(manifest | content | {"panels": panels, "figure": figure, **extras})


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        reason = f"it has no {MANIFEST}" if folder.exists() else "no such folder"
        raise InputError(f"{folder} is not a sweep: {reason}")
    stored = read_json(folder / MANIFEST)
    if stored.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{folder} has an unknown sweep format; upgrade torchfsim")
    return stored


def stored_sweep(folder: Path) -> tuple[Sweep, Labels]:
    """Read the sweep as it was last run. Its cases have labels, but no settings."""
    stored = read_manifest(folder)
    try:
        points = stored["points"]
        names = next(iter(points.values()))
        axes: dict[str, Cases] = {a: {labels[a]: {} for labels in points.values()} for a in names}
        panels = {(axis, label): title for axis, label, title in stored.get("panels", ())}
        figure = FigureOptions().changed(stored.get("figure", {}))
        x = stored.get("x") or legacy.infer_sweep_x(folder, list(axes), points)
        effort = stored.get("effort_axis", effort_axis(axes))
        if effort not in (None, *axes):
            raise ValueError(f"it has no axis {effort}")
        sweep = Sweep(axes, x, figure, panels=panels, effort_axis=effort).showing(stored | {"x": x})
        sweep = replace(sweep, y_is_chosen=bool(stored.get("y_is_chosen")))
        if list(points.values()) != sweep.combinations():
            raise ValueError("its points do not make a grid")
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error}") from None
    return sweep, points


def open_sweep(
    path: PathLike, allow_unfinished: bool = False
) -> tuple[Sweep, list[SweepPoint], list[PointResult]]:
    """Return a sweep, its finished points and the results of all, with a warning of other versions.

    It takes no lock. Files are replaced whole, so a running sweep can be read.
    """
    folder = Path(path).expanduser()
    sweep, names = stored_sweep(folder)
    points, data, by_version = [], [], {}
    remedy = f"unless it is still running, repeat the 'torchfsim sweep' command that made {folder}"
    for name, labels in names.items():
        place = point_folder(folder, name)
        store = Store.open(place) if (place / RUN_MANIFEST).exists() else None
        if store is None or not store.is_finished():
            if not allow_unfinished:
                raise InputError(f"{place} is unfinished or damaged; {remedy}")
            data.append(PointResult.unfinished(labels, place))
            continue
        by_version[store.solved_by, legacy.has_isotropic_dipoles(store)] = store
        points.append(SweepPoint(labels, store.config))
        data.append(PointResult.read(points[-1], place))
    if not points:
        raise InputError(f"no point of the sweep is finished yet; {remedy}")
    if lacking := len(data) - len(points):
        warn(f"{lacking} of {len(data)} points are unfinished or damaged, and left out; {remedy}")
    for store in by_version.values():
        store.warn_of_versions()
        store.warn_of_shard()
    return sweep, points, data


def run_as_sweep(folder: Path) -> tuple[Sweep, list[SweepPoint], list[PointResult]]:
    """Return a finished run as ``open_sweep`` returns a sweep, with one point on the axis "run"."""
    point = SweepPoint({"run": folder.resolve().name}, open_run(folder).config)
    sweep = Sweep({"run": {point.labels["run"]: {}}}, "run")
    return sweep, [point], [PointResult.read(point, folder)]


def _axis_values(axis: str, points: list[SweepPoint]) -> dict[str, Any]:
    """Map an axis's labels to numbers if they all stand for one, and otherwise to themselves."""
    labels = list(dict.fromkeys(point.labels[axis] for point in points))
    if is_setting(axis):
        values = {point.labels[axis]: attrgetter(axis)(point.config) for point in points}
        if all(isinstance(value, int | float) for value in values.values()):
            return values
    elif numbers := as_numbers(labels):
        whole = all(label.lstrip("+-").isdecimal() for label in labels)
        return dict(zip(labels, map(int, numbers) if whole else numbers, strict=True))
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
        sweep = sweep.showing(content)
        rows: Iterable[Row] = shown_rows(sweep, shown_in_table(sweep, data))
    else:
        rows = TABLES[table](sweep, data)
    values = {axis: _axis_values(axis, points) for axis in sweep.axes}
    columns = defaultdict(list)
    for row in rows:
        for name, cell in row.items():
            columns[name].append(values[name].get(cell, cell) if name in values else cell)
    return {name: np.array(cells) for name, cells in columns.items()}
