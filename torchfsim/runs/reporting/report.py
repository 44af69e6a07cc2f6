"""A run's description of its problem, its summary.json, and its closing TensorBoard values."""

import logging
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.config import Config
from torchfsim.files.disk import read_json, to_json, write_text
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels
from torchfsim.model.scenario.validation import median_snr_db
from torchfsim.runs.reporting.aggregator import MEANS, Aggregator
from torchfsim.runs.reporting.block_curves import BLOCKS
from torchfsim.runs.reporting.board import TOTALS, event_files
from torchfsim.runs.reporting.convergence import Convergence
from torchfsim.runs.reporting.statistics import interval
from torchfsim.runs.reporting.totals_board import write_totals
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.store import FORMAT_VERSION, Store
from torchfsim.solvers.checks import can_solve
from torchfsim.solvers.method import method_for
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup.preparation import fitted_on
from torchfsim.solvers.status import STATUS_NAMES, UNSERVED, Status

Summary = dict[str, Any]
SUMMARY = "summary.json"
log = logging.getLogger(__name__)
_SNR_DROPS, _SNR_GAINS = 1024, 2**21  # the most that are drawn for the median SNR


def _snr_drops(store: Store) -> Iterable[Channels]:
    """Draw the first drops of the run, a chunk at a time."""
    config = store.config
    rows = config.system.users * config.system.user_antennas + config.listeners
    room = max(_SNR_GAINS // (rows * (config.channel.waves + rows)), 1)
    count, size = min(default_drops(config), _SNR_DROPS, room), config.run.chunk or 1
    return (draw_channels(config, min(size, count - n), first=n) for n in range(0, count, size))


def _describe_problem(store: Store, given: Channels | None, sample: Channels | None) -> Summary:
    """Log and return the sizes and the median SNR. ``sample`` is a drop of a user's model."""
    system, surface, channels = store.config.system, store.config.surface, given or sample
    snr = median_snr_db(store.config, _snr_drops(store) if given is None else [given])
    has_surface = channels is None or channels.has_surface
    layers, atoms = (surface.layers, surface.atoms) if has_surface else (0, 0)
    stack = f"{layers} layer{'s' * (layers > 1)} × {atoms} atoms" if layers else "no surface"
    log.info(
        f"problem        K = {system.users} users, M = {system.antennas} antennas, {stack}, "
        f"median SNR {snr:.1f} dB"
    )
    sizes = {"users": system.users, "antennas": system.antennas, "layers": layers}
    return sizes | {"atoms": atoms, "median_snr_db": snr}


def describe(
    store: Store, given: Channels | None, sample: Channels | None, given_drops: int | None
) -> Summary:
    """Return the entries of the summary that need the run's input, and not its results.

    ``given_drops`` is the number of the user's drops, if the set-up is made from those.
    """
    description: Summary = {"problem": _describe_problem(store, given, sample)}
    if shared := store.config.solver.shared:
        drops = fitted_on(store.config, given_drops, store.setup_drops)
        description |= {"shared": shared, "shared_fitted_on": drops}
    return description


def stored_description(folder: Path) -> Summary:
    """Return what ``describe`` gave for the finished run in ``folder``."""
    summary = read_json(folder / SUMMARY)
    return {
        key: summary[key] for key in ("problem", "shared", "shared_fitted_on") if key in summary
    }


def _refinement_warnings(store: Store) -> list[str]:
    record = store.refinement
    unsettled = [each for each in record.quantiles if each.not_refined] if record else []
    if not (record and unsettled):
        return []
    share, count = unsettled[0].share, unsettled[0].not_refined
    message = (
        f"{count} of the poorest {100 * share:g} % of the drops in {record.by} were not solved "
        f"again, so a larger share than worst = {record.worst:g} may move that quantile further"
    )
    return [message]


def _status_message(config: Config, code: int) -> str:
    robust = code == Status.MISSED_TARGET and config.solver.csi != "robust"
    robust = robust and can_solve(config, {"solver.csi": "robust"})
    return Status(code).message + ", or leave a margin with solver.csi = robust" * robust


def _advice(config: Config, unconverged: int) -> list[str]:
    return list(method_for(config).advice(config)) if unconverged else []


def _pilots(config: Config, estimation_error: float) -> Summary:
    found = {"mean_estimation_error": estimation_error} if config.channel.pilot_patterns else {}
    return found | ({"data_share": config.data_share} if config.pilot_symbols else {})


def _block_gains(store: Store, convergence: Convergence) -> Summary:
    """Return what each block of ``ao`` or ``ao-refit`` gained, and on how many drops."""
    drops = convergence.block_gain_drops
    if not drops:
        return legacy.stored_block_gains(store.folder / SUMMARY)
    if not convergence.last:
        return {}
    means = zip(BLOCKS, (convergence.block_gains / drops).tolist(), strict=True)
    gains = {block: gain for block, gain in means if block in Request.of(store.config).blocks}
    return {"block_gains": gains, "block_gain_drops": drops}


def write_report(store: Store, totals: Aggregator, seconds: float, description: Summary) -> Summary:
    """Write and return the summary of a finished run. Means leave failed drops out."""
    config, statuses = store.config, totals.statuses
    versions = dict(sorted(totals.versions.items()))
    rate, value = interval(totals.rates), interval(totals.values)
    completed = rate.drops + sum(statuses[code] for code in UNSERVED)
    means = totals.sums / (rate.drops or np.nan)
    warnings = [
        f"{count} of {store.drops} drops: {STATUS_NAMES[code]}, {_status_message(config, code)}"
        for code, count in sorted(statuses.items())
        if code > Status.ITERATION_LIMIT and code != Status.OUTAGE
    ]
    if len(versions) > 1:
        parts = " and ".join(f"{count} by {name}" for name, count in versions.items())
        warnings.append(f"the means mix versions of torchfsim: of the drops, {parts}")
    summary = {
        "format_version": FORMAT_VERSION,
        "torchfsim": store.solved_by[-1],
        "solved_by": versions,
        "method": config.solver.method,
        "device": ", ".join(store.devices) or None,
        **description,
        **({"shard": store.shard} if store.shard else {}),
        **({"refined": asdict(store.refinement)} if store.refinement else {}),
        "drops": store.drops,
        "solved": rate.drops,
        "failed": store.drops - completed,
        "status": {STATUS_NAMES[code]: count for code, count in sorted(statuses.items())},
        "mean_sum_rate": rate.mean,
        "ci95": [rate.low, rate.high],
        "objective": config.solver.objective,
        "objective_unit": store.unit,
        "mean_objective": value.mean,
        "objective_ci95": [value.low, value.high],
        "search_gap": store.search and store.search.gap,
        "search_gain": store.search and store.search.gain,
        "search_drops": store.search and store.search.drops,
        "work": store.search.work if store.search else config.solver.work,
        "far_moves": store.search and store.search.far_moves,
        "outage_share": statuses[Status.OUTAGE] / max(completed, 1),
        "missed_target_share": statuses[Status.MISSED_TARGET] / max(completed, 1),
        **{f"mean_{name}": float(mean) for name, mean in zip(MEANS, means, strict=True)},
        "largest_layer_gain": totals.diagnostics.layer_gain,
        "rejected_steps": totals.diagnostics.rejected_steps,
        **_block_gains(store, totals.convergence),
        **_pilots(config, totals.estimation_error / (rate.drops or np.nan)),
        "seconds": seconds,
        "warnings": [
            *store.remarks,
            *_refinement_warnings(store),
            *warnings,
            *totals.diagnostics.warnings(store.search),
        ],
        "advice": _advice(config, statuses[Status.ITERATION_LIMIT]),
    }
    # A finished run that is only opened again keeps its totals.
    if not ((store.folder / SUMMARY).exists() and event_files(store.folder, TOTALS)):
        results = {"mean_sum_rate": rate.mean, "mean_objective": value.mean, "seconds": seconds}
        write_totals(store, totals, results | {"failed": store.drops - completed})
    write_text(store.folder / SUMMARY, to_json(summary))
    return summary
