"""A run's description of its problem, its summary.json, and its closing TensorBoard values.

A ``Store`` is the run's folder and settings, and ``totals`` has the sums over its drops. A drop is
*solved* if it succeeded, *unserved* if its design is valid but leaves a user short of a target, and
otherwise *failed*. Means cover only the solved drops.
"""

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
from torchfsim.runs.storage.refinement import Refinement
from torchfsim.runs.storage.store import FORMAT_VERSION, Store
from torchfsim.solvers.checks import can_solve
from torchfsim.solvers.method import method_for
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup.preparation import fitted_on
from torchfsim.solvers.status import STATUS_NAMES, UNSERVED, Status

Summary = dict[str, Any]
SUMMARY = "summary.json"
log = logging.getLogger(__name__)
# The most drops, and the most complex gains in all, that are drawn for the median SNR
_SNR_DROPS = 1024
_SNR_GAINS = 2**21
_DESCRIPTION_KEYS = ("problem", "shared", "shared_fitted_on")


def _snr_drops(store: Store) -> Iterable[Channels]:
    """Draw the first drops of the run, a chunk at a time."""
    config = store.config
    receivers = config.system.users * config.system.user_antennas + config.listeners
    gains_per_drop = receivers * (config.channel.waves + receivers)
    drops_that_fit = max(_SNR_GAINS // gains_per_drop, 1)
    count = min(default_drops(config), _SNR_DROPS, drops_that_fit)
    size = config.run.chunk or 1
    for first in range(0, count, size):
        yield draw_channels(config, min(size, count - first), first=first)


def _describe_problem(store: Store, given: Channels | None, sample: Channels | None) -> Summary:
    """Log and return the sizes and the median SNR.

    ``given`` are the user's channels, and ``sample`` is a drop of a user's model. Without either,
    the drops come from the built-in model.
    """
    system = store.config.system
    snr_db = median_snr_db(store.config, _snr_drops(store) if given is None else [given])
    channels = given or sample
    if channels is None or channels.has_surface:
        layers = store.config.surface.layers
        atoms = store.config.surface.atoms
        noun = "layers" if layers > 1 else "layer"
        stack = f"{layers} {noun} × {atoms} atoms"
    else:
        layers = atoms = 0
        stack = "no surface"
    log.info(
        f"problem        K = {system.users} users, M = {system.antennas} antennas, {stack}, "
        f"median SNR {snr_db:.1f} dB"
    )
    return {
        "users": system.users,
        "antennas": system.antennas,
        "layers": layers,
        "atoms": atoms,
        "median_snr_db": snr_db,
    }


def describe(
    store: Store, given: Channels | None, sample: Channels | None, given_drops: int | None
) -> Summary:
    """Return the entries of the summary that need the run's input, and not its results.

    ``given_drops`` is the number of the user's drops, if a design for all drops is fitted on them.
    """
    description: Summary = {"problem": _describe_problem(store, given, sample)}
    if shared := store.config.solver.shared:
        drops = fitted_on(store.config, given_drops, store.setup_drops)
        description |= {"shared": shared, "shared_fitted_on": drops}
    return description


def stored_description(folder: Path) -> Summary:
    """Return what ``describe`` gave for the finished run in ``folder``."""
    summary = read_json(folder / SUMMARY)
    return {key: summary[key] for key in _DESCRIPTION_KEYS if key in summary}


def write_report(store: Store, totals: Aggregator, seconds: float, description: Summary) -> Summary:
    """Write and return the summary of a finished run."""
    config = store.config
    summary: Summary = {
        "format_version": FORMAT_VERSION,
        "torchfsim": store.solved_by[-1],
        "solved_by": dict(sorted(totals.versions.items())),
        "method": config.solver.method,
        "device": ", ".join(store.devices) or None,
        **description,
    }
    if store.shard:
        summary["shard"] = store.shard
    if store.refinement:
        summary["refined"] = asdict(store.refinement)
    summary |= _results(store, totals)
    summary["seconds"] = seconds
    summary["warnings"] = _warnings(store, totals)
    has_unconverged = totals.statuses[Status.ITERATION_LIMIT] > 0
    summary["advice"] = list(method_for(config).advice(config)) if has_unconverged else []

    # A finished run that is only opened again keeps its totals.
    is_reopened = (store.folder / SUMMARY).exists() and event_files(store.folder, TOTALS)
    if not is_reopened:
        shown = ("mean_sum_rate", "mean_objective", "seconds", "failed")
        write_totals(store, totals, {key: summary[key] for key in shown})
    write_text(store.folder / SUMMARY, to_json(summary))
    return summary


def _results(store: Store, totals: Aggregator) -> Summary:
    """Return the summary's counts and means."""
    statuses = totals.statuses
    rate = interval(totals.rates)
    objective = interval(totals.values)
    solved = rate.drops
    not_failed = solved + sum(statuses[code] for code in UNSERVED)
    means = totals.sums / (solved or np.nan)
    return {
        "drops": store.drops,
        "solved": solved,
        "failed": store.drops - not_failed,
        "status": {STATUS_NAMES[code]: count for code, count in sorted(statuses.items())},
        "mean_sum_rate": rate.mean,
        "ci95": [rate.low, rate.high],
        "objective": store.config.solver.objective,
        "objective_unit": store.unit,
        "mean_objective": objective.mean,
        "objective_ci95": [objective.low, objective.high],
        **_search(store),
        "outage_share": statuses[Status.OUTAGE] / max(not_failed, 1),
        "missed_target_share": statuses[Status.MISSED_TARGET] / max(not_failed, 1),
        **{f"mean_{name}": float(mean) for name, mean in zip(MEANS, means, strict=True)},
        "largest_layer_gain": totals.diagnostics.layer_gain,
        "rejected_steps": totals.diagnostics.rejected_steps,
        **_block_gains(store, totals.convergence),
        **_pilots(store.config, totals.estimation_error / (solved or np.nan)),
    }


def _search(store: Store) -> Summary:
    """Return what was measured about the search of ``joint``, with None for what was not.

    The work is the number that scales the search. The gain is what a far longer search added on a
    sample of drops, and the gap is that gain as a share. Far moves try distant places for atoms.
    """
    search = store.measured_search
    return {
        "search_gap": search.gap if search else None,
        "search_gain": search.gain if search else None,
        "search_drops": search.drops if search else None,
        "work": search.work if search else store.config.solver.work,
        "far_moves": search.far_moves if search else None,
    }


def _block_gains(store: Store, convergence: Convergence) -> Summary:
    """Return the mean sum rate that positions (P), beamforming (B) and phases (T) each added."""
    drops = convergence.block_gain_drops
    if not drops:
        return legacy.stored_block_gains(store.folder / SUMMARY)
    if not convergence.last:  # there was no iteration
        return {}
    used = Request.of(store.config).blocks
    means = (convergence.block_gains / drops).tolist()
    gains = {block: mean for block, mean in zip(BLOCKS, means, strict=True) if block in used}
    return {"block_gains": gains, "block_gain_drops": drops}


def _pilots(config: Config, mean_estimation_error: float) -> Summary:
    entries = {}
    if config.channel.pilot_patterns:
        entries["mean_estimation_error"] = mean_estimation_error
    if config.pilot_symbols:
        entries["data_share"] = config.data_share
    return entries


def _warnings(store: Store, totals: Aggregator) -> list[str]:
    messages = list(store.remarks)
    if store.refinement:
        messages += _refinement_warnings(store.refinement)
    for code, count in sorted(totals.statuses.items()):
        # Higher codes are not successes. An outage is a finding, and needs no warning.
        if code > Status.ITERATION_LIMIT and code != Status.OUTAGE:
            explanation = _status_message(store.config, code)
            messages.append(f"{count} of {store.drops} drops: {STATUS_NAMES[code]}, {explanation}")
    if len(totals.versions) > 1:
        versions = sorted(totals.versions.items())
        parts = " and ".join(f"{count} by {name}" for name, count in versions)
        messages.append(f"the means mix versions of torchfsim: of the drops, {parts}")
    return messages + totals.diagnostics.warnings(store.measured_search)


def _refinement_warnings(refinement: Refinement) -> list[str]:
    """Warn of the lowest quantile that still has drops below it which were not solved again."""
    for quantile in refinement.quantiles:
        if quantile.not_refined:
            return [
                f"{quantile.not_refined} of the poorest {100 * quantile.share:g} % of the drops in "
                f"{refinement.by} were not solved again, so a larger share than "
                f"worst = {refinement.worst:g} may move that quantile further"
            ]
    return []


def _status_message(config: Config, code: int) -> str:
    message = Status(code).message
    lacks_margin = code == Status.MISSED_TARGET and config.solver.csi != "robust"
    if lacks_margin and can_solve(config, {"solver.csi": "robust"}):
        message += ", or leave a margin with solver.csi = robust"
    return message
