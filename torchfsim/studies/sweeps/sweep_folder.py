"""A sweep's folder: its manifest, and opening it without the sweep file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike, read_json, to_json
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import Store
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.sweeps.sweep_file import Cases, Point, Sweep
from torchfsim.studies.sweeps.tables import PointResult

FORMAT_VERSION = 1
MANIFEST = "sweep.json"
Labels = Mapping[str, dict[str, str]]  # of each point, by the name of its folder


def manifest_text(sweep: Sweep, points: Labels) -> str:
    panels = [[axis, label, title] for (axis, label), title in sweep.panels.items()]
    figure = sweep.figure.model_dump(exclude_defaults=True)
    manifest = {"format_version": FORMAT_VERSION, "points": points}
    return to_json(manifest | {"x": sweep.x, "panels": panels, "figure": figure})


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        reason = f"it has no {MANIFEST}" if folder.exists() else "no such folder"
        raise InputError(f"{folder} is not a sweep: {reason}")
    stored = read_json(folder / MANIFEST)
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder} has an unknown sweep format; upgrade torchfsim")
    return stored


def stored_sweep(folder: Path) -> tuple[Sweep, Labels]:
    """Read the sweep as it was last run. Its cases have labels, but no settings."""
    stored = read_manifest(folder)
    try:
        points = stored["points"]
        axes: dict[str, Cases] = {
            axis: {labels[axis]: {} for labels in points.values()}
            for axis in next(iter(points.values()))
        }
        panels = {(axis, label): title for axis, label, title in stored.get("panels", ())}
        figure = FigureOptions().changed(stored.get("figure", {}))
        x = stored.get("x") or legacy.infer_sweep_x(folder, list(axes), points)
        sweep = Sweep(axes, x, figure, panels=panels).along(x, "x")
        if list(points.values()) != sweep.combinations():
            raise ValueError("its points do not make a grid")
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error}") from None
    return sweep, points


def open_sweep(path: PathLike) -> tuple[Sweep, list[Point], list[PointResult]]:
    """Open a finished sweep, with a warning if another version solved it."""
    folder = Path(path).expanduser()
    sweep, names = stored_sweep(folder)
    points, data, by_version = [], [], {}
    for name, labels in names.items():
        place = folder / "points" / Path(name).name
        store = Store.open(place) if (place / RUN_MANIFEST).exists() else None
        if store is None or not store.is_finished():
            raise InputError(
                f"{place} is unfinished or damaged; repeat the 'torchfsim sweep' command that "
                f"made {folder}"
            )
        by_version[store.solved_by, legacy.has_isotropic_dipoles(store)] = store
        points.append(Point(labels, store.config))
        data.append(PointResult.read(points[-1], place))
    for store in by_version.values():
        store.warn_of_versions()
    return sweep, points, data
