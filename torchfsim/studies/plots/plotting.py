"""Drawing a stored run or sweep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchfsim.caller import usual_modes
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike, write_text
from torchfsim.runs.storage.legacy import warn_of_unrecorded_figure
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import open_run
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.figures import changed_figure, check_figure, sweep_figure
from torchfsim.studies.plots.latex import latex_table
from torchfsim.studies.plots.run_plots import FIGURES, PlottedRun
from torchfsim.studies.plots.style import both_formats, save
from torchfsim.studies.sweeps.sweep_file import CDF, Sweep
from torchfsim.studies.sweeps.sweep_folder import MANIFEST, open_sweep, read_manifest, stored_sweep
from torchfsim.studies.sweeps.tables import UNFINISHED, PointResult, shown_y, with_y_values

_FORMATS = (".pdf", ".png", ".svg", ".eps", ".tex")
_FOR_ALL_FIGURES = {"title", "maths", "width", "height", "columns", "legend"}


def _is_sweep(folder: Path) -> bool:
    if (folder / MANIFEST).is_file() or (folder / RUN_MANIFEST).is_file():
        return (folder / MANIFEST).is_file()
    reason = f"it has no {RUN_MANIFEST} or {MANIFEST}" if folder.exists() else "no such folder"
    if inner := sorted([*folder.glob(f"*/{MANIFEST}"), *folder.glob(f"*/{RUN_MANIFEST}")]):
        reason += f"; try one inside it, such as {inner[0].parent}"
    raise InputError(f"{folder} is not a run or a sweep: {reason}")


@usual_modes()
def plot(
    folder: PathLike,
    kind: str | None = None,
    *,
    drop: int | None = None,
    x: str | None = None,
    y: str | None = None,
    at: str | float | None = None,
    **options: Any,
) -> Figure:
    """Draw a sweep or a finished run, and return the Matplotlib figure. No file is written.

    Args:
        folder: The folder of a run, or of a sweep, which may still be running.
        kind: For a run: ``"convergence"`` (the default), ``"cdf"``, ``"layout"`` or ``"beams"``.
            For a sweep: ``"mean"`` (the default), or ``"cdf"`` for its points' CDFs, overlaid.
        drop: For a run: the drop whose layout or beams are drawn. The default is the first that
            succeeded.
        x: For a sweep: another of its axes to plot along, or ``"iteration"``.
        y: For a sweep: what to plot instead of the objective, such as ``"outage"``,
            ``"min_user_rate"`` or ``"power_dbm"``. docs/sweeps.md lists them.
        at: For a sweep's CDFs: the only value of x to draw them for.
        **options: ``title``, ``x_label``, ``y_label``, ``rename``, ``maths``, ``x_limits``,
            ``y_limits``, ``x_scale``, ``y_scale``, ``width``, ``height``, ``columns`` and
            ``legend``, as in docs/sweeps.md. They win over those of the sweep file.

    Example:
        ``plot("runs/study", y_limits=(0, 80), rename={"Fluid": "Proposed"}).savefig("rate.pdf")``
    """
    folder = Path(folder).expanduser()
    content = {"kind": kind, "drop": drop, "x": x, "y": y, "at": at}
    if _is_sweep(folder):
        sweep, data = _read_sweep(folder, content, options)
        return sweep_figure(sweep, with_y_values(sweep, data))
    kind = kind or next(iter(FIGURES))
    return _run_figures(folder, content | {"kind": kind}, options)[kind]


def _read_sweep(
    folder: Path, content: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Sweep, list[PointResult]]:
    """Return the sweep with the user's choices, and its points."""
    if content["drop"] is not None or content["kind"] in FIGURES.keys() - {CDF}:
        raise InputError(
            f"{folder} is a sweep, whose kinds are mean and cdf; drop and the other kinds are for "
            f"a run, such as those in {folder / 'points'}"
        )
    sweep, _, data = open_sweep(folder, allow_unfinished=True)
    sweep = changed_figure(sweep, data, content, options)
    warn_of_unrecorded_figure(folder, read_manifest(folder))
    return sweep, data


def _sweep_stem(folder: Path, sweep: Sweep, data: list[PointResult]) -> Path:
    """Name a figure after what it shows, unless that is what the sweep's own figure shows."""
    own = stored_sweep(folder)[0]
    words = ["figure"]
    if shown_y(sweep, data) != shown_y(own, data):
        words.append(shown_y(sweep, data))
    if sweep.kind != own.kind:
        words.append(sweep.kind)
    if any(point.missing == UNFINISHED for point in data):
        words.append(UNFINISHED)
    return folder / "-".join(words)


def _run_figures(
    folder: Path, content: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Figure]:
    """Draw a run's figure of the chosen kind, or all its figures if none is chosen."""
    kind, drop = content["kind"], content["drop"]
    for name in (name for name in ("x", "y", "at") if content[name] is not None):
        raise InputError(f"{folder} is a run, and only a sweep has a choice of {name}")
    if kind and kind not in FIGURES:
        raise InputError(f"kind = {kind!r} must be one of {', '.join(FIGURES)}")
    checked = FigureOptions().changed(options)
    run = PlottedRun.read(open_run(folder), drop)
    if kind and kind not in run.kinds:
        raise InputError(f"{folder} has no surface, so it has no {kind} figure")
    return {name: FIGURES[name](run, checked) for name in ([kind] if kind else run.kinds)}


def _write_table(
    folder: Path, out: Path, content: Mapping[str, Any], options: Mapping[str, Any]
) -> Path:
    if not _is_sweep(folder):
        raise InputError(f"{folder} is a run, and only a sweep has a LaTeX table")
    sweep, data = _read_sweep(folder, content, options)
    if sweep.kind == CDF and (content["kind"] or content["at"]):
        raise InputError("a LaTeX table holds the means at every x; leave out --kind and --at")
    check_figure(sweep)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_text(out, latex_table(sweep, with_y_values(sweep, data)))
    return out


def write_plots(
    folder: Path, out: Path | None, content: Mapping[str, Any], options: Mapping[str, Any]
) -> list[Path]:
    """``torchfsim plot``: write the file ``out``, or else into the folder. Returns the files.

    ``content`` has the arguments ``kind``, ``drop``, ``x``, ``y`` and ``at`` of ``plot``.
    """
    folder, out = folder.expanduser(), out and out.expanduser()
    if out and out.suffix.lower() not in _FORMATS:
        raise InputError(f"--out {out} must end in one of {', '.join(_FORMATS)}")
    if out and out.suffix.lower() == ".tex":
        return [_write_table(folder, out, content, options)]
    if _is_sweep(folder):
        sweep, data = _read_sweep(folder, content, options)
        figures = [sweep_figure(sweep, with_y_values(sweep, data))]
        stems = [_sweep_stem(folder, sweep, data)]
    else:
        single = [key for key in options if key not in _FOR_ALL_FIGURES] + ["out"] * bool(out)
        if single and not content["kind"]:
            raise InputError(
                f"--{single[0].replace('_', '-')} is for one figure of a run; "
                f"add --kind with one of {', '.join(FIGURES)}"
            )
        drawn = _run_figures(folder, content, options)
        figures, stems = list(drawn.values()), [folder / "plots" / name for name in drawn]
    written = []
    for figure, stem in zip(figures, stems, strict=True):
        paths = [out] if out else both_formats(stem)
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        save(figure, paths)
        written += paths
    return written
