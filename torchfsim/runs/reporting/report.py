"""summary.json and the closing TensorBoard values."""

from typing import Any

import numpy as np

from torchfsim.config import Config
from torchfsim.files.disk import to_json, write_text
from torchfsim.runs.reporting.aggregator import MEANS, Aggregator
from torchfsim.runs.reporting.board import TOTALS, open_board
from torchfsim.runs.reporting.statistics import interval
from torchfsim.runs.reporting.trace import tag_of
from torchfsim.runs.storage.store import FORMAT_VERSION, Store
from torchfsim.solvers.ao.loop import refit_obstacle
from torchfsim.solvers.preparation import fitted_on
from torchfsim.solvers.problem import STATUS_NAMES, UNSERVED, Status
from torchfsim.solvers.result import (
    effort_warning,
    near_field_warning,
    passivity_warning,
    rejection_warning,
    travel_warning,
)
from torchfsim.support import can_solve


def _shared(store: Store) -> dict[str, str]:
    config = store.config
    if not config.solver.shared:
        return {}
    given = store.drops if config.run.channels else None
    return {"shared": config.solver.shared, "shared_fitted_on": fitted_on(config, given)}


def _status_message(config: Config, code: int) -> str:
    robust = code == Status.MISSED_TARGET and config.solver.csi != "robust"
    robust = robust and can_solve(config, {"solver.csi": "robust"})
    return Status(code).message + ", or leave a margin with solver.csi = robust" * robust


def _advice(config: Config, unconverged: int) -> list[str]:
    if config.solver.method != "ao" or not unconverged or config.solver.iterations == 0:
        return []
    others = "joint" if refit_obstacle(config) else "ao-refit or joint"
    return [f"ao stalls at a high SNR; --solver.method {others} reaches more, sooner"]


def write_report(
    store: Store, totals: Aggregator, seconds: float, problem: dict[str, Any]
) -> dict[str, Any]:
    """Write and return the summary of a finished ``totals``. Means leave failed drops out."""
    config, statuses, versions = (
        store.config,
        totals.statuses,
        dict(sorted(totals.versions.items())),
    )
    rate, value = interval(totals.rates), interval(totals.values)
    judged = rate.drops + sum(statuses[code] for code in UNSERVED)
    means, history = (total / (rate.drops or np.nan) for total in (totals.sums, totals.history))
    warnings = [
        f"{count} of {store.drops} drops: {STATUS_NAMES[code]}, {_status_message(config, code)}"
        for code, count in sorted(statuses.items())
        if code > Status.ITERATION_LIMIT and code != Status.OUTAGE
    ]
    if len(versions) > 1:
        parts = " and ".join(f"{count} by {name}" for name, count in versions.items())
        warnings.append(f"the means mix versions of torchfsim: of the drops, {parts}")
    doubts = (
        passivity_warning(totals.layer_gain),
        rejection_warning(totals.rejected_steps, totals.rejecting_drops),
        travel_warning(totals.travel),
        effort_warning(config, store.search),
        near_field_warning(config, totals.extent),
    )
    summary = {
        "format_version": FORMAT_VERSION,
        "torchfsim": store.solved_by[-1],
        "solved_by": versions,
        "method": config.solver.method,
        "device": ", ".join(store.devices) or None,
        "problem": problem,
        **_shared(store),
        "drops": store.drops,
        "solved": rate.drops,
        "failed": store.drops - judged,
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
        "work": store.search and store.search.work,
        "outage_share": statuses[Status.OUTAGE] / max(judged, 1),
        "missed_target_share": statuses[Status.MISSED_TARGET] / max(judged, 1),
        **{f"mean_{name}": float(mean) for name, mean in zip(MEANS, means, strict=True)},
        "largest_layer_gain": totals.layer_gain,
        "rejected_steps": totals.rejected_steps,
        "seconds": seconds,
        "warnings": warnings + [doubt for doubt in doubts if doubt],
        "advice": _advice(config, statuses[Status.ITERATION_LIMIT]),
    }
    with open_board(store.folder, TOTALS) as board:
        for step in np.unique(np.linspace(0, len(history) - 1, 200).round().astype(int)):
            board.scalars({f"{tag_of(config)}/mean_of_all_chunks": float(history[step])}, step)
        board.histogram("rates/user", np.concatenate(totals.user_rates).ravel())
        board.histogram("rates/sum", totals.rates[np.isfinite(totals.rates)])
        board.hparams(
            config,
            {
                "result/mean_sum_rate": rate.mean,
                "result/mean_objective": value.mean,
                "result/seconds": seconds,
                "result/failed": store.drops - judged,
            },
        )
    write_text(store.folder / "summary.json", to_json(summary))
    return summary
