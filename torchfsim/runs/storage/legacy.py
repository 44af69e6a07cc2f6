"""All that serves only the files of releases 0.1.0 to 0.4.0. docs/formats.md lists the cases.

A run stores its drops in files called *chunks*, and ``holds(name)`` says whether those have an
array. A sweep has a run for each *point* of its grid. Release 0.2.0 let dipole atoms send and
receive plane waves *isotropically*, without their radiation pattern, so its results are not
comparable with later ones.
"""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.disk import read_json
from torchfsim.files.formats.checkpoints import SHIPPED
from torchfsim.files.formats.exports import EXPORT_MARK, PATTERN_MARK

FIRST_RELEASE = "0.1.0"  # it wrote run format 1, which names no version
# The neural network of solver.init = learned in earlier releases
FORMER_NETWORK = SHIPPED.with_stem("paper-0.2")  # a run that began with it continues with it
UNUSED_PORTFOLIO_ARRAY = "shortfall"  # of run format 2


class Run(Protocol):
    """The part of ``Store`` that is read here."""

    @property
    def folder(self) -> Path: ...
    @property
    def config(self) -> Config: ...
    @property
    def solved_by(self) -> tuple[str, ...]: ...
    def holds(self, name: str) -> bool: ...
    def is_finished(self) -> bool: ...


def existing_folder(run: Run, folder: Path, without_code: Path | None) -> Path | None:
    """Find the run under an earlier form of its name, <method>-<start>-<settings>-<hash>.

    Up to 0.3.0 a name left out the start, as ``folder`` does. 0.2.0 also left a user's code out of
    the hash, as ``without_code`` does. 0.1.0 had only <method>-<hash>.
    """
    for with_settings in filter(None, (without_code, folder)):
        digest = with_settings.name[-8:]
        without_settings = with_settings.with_name(f"{run.config.solver.method}-{digest}")
        for candidate in (without_settings, with_settings):
            if candidate.exists():
                return candidate
    return None


def has_isotropic_dipoles(run: Run) -> bool:
    """Whether 0.2.0 solved the run for dipoles that met waves without their radiation pattern."""
    if run.config.surface.atom != "dipole" or "0.2.0" not in run.solved_by:
        return False
    has_far_feed = run.config.channel.link == "far" and not run.holds("feed")
    has_waves = run.holds("gains") or run.holds("feed_gains") or not run.holds("user_channel")
    return has_far_feed or has_waves  # given matrices alone need no pattern


def drawing_config(run: Run) -> Config:
    """Return the settings under which the run's channels were drawn."""
    return run.config.replace({"surface.atom": "aperture"} if has_isotropic_dipoles(run) else {})


def warn_of_isotropic_run(run: Run) -> None:
    if has_isotropic_dipoles(run):
        warn(
            f"{run.folder} predates a correction: its dipoles radiated isotropically, which can "
            "create energy. It keeps its numbers, but do not publish them; solve into a new folder"
        )


def warn_of_isotropic_export(files: Workspace, path: object) -> None:
    dipoles_in_waves = all(name in files for name in (EXPORT_MARK, "gains", "dipole_length_m"))
    if dipoles_in_waves and PATTERN_MARK not in files:
        warn(
            f"{path} predates a correction: its rates are for dipoles that radiate "
            "isotropically, and it is scored here with their pattern"
        )


def check_resumable(run: Run, own_frequencies: bool) -> str | None:
    """Refuse to add chunks to a run whose model has since been corrected. Returns any warning."""
    if has_isotropic_dipoles(run) and not run.is_finished():
        raise InputError(
            f"{run.folder} was begun before dipoles got their radiation pattern, and corrected "
            "chunks cannot be mixed with its own; choose another --out"
        )
    # A run with chunks ("drop") but no frequencies_hz ignored the frequencies of its channel file.
    if not own_frequencies or not run.holds("drop") or run.holds("frequencies_hz"):
        return None
    cause = f"{run.folder} was solved on an even grid, and not on the file's frequencies_hz"
    if not run.is_finished():
        raise InputError(f"{cause}; choose another --out")
    return f"{cause}. It keeps its numbers, but solve into a new folder"


def stored_block_gains(summary: Path) -> dict[str, Any]:
    """Return what positions, beamforming and phases gained, from a summary of format 4 or less."""
    try:
        stored = read_json(summary)
        return {key: stored[key] for key in ("block_gains", "block_gain_drops")}
    except (OSError, InputError, KeyError):
        return {}


def check_comparable(points: Iterable[Run]) -> None:
    """Refuse a sweep that has points with isotropic dipoles beside points with corrected ones."""
    dipoles = (point for point in points if point.config.surface.atom == "dipole")
    folders = {has_isotropic_dipoles(point): point.folder for point in dipoles}
    if len(folders) > 1:
        raise InputError(
            f"{folders[True]} was solved before dipoles got their radiation pattern, and cannot be "
            "compared with corrected points; delete those with dipoles, or choose another --out"
        )


def stored_effort(point: Run, version: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the length of search that a point of ``reproduce`` keeps from another version."""
    solver = point.config.solver
    effort = {"solver.effort": solver.effort, "solver.iterations": solver.iterations}
    began_with_this_version = version in point.solved_by[:1]
    is_overridden = any(key in overrides for key in effort)
    return {} if began_with_this_version or is_overridden else effort


def infer_sweep_x(folder: Path, axes: list[str], points: Mapping[str, dict[str, str]]) -> str:
    """Find the x axis of a sweep that did not record it.

    The first point at each value of x is a reference, whose difference in summary.csv is 0 or NaN.
    ``points`` has each point's label on each axis, by the name of its folder.
    """
    if (folder / "convergence.csv").exists():
        return "iteration"
    if not (folder / "summary.csv").exists():
        return axes[0]
    text = (folder / "summary.csv").read_text(encoding="utf-8", errors="replace")
    rows = csv.DictReader(text.splitlines(keepends=True))
    references = {row.get("folder") for row in rows if row.get("difference") in ("0.0", "nan")}
    for axis in axes:
        first_by_label: dict[str, str] = {}
        for name, labels in points.items():
            first_by_label.setdefault(labels[axis], f"points/{name}")
        if len(first_by_label) > 1 and references.issuperset(first_by_label.values()):
            return axis
    return axes[0]


def warn_of_unrecorded_figure(folder: Path, manifest: Mapping[str, Any]) -> None:
    if "figure" not in manifest:
        warn(
            f"{folder} is from a release that did not record a sweep's title, x label and panels. "
            "To get them back, repeat its 'torchfsim sweep' command, which solves nothing again"
        )
