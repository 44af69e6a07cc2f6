"""``torchfsim reproduce``: the paper's figures and claims under two methods, and their limits."""

import contextlib
from collections.abc import Mapping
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
from torchfsim.studies.sweeps.grid import SweepPoint
from torchfsim.studies.sweeps.sweep import Study, run_studies
from torchfsim.studies.sweeps.sweep_file import read_sweep
from torchfsim.studies.sweeps.sweep_folder import FORMAT_VERSION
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


def _as_stored(point: SweepPoint, folder: Path, overrides: Mapping[str, Any]) -> SweepPoint:
    """Give a point that another version began the effort that it had then."""
    if not (folder / RUN_MANIFEST).exists():
        return point
    effort = legacy.stored_effort(Store.open(folder), VERSION, overrides)
    return replace(point, config=point.config.replace(effort)) if effort else point


def _study(path: Path, method: str, out: Path, quick: bool, overrides: Mapping[str, Any]) -> Study:
    sweep = read_sweep(path)
    axes = {
        name: {
            label: case
            for label, case in cases.items()
            if (not quick or label in _QUICK_AXES.get(name, cases))
            and (method == "joint" or "surface.atom" not in case)  # ao needs a plain cascade
        }
        for name, cases in sweep.axes.items()
    }
    base = METHODS[method] | (_QUICK[method] if quick else {})
    if "atom" in axes:  # a drop of moving dipoles costs as much as a hundred others
        base["run.drops"] = min(base["run.drops"], 4 if quick else 32)
    if "run.drops" not in overrides:  # whole points, with their set-up, then spread over the cores
        base["run.chunk"] = base["run.drops"]
    figure = sweep.figure.changed({"title": f"{sweep.figure.title}: {_TITLES[method]}"})
    sweep = replace(sweep, axes=axes, base=sweep.base | base, figure=figure)
    study = Study(sweep.overridden(overrides), out / f"{path.stem}-{method}", [])
    points = [_as_stored(p, study.point_folder(p), overrides) for p in study.sweep.points()]
    return replace(study, points=points)


def verdict_rows(found: Mapping[str, list[Claim]]) -> list[list[str]]:
    """Return a row for each claim: figure, text, and each method's verdict and difference."""
    rows: dict[tuple[int, str], list[str]] = {}
    for column, listed in enumerate(found.values()):
        for claim in listed:
            verdict, name, (mean, low, high, _) = claim.verdict()
            cells = rows.setdefault((claim.figure, claim.text), ["not run", ""] * len(found))
            cells[2 * column] = verdict
            gain = claim.differences[name].search_gain
            note = f", within the search gap of {gain:.2f}" if gain and abs(mean) <= gain else ""
            cells[2 * column + 1] = f"{mean:+.2f} [{low:+.2f}, {high:+.2f}] ({name}){note}"
    return [[str(figure), text, *cells] for (figure, text), cells in rows.items()]


def _columns(interval: ConfidenceInterval) -> dict[str, Any]:
    return dict(zip(("difference", "low", "high", "drops"), interval, strict=True))


def _write_claims(out: Path, found: Mapping[str, list[Claim]], quick: bool) -> None:
    rows = (
        {"figure": claim.figure, "claim": claim.text, "method": method}
        | {"verdict": claim.verdict()[0], "comparison": name}
        | {"deciding": int(name == claim.verdict()[1]), **_columns(interval)}
        | {"search_gain": claim.differences[name].search_gain}
        for method, listed in found.items()
        for claim in listed
        for name, interval in claim.intervals().items()
    )
    write_csv(out / "claims.csv", rows)
    header = ["Fig.", "Claim", *(text for name in found for text in (f"`{name}`", "Difference"))]
    table = header, ["---"] * len(header), *verdict_rows(found)
    lines = [
        "# The paper's claims",
        "",
        "Each difference is paired over drops, in bit/s/Hz, and positive if the claim is right.",
        "A claim with several comparisons shows the deciding one; its intervals hold together",
        "at 95 %. A difference within its points' search gap is inconclusive.",
        *(["", "**A quick run: too few drops and iterations to publish.**"] if quick else []),
        "",
        *(f"| {' | '.join(row)} |" for row in table),
    ]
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

    studies = [_study(path, method, out, quick, overrides) for method in METHODS for path in SWEEPS]
    studies += [_study(path, "joint", out, quick, overrides) for path in PRACTICE]
    with contextlib.ExitStack() as stack:
        device = studies[0].points[0].config.run.device
        cluster = stack.enter_context(open_cluster(workers, scheduler, device))

        def lock_output() -> None:
            stack.callback(lock_folder(out, MANIFEST, "reproduction").release)
            write_text(out / MANIFEST, to_json({"format_version": FORMAT_VERSION, "quick": quick}))

        data = [figure for figure, _ in run_studies(studies, cluster, progress, lock_output)]
        count = len(SWEEPS)
        figures = {method: data[n * count : (n + 1) * count] for n, method in enumerate(METHODS)}
        found = {method: claims(listed) for method, listed in figures.items()}
        # Under ao, fluid atoms start elsewhere than the fixed ones, so its gain has no split.
        parts = gain_parts(figures["joint"])
        rows = ({"case": case, "part": part, **_columns(gain)} for case, part, gain in parts)
        write_csv(out / "gain.csv", rows)
        _write_claims(out, found, quick)
        last = slice(-len(PRACTICE), None)
        write_practice_figure(
            [study.sweep for study in studies[last]], data[last], out / "practice"
        )
    return found
