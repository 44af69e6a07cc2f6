"""The public ``plot`` and the command ``torchfsim plot``, which draw a stored run or sweep.

Both take two groups of choices: the ``content`` says what a figure shows, and the ``options`` how
it looks. A sweep has a *point*, which is a run, for each combination of its settings. A single run
has the four figures of ``run_plots.py``. To show any other quantity, it is drawn as a sweep of one
point.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchfsim.caller import usual_modes
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, write_text
from torchfsim.runs.storage.legacy import warn_of_unrecorded_figure
from torchfsim.runs.storage.store import open_run
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.figures import changed_figure, check_figure, sweep_figure
from torchfsim.studies.plots.latex import latex_table
from torchfsim.studies.plots.run_plots import FIGURES, PlottedRun
from torchfsim.studies.plots.style import both_formats, save
from torchfsim.studies.sweeps.content import CONTENT
from torchfsim.studies.sweeps.grid import CDF, MEAN, SECONDS, Sweep
from torchfsim.studies.sweeps.point_results import UNFINISHED, PointResult
from torchfsim.studies.sweeps.quantities import OBJECTIVE, checked_name, quantity
from torchfsim.studies.sweeps.shown import shown_in_table, shown_points, shown_rows, shown_y
from torchfsim.studies.sweeps.sweep_folder import (
    is_sweep,
    open_sweep,
    read_manifest,
    run_as_sweep,
    stored_sweep,
)
from torchfsim.studies.sweeps.tables import Row, write_csv

_FORMATS = (".pdf", ".png", ".svg", ".eps")
_TABLE_FORMATS = (".tex", ".csv")
_QUANTITY_CHOICES = ("y", "quantile", "below")  # the content that a run has too
# The options that can apply to all figures of a run at once
_FOR_ALL_FIGURES = {"title", "maths", "width", "height", "columns", "legend"}


@usual_modes()
def plot(
    folder: PathLike,
    kind: str | None = None,
    *,
    drop: int | None = None,
    x: str | None = None,
    y: str | None = None,
    at: str | float | None = None,
    quantile: float | None = None,
    below: float | None = None,
    difference: bool | None = None,
    reference: str | float | None = None,
    hide: Sequence[str | float] | str | None = None,
    **options: Any,
) -> Figure:
    """Draw a sweep or a finished run, and return the Matplotlib figure. No file is written.

    Args:
        folder: The folder of a run, or of a sweep, which may still be running.
        kind: For a run: ``"convergence"`` (the default), ``"cdf"``, ``"layout"`` or ``"beams"``.
            For a sweep: ``"mean"`` (the default), or ``"cdf"`` for its points' CDFs, overlaid.
        drop: For a run: the drop whose layout or beams are drawn. The default is the first that
            succeeded.
        x: For a sweep: another of its axes to plot along, ``"iteration"`` or ``"seconds"``.
        y: What to plot instead of the objective, such as ``"outage"``,
            ``"min_user_rate"`` or ``"power_dbm"``. docs/sweeps.md lists them. A run then shows
            its CDF, or with ``kind="mean"`` that one number.
        at: For a sweep's CDFs: the only value of x to draw them for.
        quantile: Show this quantile of ``y``, such as 0.01, in place of its mean. A CDF marks it.
        below: Likewise, the share of drops whose ``y`` is under this value.
        difference: For a sweep: whether to show each point's paired difference from its reference.
        reference: The label of that reference. It is taken at the same values of the other axes.
        hide: For a sweep: the labels of the cases or series to leave out.
        **options: ``title``, ``x_label``, ``y_label``, ``rename``, ``maths``, ``x_limits``,
            ``y_limits``, ``x_scale``, ``y_scale``, ``width``, ``height``, ``columns`` and
            ``legend``, as in docs/sweeps.md. They win over those of the sweep file.

    Example:
        ``plot("runs/study", y_limits=(0, 80), rename={"Fluid": "Proposed"}).savefig("rate.pdf")``
    """
    folder = Path(folder).expanduser()
    content: dict[str, Any] = {
        "kind": kind,
        "drop": drop,
        "x": x,
        "y": y,
        "at": at,
        "quantile": quantile,
        "below": below,
        "difference": difference,
        "reference": reference,
        "hide": hide,
    }
    if is_sweep(folder) or _asks_for_a_quantity(content):
        sweep, data = _read_sweep_or_run(folder, content, options)
        return sweep_figure(sweep, shown_points(sweep, data))
    kind = kind or "convergence"
    return _run_figures(folder, content | {"kind": kind}, options)[kind]


def _asks_for_a_quantity(content: Mapping[str, Any]) -> bool:
    """Return whether a run is to be drawn as a sweep of one point."""
    if content["kind"] == MEAN:
        return True
    return any(content[name] is not None for name in _QUANTITY_CHOICES)


def _check_run_content(folder: Path, content: Mapping[str, Any]) -> None:
    for name in CONTENT:
        if content[name] is not None and name not in ("kind", *_QUANTITY_CHOICES):
            raise InputError(f"{folder} is a run, and only a sweep has a choice of {name}")


def _read_run(
    folder: Path, content: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Sweep, list[PointResult]]:
    """Return a run as a sweep of one point, which shows the CDF of a quantity that has one."""
    _check_run_content(folder, content)
    if content["drop"] is not None or content["kind"] not in (None, MEAN, CDF):
        raise InputError("y, quantile and below are for all drops, and the kinds mean and cdf")
    sweep, _, data = run_as_sweep(folder)
    y = checked_name(str(content["y"] or OBJECTIVE), "y")
    kind = content["kind"] or (CDF if quantity(y).has_cdf else MEAN)
    return changed_figure(sweep, data, {**content, "kind": kind}, options), data


def _read_sweep_or_run(
    folder: Path, content: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Sweep, list[PointResult]]:
    """Return the sweep with the user's choices, and its points."""
    if not is_sweep(folder):
        return _read_run(folder, content, options)
    is_kind_of_a_run = content["kind"] in FIGURES and content["kind"] != CDF
    if content["drop"] is not None or is_kind_of_a_run:
        raise InputError(
            f"{folder} is a sweep, whose kinds are mean and cdf; drop and the other kinds are for "
            f"a run, such as those in {folder / 'points'}"
        )
    sweep, _, data = open_sweep(folder, allow_unfinished=True)
    sweep = changed_figure(sweep, data, content, options)
    if content["reference"] and not sweep.difference:
        warn("reference has no effect on a figure without difference")
    warn_of_unrecorded_figure(folder, read_manifest(folder))
    return sweep, data


