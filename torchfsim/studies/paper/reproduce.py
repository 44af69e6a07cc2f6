"""``torchfsim reproduce``: the paper's figures and claims under two methods, and their limits.

Each figure is a sweep file beside this one. Its axes have labelled *cases*, and each combination of
cases, a *point*, is one run. ``ao`` is the paper's alternating optimisation, from the atoms' home
grid. ``joint`` searches all variables at once, from the allowed layout nearest to a compact grid.
The sweeps in practice/ add pilots, errors and limited travel, which test the limits.
"""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.disk import lock_folder, to_json, write_text
from torchfsim.runs.execution.cluster import open_cluster
from torchfsim.runs.reporting.statistics import ConfidenceInterval
from torchfsim.runs.runner import Progress
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import VERSION, Store
from torchfsim.studies.paper.claims import Claim, claims, gain_parts
from torchfsim.studies.sweeps.grid import Cases, SweepPoint
from torchfsim.studies.sweeps.point_results import PointResult
from torchfsim.studies.sweeps.sweep import Study, run_studies
from torchfsim.studies.sweeps.sweep_file import read_sweep
from torchfsim.studies.sweeps.sweep_folder import FORMAT_VERSION, point_folder
from torchfsim.studies.sweeps.tables import write_csv

MANIFEST = "reproduce.json"
SWEEPS = sorted(Path(__file__).parent.glob("*.toml"))
PRACTICE = sorted(Path(__file__).parent.glob("practice/*.toml"))  # beyond the paper, under joint
METHODS: dict[str, dict[str, Any]] = {
    "ao": {"solver.method": "ao", "solver.start": "home", "run.drops": 16},
    "joint": {
        "solver.method": "joint",
        "solver.start": "gathered",
        "solver.effort": "thorough",
        "run.drops": 128,
    },
}
_TITLES = {"ao": "ao from the home grid", "joint": "joint from the gathered start"}
# The settings of a quick run, and the labels that it keeps on these axes
_QUICK: dict[str, dict[str, Any]] = {
    "ao": {"run.drops": 4, "solver.iterations": 8, "solver.generations": 3},
    "joint": {"run.drops": 16, "solver.effort": "normal", "solver.generations": 1},
}
_QUICK_AXES = {
    "system.power_dbm": ("10", "30"),
    "system.antennas": ("4", "8"),
    "surface.layers": ("1", "3"),
    "atoms": ("16", "36"),
    "channel.pilot_patterns": ("3", "9"),
    "errors": ("3",),
    "travel": ("2",),
    "atom": ("Area λ²/4", "A whole cell", "Dipoles"),
}


# A drop of moving dipoles costs as much as a hundred others, so their sweep has no more than these.
_MOST_DIPOLE_DROPS = 32
_MOST_QUICK_DIPOLE_DROPS = 4


def _as_stored(point: SweepPoint, folder: Path, overrides: Mapping[str, Any]) -> SweepPoint:
    """Keep the stored effort and iterations of a point that another release began, to resume it."""
    if not (folder / RUN_MANIFEST).exists():
        return point
    effort = legacy.stored_effort(Store.open(folder), VERSION, overrides)
    return replace(point, config=point.config.replace(effort)) if effort else point


def _kept_cases(axis: str, cases: Cases, method: str, quick: bool) -> Cases:
    """Return those of an axis's cases that are run."""
    if quick and axis in _QUICK_AXES:
        cases = {label: case for label, case in cases.items() if label in _QUICK_AXES[axis]}
    if method != "joint":  # ao needs a plain cascade of layers, which coupled dipoles are not
        cases = {label: case for label, case in cases.items() if "surface.atom" not in case}
    return cases


def _study(path: Path, method: str, out: Path, quick: bool, overrides: Mapping[str, Any]) -> Study:
    """Return one of the sweep files under one method, with its own folder in ``out``."""
    sweep = read_sweep(path)
    axes = {axis: _kept_cases(axis, cases, method, quick) for axis, cases in sweep.axes.items()}
    settings = dict(METHODS[method])
    if quick:
        settings |= _QUICK[method]
    if "atom" in axes:
        most_drops = _MOST_QUICK_DIPOLE_DROPS if quick else _MOST_DIPOLE_DROPS
        settings["run.drops"] = min(settings["run.drops"], most_drops)
    if "run.drops" not in overrides:
        # All of a point's drops are one batch, so the cores share out whole points.
        settings["run.chunk"] = settings["run.drops"]
    figure = sweep.figure.changed({"title": f"{sweep.figure.title}: {_TITLES[method]}"})
    sweep = replace(sweep, axes=axes, base=sweep.base | settings, figure=figure)
    sweep = sweep.overridden(overrides)

    folder = out / f"{path.stem}-{method}"
    points = [
        _as_stored(point, point_folder(folder, point.name), overrides) for point in sweep.points()
    ]
    return Study(sweep, folder, points)


