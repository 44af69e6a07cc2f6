"""Drawing a stored run or sweep."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchfsim.caller import usual_modes
from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike
from torchfsim.runs.storage.legacy import warn_of_unrecorded_figure
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import open_run
from torchfsim.studies.plots.figure_options import FigureOptions
from torchfsim.studies.plots.figures import sweep_figure, with_x_axis
from torchfsim.studies.plots.run_plots import FIGURES, PlottedRun
from torchfsim.studies.plots.style import both_formats, save
from torchfsim.studies.sweeps.sweep_folder import MANIFEST, open_sweep, read_manifest

_FORMATS = (".pdf", ".png", ".svg", ".eps")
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
    **options: Any,
) -> Figure:
    """Draw a finished sweep or run, and return the Matplotlib figure. No file is written.

    Args:
        folder: The folder of a sweep or of a run.
        kind: For a run: ``"convergence"`` (the default), ``"cdf"``, ``"layout"`` or ``"beams"``.
        drop: For a run: the drop whose layout or beams are drawn. The default is the first that
            succeeded.
        x: For a sweep: another of its axes to plot along, or ``"iteration"``.
        **options: ``title``, ``x_label``, ``y_label``, ``rename``, ``maths``, ``x_limits``,
            ``y_limits``, ``x_scale``, ``y_scale``, ``width``, ``height``, ``columns`` and
            ``legend``, as in docs/sweeps.md. They win over those of the sweep file.

    Example:
        ``plot("runs/study", y_limits=(0, 80), rename={"Fluid": "Proposed"}).savefig("rate.pdf")``
    """
    folder = Path(folder).expanduser()
    if _is_sweep(folder):
        if kind is not None or drop is not None:
            raise InputError(
                f"{folder} is a sweep, which has one figure; kind and drop are for a run, such "
                f"as those in {folder / 'points'}"
            )
        sweep, _, data = open_sweep(folder)
        sweep = with_x_axis(sweep, x or sweep.x)
        sweep = replace(sweep, figure=sweep.figure.changed(options))
        warn_of_unrecorded_figure(folder, read_manifest(folder))
        return sweep_figure(sweep, data)
    kind = kind or next(iter(FIGURES))
    return _run_figures(folder, kind, drop, x, options)[kind]


def _run_figures(
    folder: Path, kind: str | None, drop: int | None, x: str | None, options: Mapping[str, Any]
) -> dict[str, Figure]:
    """Draw a run's figure of that ``kind``, or all its figures if it is None."""
    if x is not None:
        raise InputError(f"{folder} is a run, and only a sweep has a choice of x")
    if kind and kind not in FIGURES:
        raise InputError(f"kind = {kind!r} must be one of {', '.join(FIGURES)}")
    checked = FigureOptions().changed(options)
    run = PlottedRun.read(open_run(folder), drop)
    if kind and kind not in run.kinds:
        raise InputError(f"{folder} has no surface, so it has no {kind} figure")
    return {name: FIGURES[name](run, checked) for name in ([kind] if kind else run.kinds)}


def write_plots(
    folder: Path,
    out: Path | None,
    kind: str | None,
    drop: int | None,
    x: str | None,
    options: Mapping[str, Any],
) -> list[Path]:
    """``torchfsim plot``: write the file ``out``, or else into the folder. Returns the files."""
    folder, out = folder.expanduser(), out and out.expanduser()
    if out and out.suffix.lower() not in _FORMATS:
        raise InputError(f"--out {out} must end in one of {', '.join(_FORMATS)}")
    if _is_sweep(folder):
        figures, stems = [plot(folder, kind, drop=drop, x=x, **options)], [folder / "figure"]
    else:
        single = [key for key in options if key not in _FOR_ALL_FIGURES] + ["out"] * bool(out)
        if single and not kind:
            raise InputError(
                f"--{single[0].replace('_', '-')} is for one figure of a run; "
                f"add --kind with one of {', '.join(FIGURES)}"
            )
        drawn = _run_figures(folder, kind, drop, x, options)
        figures, stems = list(drawn.values()), [folder / "plots" / name for name in drawn]
    written = []
    for figure, stem in zip(figures, stems, strict=True):
        paths = [out] if out else both_formats(stem)
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        save(figure, paths)
        written += paths
    return written
