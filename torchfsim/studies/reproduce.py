"""``torchfsim reproduce``: the paper's four figures under two methods, and its claims."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.disk import lock_folder, to_json, write_text
from torchfsim.runs.cluster import open_cluster
from torchfsim.runs.runner import Progress
from torchfsim.solvers.joint.schedule import schedule
from torchfsim.studies.claims import Claim, claims
from torchfsim.studies.sweep import FORMAT_VERSION, Study, run_studies
from torchfsim.studies.sweep_file import Point, read_sweep
from torchfsim.studies.tables import write_csv

MANIFEST = "reproduce.json"
SWEEPS = sorted((Path(__file__).parent / "paper").glob("*.toml"))
METHODS: dict[str, dict[str, Any]] = {
    "ao": {"solver.method": "ao", "solver.start": "home", "run.drops": 16},
    "joint": {"solver.method": "joint", "solver.start": "gathered", "run.drops": 128},
}
_TITLES = {"ao": "ao from the home grid", "joint": "joint from the gathered start"}
_QUICK: dict[str, dict[str, Any]] = {
    "ao": {"run.drops": 4, "solver.iterations": 8, "solver.generations": 3},
    "joint": {"run.drops": 16, "solver.generations": 1},
}
_QUICK_AXES = {
    "system.power_dbm": ("10", "30"),
    "system.antennas": ("4", "8"),
    "surface.layers": ("1", "3"),
    "atoms": ("16", "36"),
}


def _patient(point: Point) -> Point:
    """``joint`` with four times its normal steps, which deep stacks need to be compared fairly."""
    config, solver = point.config, point.config.solver
    if (solver.method, solver.effort, solver.iterations) != ("joint", "normal", None):
        return point
    steps = schedule(config, config.surface.mobility != "fixed").steps
    return replace(point, config=config.replace({"solver.iterations": 4 * steps}))


def _studies(out: Path, quick: bool, overrides: Mapping[str, Any]) -> list[Study]:
    studies = []
    for method, settings in METHODS.items():
        for path in SWEEPS:
            sweep = read_sweep(path)
            axes = {
                name: {
                    k: v for k, v in cases.items() if not quick or k in _QUICK_AXES.get(name, cases)
                }
                for name, cases in sweep.axes.items()
            }
            base = settings | (_QUICK[method] if quick else {})
            sweep = replace(sweep, axes=axes, base=base, title=f"{sweep.title}: {_TITLES[method]}")
            sweep = sweep.overridden(overrides)
            studies.append(
                Study(
                    sweep,
                    out / f"{path.stem}-{method}",
                    [_patient(point) if not quick else point for point in sweep.points()],
                )
            )
    return studies


def verdict_rows(found: Mapping[str, list[Claim]]) -> list[list[str]]:
    """A row a claim: its figure and text, then each method's verdict and deciding difference."""
    rows = []
    for versions in zip(*found.values(), strict=True):
        rows.append([str(versions[0].figure), versions[0].text])
        for claim in versions:
            verdict, name, (mean, low, high, _) = claim.verdict()
            rows[-1] += [verdict, f"{mean:+.2f} [{low:+.2f}, {high:+.2f}] ({name})"]
    return rows


def _write_claims(out: Path, found: Mapping[str, list[Claim]], quick: bool) -> None:
    write_csv(
        out / "claims.csv",
        (
            {
                "figure": claim.figure,
                "claim": claim.text,
                "method": method,
                "verdict": claim.verdict()[0],
            }
            | {"comparison": name, "deciding": int(name == claim.verdict()[1])}
            | {"difference": span.mean, "low": span.low, "high": span.high, "drops": span.drops}
            for method, listed in found.items()
            for claim in listed
            for name, span in claim.intervals().items()
        ),
    )
    header = ["Fig.", "Claim", *(text for name in found for text in (f"`{name}`", "Difference"))]
    lines = [
        "# The paper's claims",
        "",
        "Each difference is paired over drops, in bit/s/Hz, and positive if the claim is right.",
        "A claim with several comparisons shows the deciding one; its intervals hold together",
        "at 95 %.",
        *(["", "**A quick run: too few drops and iterations to publish.**"] if quick else []),
        "",
        *(
            f"| {' | '.join(row)} |"
            for row in (header, ["---"] * len(header), *verdict_rows(found))
        ),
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
    """Run or resume all eight sweeps in ``out``; returns the claims under each method."""
    if "solver.start" in overrides:
        raise InputError(
            "reproduce sets solver.start for each method; use 'torchfsim sweep' for another"
        )
    studies = _studies(out, quick, overrides)
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(
            open_cluster(workers, scheduler, studies[0].points[0].config.run.device)
        )

        def claim_folder() -> None:
            stack.callback(lock_folder(out, MANIFEST, "reproduction").release)
            write_text(out / MANIFEST, to_json({"format_version": FORMAT_VERSION, "quick": quick}))

        data = [figure for figure, _ in run_studies(studies, cluster, progress, claim_folder)]
        count = len(SWEEPS)
        found = {
            method: claims(data[n * count : (n + 1) * count]) for n, method in enumerate(METHODS)
        }
        _write_claims(out, found, quick)
    return found