def _verdict_cells(claim: Claim) -> list[str]:
    """Return a claim's verdict, and the difference that decides it."""
    outcome, comparison, (mean, low, high, _) = claim.verdict()
    difference = f"{mean:+.2f} [{low:+.2f}, {high:+.2f}] ({comparison})"
    gain = claim.differences[comparison].search_gain
    if gain and abs(mean) <= gain:  # a far longer search might change its sign
        difference += f", within the search gap of {gain:.2f}"
    return [outcome, difference]


def verdict_rows(by_method: Mapping[str, list[Claim]]) -> list[list[str]]:
    """Return a row for each claim: figure, text, and each method's verdict and difference."""
    cells: dict[tuple[int, str], dict[str, list[str]]] = defaultdict(dict)
    for method, listed in by_method.items():
        for claim in listed:
            cells[claim.figure, claim.text][method] = _verdict_cells(claim)
    rows = []
    for (figure, text), cells_by_method in cells.items():
        row = [str(figure), text]
        for method in by_method:
            row += cells_by_method.get(method, ["not run", ""])
        rows.append(row)
    return rows


def _columns(interval: ConfidenceInterval) -> dict[str, Any]:
    mean, low, high, drops = interval
    return {"difference": mean, "low": low, "high": high, "drops": drops}


def _comparison_rows(by_method: Mapping[str, list[Claim]]) -> Iterator[dict[str, Any]]:
    """Yield the rows of claims.csv, one for each comparison of each claim under each method."""
    for method, listed in by_method.items():
        for claim in listed:
            verdict = claim.verdict()
            for name, interval in claim.intervals().items():
                yield {
                    "figure": claim.figure,
                    "claim": claim.text,
                    "method": method,
                    "verdict": verdict.outcome,
                    "comparison": name,
                    "deciding": int(name == verdict.comparison),
                    **_columns(interval),
                    "search_gain": claim.differences[name].search_gain,
                }


def _write_gain_parts(out: Path, figures: list[list[PointResult]]) -> None:
    parts = gain_parts(figures)
    rows = ({"case": case, "part": part, **_columns(gain)} for case, part, gain in parts)
    write_csv(out / "gain.csv", rows)


def _write_claims(out: Path, by_method: Mapping[str, list[Claim]], quick: bool) -> None:
    write_csv(out / "claims.csv", _comparison_rows(by_method))
    lines = [
        "# The paper's claims",
        "",
        "Each difference is paired over drops, in bit/s/Hz, and positive if the claim is right.",
        "A claim with several comparisons shows the deciding one; its intervals hold together",
        "at 95 %. A difference within its points' search gap is inconclusive.",
        "",
    ]
    if quick:
        lines += ["**A quick run: too few drops and iterations to publish.**", ""]
    header = ["Fig.", "Claim"]
    for method in by_method:
        header += [f"`{method}`", "Difference"]
    rule = ["---"] * len(header)
    lines += [f"| {' | '.join(row)} |" for row in (header, rule, *verdict_rows(by_method))]
    write_text(out / "claims.md", "\n".join(lines) + "\n")


def reproduce(
    out: Path,
    quick: bool,
    overrides: Mapping[str, Any],
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, list[Claim]]:
    """Run or resume all thirteen sweeps in ``out``; returns the claims under each method."""
    if "solver.start" in overrides:
        raise InputError(
            "reproduce sets solver.start for each method; use 'torchfsim sweep' for another"
        )
    from torchfsim.studies.paper.practice_figure import write_practice_figure

    paper = {
        method: [_study(path, method, out, quick, overrides) for path in SWEEPS]
        for method in METHODS
    }
    practice = [_study(path, "joint", out, quick, overrides) for path in PRACTICE]
    studies = [*itertools.chain(*paper.values()), *practice]
    with contextlib.ExitStack() as stack:
        device = studies[0].points[0].config.run.device
        cluster = stack.enter_context(open_cluster(workers, scheduler, device))

        def lock_output() -> None:
            stack.callback(lock_folder(out, MANIFEST, "reproduction").release)
            write_text(out / MANIFEST, to_json({"format_version": FORMAT_VERSION, "quick": quick}))

        outputs = run_studies(studies, cluster, progress, when_checked=lock_output)
        data = {study.folder: points for study, (points, _) in zip(studies, outputs, strict=True)}

        def data_of(listed: list[Study]) -> list[list[PointResult]]:
            return [data[study.folder] for study in listed]

        by_method = {method: claims(data_of(listed)) for method, listed in paper.items()}
        # Under ao, fluid atoms start elsewhere than the fixed ones, so its gain has no split.
        _write_gain_parts(out, data_of(paper["joint"]))
        _write_claims(out, by_method, quick)
        sweeps = [study.sweep for study in practice]
        write_practice_figure(sweeps, data_of(practice), out / "practice")
    return by_method
