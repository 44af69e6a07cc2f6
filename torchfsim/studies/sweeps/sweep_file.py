"""Reading and checking a sweep file.

Its [grid] table has the axes, and its [sweep] table the choices for the figure. All its other
settings are shared by every point, which is the run for one *case* of each axis. An axis lists the
values of one setting, or tables of several settings with a label:

    [grid]
    system.users = [2, 4]
    scheme = [{ label = "Fluid" }, { label = "Fixed", surface.mobility = "fixed" }]
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchfsim.config import Config, canonical_key, is_setting, unknown_setting
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.files.formats.config_files import flat_settings, read_toml
from torchfsim.plugins.options import checked
from torchfsim.studies.plots.figure_options import OPTIONS, FigureOptions
from torchfsim.studies.sweeps.content import CONTENT, with_content
from torchfsim.studies.sweeps.grid import ITERATION, Cases, Sweep, effort_axis, swept_keys

MAX_PANELS = 12
# The columns of the CSV files that no axis may be named after
_COLUMNS = {
    ITERATION,
    "drop",
    "sum_rate",
    "status",
    "drops",
    "failed",
    "mean",
    "low",
    "high",
    "folder",
}


def _label(key: str, value: Any) -> str:
    """Return a value's canonical label, so that "4" and 4, or "AO" and "ao", are equal."""
    section, name = key.split(".", 1)
    try:
        if section == "options":
            value = checked(name, value)
        else:
            section_class = type(getattr(Config(), section))
            value = getattr(section_class(**{name: value}), name)
    except ValueError:
        return str(value)  # the point's own validation names the fault
    return f"{value:.15g}" if isinstance(value, float) else str(value)


class _Case(NamedTuple):
    """One value of an axis."""

    label: str
    settings: dict[str, Any]
    panel: str = ""  # the title of its panel, if it is not in all of them


def _case_of_table(table: dict[str, Any], folder: Path) -> _Case:
    """Read a case such as {label = "Fixed", solver.order = "BT"}, of a file in ``folder``."""
    settings = flat_settings(table, folder)
    panel = settings.pop("panel", "")
    default_label = ", ".join(map(str, settings.values()))
    label = settings.pop("label", default_label)
    return _Case(str(label).strip(), settings, str(panel).strip())


def _read_axis(name: str, values: Any, folder: Path) -> tuple[str, list[_Case]]:
    """Return an axis's name and cases. It lists the values of one setting, or tables of several."""
    if not isinstance(values, list) or not values:
        raise InputError(f"grid.{name} must be a list with at least one value")
    if all(isinstance(value, dict) for value in values):
        if name in _COLUMNS or name.startswith(("difference", "objective_")):
            raise InputError(f"grid.{name}: that name is a column of the tables; choose another")
        cases = [_case_of_table(value, folder) for value in values]
    else:
        name = canonical_key(name)
        if not is_setting(name):
            raise unknown_setting(name)
        cases = [
            _Case(_label(name, value), flat_settings({name: value}, folder)) for value in values
        ]
    if len({case.label for case in cases}) < len(cases):
        raise InputError(f"grid.{name} has the same value or label twice")
    return name, cases


def _flat_grid(table: Mapping[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    """Return the grid's axes under dotted names, which TOML has read as nested tables."""
    pairs = []
    for key, value in table.items():
        if isinstance(value, dict):
            pairs += _flat_grid(value, f"{prefix}{key}.")
        else:
            pairs.append((prefix + key, value))
    return pairs


def _read_grid(
    grid: Mapping[str, Any], folder: Path
) -> tuple[dict[str, Cases], dict[tuple[str, str], str]]:
    """Return the axes, and the title of each case that names a panel."""
    axes: dict[str, Cases] = {}
    panels: dict[tuple[str, str], str] = {}
    axis_by_setting: dict[str, str] = {}
    for written_name, values in _flat_grid(grid):
        name, cases = _read_axis(written_name, values, folder)
        axes[name] = {case.label: case.settings for case in cases}
        panels |= {(name, case.label): case.panel for case in cases if case.panel}
        keys = swept_keys(axes[name])
        for key in keys & {"run.drops", "run.seed"}:
            raise InputError(f"{key} cannot be swept: all points share the same drops")
        for key in keys:
            if key in axis_by_setting:
                both = f"'{axis_by_setting[key]}' and '{name}'"
                raise InputError(f"{key} is set by two axes of the grid, {both}")
            axis_by_setting[key] = name
    return axes, panels


def read_sweep(path: PathLike) -> Sweep:
    table = {canonical_key(key): value for key, value in read_toml(path).items()}
    folder = Path(path).expanduser().parent
    grid = table.pop("grid", None)
    options = table.pop("sweep", {})
    if not isinstance(grid, dict) or not _flat_grid(grid):
        raise InputError(f"{path} needs a [grid] table, with a line such as system.users = [2, 4]")
    if not isinstance(options, dict):
        listed = ", ".join([*CONTENT, *OPTIONS])
        raise InputError(f"{path}: sweep must be a table, with any of {listed}")
    options = {canonical_key(key): value for key, value in options.items()}
    # The content says what the figure shows, and the remaining options how it looks.
    content = {key: options.pop(key, None) for key in CONTENT}
    figure = FigureOptions().changed(options, "sweep.")

    axes, panels = _read_grid(grid, folder)
    titles_by_axis: dict[str, set[str]] = {}
    for (axis, _), title in panels.items():
        titles_by_axis.setdefault(axis, set()).add(title)
    if math.prod(map(len, titles_by_axis.values())) > MAX_PANELS:
        raise InputError(f"the grid names more than {MAX_PANELS} panels")

    without_panels = {axis: cases for axis, cases in axes.items() if axis not in titles_by_axis}
    sweep = Sweep(
        axes,
        x=next(iter(axes)),
        figure=figure,
        base=flat_settings(table, folder),
        panels=panels,
        effort_axis=effort_axis(without_panels),  # a curve along it must stay in one panel
    )
    return with_content(sweep, content, "sweep.")
