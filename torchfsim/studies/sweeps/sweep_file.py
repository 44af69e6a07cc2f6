"""A sweep file, checked and expanded into points."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfsim.config import Config, canonical_key, is_setting, unknown_setting
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.files.formats.config_files import flat_settings, read_toml
from torchfsim.plugins.options import checked
from torchfsim.studies.plots.figure_options import OPTIONS, FigureOptions
from torchfsim.studies.sweeps.grid import CONTENT, ITERATION, Cases, Sweep, effort_axis, swept_keys

MAX_PANELS = 12
_COLUMNS = {ITERATION, "drop", "sum_rate", "status"}  # of the CSV files
_COLUMNS |= {"drops", "failed", "mean", "low", "high", "folder"}


def _label(key: str, value: Any) -> str:
    """Return a value's canonical label, so that "4" and 4, or "AO" and "ao", are equal."""
    section, name = key.split(".", 1)
    try:
        if section == "options":
            value = checked(name, value)
        else:
            value = getattr(type(getattr(Config(), section))(**{name: value}), name)
    except ValueError:
        return str(value)  # the point's own validation names the fault
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _axis(name: str, values: Any, folder: Path) -> tuple[str, Cases, dict[str, str]]:
    """Parse an axis into its name, its cases, and the panel of each case that names one."""
    panels: dict[str, str] = {}
    if not isinstance(values, list) or not values:
        raise InputError(f"grid.{name} must be a list with at least one value")
    if all(isinstance(value, dict) for value in values):
        if name in _COLUMNS or name.startswith(("difference", "objective_")):
            raise InputError(f"grid.{name}: that name is a column of the tables; choose another")
        pairs = []
        for value in values:
            settings = flat_settings(value, folder)
            panel = str(settings.pop("panel", "")).strip()
            label = settings.pop("label", ", ".join(str(item) for item in settings.values()))
            pairs.append((str(label).strip(), settings))
            panels |= {pairs[-1][0]: panel} if panel else {}
    else:
        name = canonical_key(name)
        if not is_setting(name):
            raise unknown_setting(name)
        pairs = [(_label(name, value), flat_settings({name: value}, folder)) for value in values]
    cases = dict(pairs)
    if len(cases) < len(pairs):
        raise InputError(f"grid.{name} has the same value or label twice")
    for key in swept_keys(cases) & {"run.drops", "run.seed"}:
        raise InputError(f"{key} cannot be swept: all points share the same drops")
    return name, cases, panels


def _flat_grid(table: Mapping[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    pairs = []
    for key, value in table.items():
        if isinstance(value, dict):
            pairs += _flat_grid(value, f"{prefix}{key}.")
        else:
            pairs.append((prefix + key, value))
    return pairs


def read_sweep(path: PathLike) -> Sweep:
    table = {canonical_key(key): value for key, value in read_toml(path).items()}
    folder = Path(path).expanduser().parent
    grid, options = table.pop("grid", None), table.pop("sweep", {})
    if not isinstance(grid, dict) or not _flat_grid(grid):
        raise InputError(f"{path} needs a [grid] table, with a line such as system.users = [2, 4]")
    if not isinstance(options, dict):
        listed = ", ".join([*CONTENT, *OPTIONS])
        raise InputError(f"{path}: sweep must be a table, with any of {listed}")
    options = {canonical_key(key): value for key, value in options.items()}
    content = {key: options.pop(key, None) for key in CONTENT}
    figure = FigureOptions().changed(options, "sweep.")

    axes: dict[str, Cases] = {}
    owners: dict[str, str] = {}
    panels: dict[tuple[str, str], str] = {}
    for raw_name, values in _flat_grid(grid):
        name, cases, titles = _axis(raw_name, values, folder)
        panels |= {(name, label): title for label, title in titles.items()}
        for key in swept_keys(cases):
            if key in owners:
                both = f"'{owners[key]}' and '{name}'"
                raise InputError(f"{key} is set by two axes of the grid, {both}")
            owners[key] = name
        axes[name] = cases
    named = [{title for (axis, _), title in panels.items() if axis == name} for name in axes]
    if math.prod(len(titles) or 1 for titles in named) > MAX_PANELS:
        raise InputError(f"the grid names more than {MAX_PANELS} panels")
    sweep = Sweep(axes, next(iter(axes)), figure, flat_settings(table, folder), panels)
    with_panels = {axis for axis, _ in panels}
    without_panels = {axis: cases for axis, cases in axes.items() if axis not in with_panels}
    sweep = replace(sweep, effort_axis=effort_axis(without_panels))
    return sweep.showing(content, "sweep.")
