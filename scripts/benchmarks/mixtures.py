"""Each effort's share of the best value found, in random mixtures of all settings.

Arguments: the first seed and the number of mixtures (default 0 and 16), and ``orderings`` to check
also that more freedom is never clearly worse and that each objective wins on its own measure.

The best is each drop's highest value among the efforts, the solvers of ``rivals``, and a fourth
search from another layout search and other starts, with four times the work of ``thorough``. It
fails if a rival beats ``thorough``. Runs are kept, so it resumes.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from common import OUT, header, row
from mixing import mixture, supported
from rivals import RIVALS
from torch import Tensor

import torchfsim as fs
from torchfsim.model.scenario import geometry
from torchfsim.objectives import objective_for
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.methods.joint.plan import link_of
from torchfsim.solvers.posing import pose
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.setup.portfolio import Calibration, Preparation
from torchfsim.solvers.setup.preparation import SetupInputs, prepare
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.variants.robust import with_probes

DROPS = 16
CLEARLY = 2 * EFFORTS["normal"].tolerance  # orderings are checked under that effort
LESS_FREEDOM: dict[str, dict[str, Any]] = {
    "fixed atoms": {"surface.mobility": "fixed"},
    "one phase bit": {"surface.phase_bits": 1},
    "per-antenna": {"system.precoding": "per-antenna"},
    "no P block": {"solver.order": "BT"},
}
OBJECTIVES = ("sum-rate", "max-min", "proportional-fair", "energy-efficiency")


def solved(config: fs.Config, name: str) -> tuple[fs.Result, dict[str, Any]]:
    summary = fs.run(config, OUT / "mixtures" / name)
    return fs.load_run(summary["folder"])[1], summary


def longest(config: fs.Config, summary: dict[str, Any], name: str) -> Tensor:
    path, other = OUT / "mixtures" / f"{name}.npy", config.replace({"run.seed": 1})
    if not path.exists():
        measured = Calibration(4 * (summary["work"] or 64), 0, 0, 0, True, summary["far_moves"])
        search = prepare(SetupInputs(other, stored=Preparation(calibration=measured)))
        channels = fs.draw_channels(config)
        # The estimation error follows the seed, and must be the same.
        same = config if config.channel.estimation_nmse else other
        np.save(path, seen(solve_batch(same, channels, None, search)))
    return torch.from_numpy(np.load(path))


def shares(config: fs.Config, values: Tensor) -> list[float]:
    """Of each drop's best in ``values`` [searches, B]. An outage that was avoidable counts as 0."""
    unit = objective_for(config, torch.ones(1, config.system.users)).unit
    scores = -values if unit.minimise else values
    best = scores.nan_to_num(-torch.inf, neginf=-torch.inf).amax(0)
    lost = (best - scores).where(scores.isfinite(), unit.scale(best, best))[:, best.isfinite()]
    size = float(best[best.isfinite()].abs().mean())
    return [1 - unit.share(float(mean), size) for mean in lost.mean(1)]


def rival_values(config: fs.Config, result: fs.Result, name: str) -> dict[str, Tensor]:
    """Each rival's objective [B], as ``joint`` scores its own designs."""
    path = OUT / "mixtures" / f"{name}.npz"
    if not path.exists():
        known = pose(config, fs.draw_channels(config), None, Preparation()).known
        values = {}
        ours = geometry.to_points(config, result.positions), result.phases, result.precoder
        for rival, solve in RIVALS.items():
            if design := solve(known, ours):
                points, phases, precoder = design
                channel = with_probes(known).channel(points, phases)
                score = link_of(known, precoder).at(points).scored(channel, precoder)[1]
                if config.solver.objective == "min-power":
                    signals = known.objective.signals(channel, precoder)
                    score = known.score(channel, known.objective.trimmed(signals))
                    score = score.where(score > 0, torch.nan)
                values[rival] = known.objective.unit.shown(score).numpy()
        np.savez(path, **values)  # type: ignore[arg-type]
    return {rival: torch.from_numpy(value) for rival, value in np.load(path).items()}


def seen(result: fs.Result) -> Tensor:
    """The objective on the channels that the solver knew, which is all that a search can raise."""
    return result.history[:, -1].where(result.status != fs.Status.OUTAGE, torch.nan)


def rescored(config: fs.Config, result: fs.Result) -> Tensor:
    """Another objective's designs under this one."""
    channels = fs.draw_channels(config)
    problem, precoder = Problem.of(config, channels), result.precoder / config.system.power_w**0.5
    points = geometry.to_points(config, result.positions)
    return problem.objective.unit.shown(problem.score_at(points, result.phases, precoder))


def disorder(seed: int, settings: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """Each rival that should not win, with the share by which it does."""
    config = fs.Config(**settings)
    ours = solved(config, f"{seed}-normal")[0]
    for name, change in LESS_FREEDOM.items():
        if (
            supported(settings | change)
            and fs.Config(**settings | change).model_dump() != config.model_dump()
        ):
            rival = solved(config.replace(change), f"{seed}-{name.replace(' ', '-')}")[0]
            first, second = shares(config, torch.stack([seen(ours), seen(rival)]))
            yield name, second - first
    for name in OBJECTIVES:
        change = {"solver.objective": name}
        if name != config.solver.objective != "min-power" and supported(settings | change):
            rival = solved(config.replace(change), f"{seed}-{name}")[0]
            first, second = shares(
                config, torch.stack([rescored(config, x) for x in (ours, rival)])
            )
            yield name, second - first


warnings.simplefilter("ignore", fs.FsimWarning)
numbers = [int(word) for word in sys.argv[1:] if word.isdecimal()]
first, count = numbers + [0, 16][len(numbers) :]
drawn = {seed: mixture(seed) | {"run.drops": DROPS} for seed in range(first, first + count)}
titles = (f"`{effort}`: share, gap, work" for effort in EFFORTS)
header("Seed", "Objective", "Far moves", *titles, "Best rival")
faults = []
for seed, settings in drawn.items():
    config = fs.Config(**settings)
    runs = [solved(config.replace({"solver.effort": e}), f"{seed}-{e}") for e in EFFORTS]
    rivals, last = rival_values(config, runs[-1][0], f"{seed}-rivals"), runs[-1][1]
    values = [*(seen(result) for result, _ in runs), longest(config, last, f"{seed}-longest")]
    found = shares(config, torch.stack([*values, *rivals.values()]))
    cells = [
        f"{100 * share:.1f} %, {100 * (summary['search_gap'] or 0):.1f} %, {summary['work']}"
        for share, (_, summary) in zip(found, runs, strict=False)
    ]
    share, rival = max(zip(found[len(values) :], rivals, strict=True))
    far = "yes" if last["far_moves"] else "no"
    row(seed, config.solver.objective, far, *cells, f"{rival}, {100 * share:.1f} %")
    if share > found[len(runs) - 1] + EFFORTS["thorough"].tolerance:
        faults.append(f"{rival} beats thorough in mixture {seed}")
if "orderings" in sys.argv:
    header("Seed", "Rivals", "Nearest", "Its lead")
    for seed, settings in drawn.items():
        leads = dict(disorder(seed, settings))
        if leads:
            nearest = max(leads, key=leads.__getitem__)
            row(seed, len(leads), nearest, f"{100 * leads[nearest]:+.1f} %")
            faults += [f"{name} wins mixture {seed}" for name in leads if leads[name] > CLEARLY]
sys.exit("\n".join(faults) or 0)