def _tail_in_name(sweep: Sweep) -> list[str]:
    """Return the word for a figure's quantile or level in its file's name, if it has one."""
    if sweep.quantile is not None:
        return [f"quantile-{sweep.quantile:g}"]
    return [] if sweep.below is None else [f"below-{sweep.below:g}"]


def _sweep_stem(folder: Path, sweep: Sweep, data: list[PointResult]) -> Path:
    """Return a figure's path without its suffix, named by how it differs from the stored figure."""
    if not is_sweep(folder):
        return folder / "plots" / "-".join([sweep.kind, sweep.y, *_tail_in_name(sweep)])
    stored, _ = stored_sweep(folder)
    words = ["figure"]
    if shown_y(sweep, data) != shown_y(stored, data):
        words.append(shown_y(sweep, data))
    if sweep.kind != stored.kind:
        words.append(sweep.kind)
    if _tail_in_name(sweep) != _tail_in_name(stored):
        words += _tail_in_name(sweep) or [MEAN]
    if sweep.difference and not stored.difference:
        words.append("difference")
    if sweep.shows_seconds and not stored.shows_seconds:
        words.append(SECONDS)
    if any(point.missing == UNFINISHED for point in data):
        words.append(UNFINISHED)
    return folder / "-".join(words)


def _run_figures(
    folder: Path, content: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Figure]:
    """Draw a run's figure of the chosen kind, or all its figures if none is chosen."""
    kind = content["kind"]
    _check_run_content(folder, content)
    if kind and kind not in FIGURES:
        raise InputError(f"kind = {kind!r} must be one of {', '.join(FIGURES)}")
    checked = FigureOptions().changed(options)
    run = PlottedRun.read(open_run(folder), content["drop"])
    if kind and kind not in run.kinds:
        raise InputError(f"{folder} has no surface, so it has no {kind} figure")
    kinds = [kind] if kind else run.kinds
    return {name: FIGURES[name](run, checked) for name in kinds}


def _write_table(
    out: Path, sweep: Sweep, data: list[PointResult], content: Mapping[str, Any]
) -> None:
    if content["kind"] == CDF or content["at"]:
        raise InputError("a table holds the means at every x; leave out --kind and --at")
    check_figure(sweep)
    shown = shown_in_table(sweep, data)
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() == ".csv":
        write_csv(out, shown_rows(sweep, shown))
    else:
        write_text(out, latex_table(sweep, shown))


def _write_figure(figure: Figure, out: Path | None, stem: Path) -> list[Path]:
    paths = [out] if out else both_formats(stem)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    save(figure, paths)
    return paths


def _write_run_figures(
    folder: Path, out: Path | None, content: Mapping[str, Any], options: Mapping[str, Any]
) -> list[Path]:
    for_one_figure = [key for key in options if key not in _FOR_ALL_FIGURES]
    if out:
        for_one_figure.append("out")
    if for_one_figure and not content["kind"]:
        raise InputError(
            f"--{for_one_figure[0].replace('_', '-')} is for one figure of a run; "
            f"add --kind with one of {', '.join(FIGURES)}"
        )
    written = []
    for name, figure in _run_figures(folder, content, options).items():
        written += _write_figure(figure, out, folder / "plots" / name)
    return written


def write_plots(
    folder: Path, out: Path | None, content: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[list[Path], list[Row]]:
    """``torchfsim plot``: write the file ``out``, or else into the folder.

    ``content`` has ``drop`` and the ``CONTENT`` options of ``plot``. Returns the files, and the
    figure's numbers unless they are a sweep's plain means.
    """
    folder = folder.expanduser()
    if out:
        out = out.expanduser()
    formats = _FORMATS + _TABLE_FORMATS
    if out and out.suffix.lower() not in formats:
        raise InputError(f"--out {out} must end in one of {', '.join(formats)}")
    is_run = not is_sweep(folder)
    is_table = out is not None and out.suffix.lower() in _TABLE_FORMATS
    if is_run and not (is_table or _asks_for_a_quantity(content)):
        return _write_run_figures(folder, out, content, options), []

    sweep, data = _read_sweep_or_run(folder, content, options)
    if out and is_table:
        _write_table(out, sweep, data, content)
        written = [out]
    else:
        figure = sweep_figure(sweep, shown_points(sweep, data))
        written = _write_figure(figure, out, _sweep_stem(folder, sweep, data))
    if is_run or sweep.difference or sweep.shows_tail:
        return written, shown_rows(sweep, shown_in_table(sweep, data))
    return written, []
