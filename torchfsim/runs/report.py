"""results.csv, summary.json and the closing TensorBoard values, streamed from the chunks."""

import collections
import csv
from typing import Any

import numpy as np

from torchfsim.config import Config
from torchfsim.files.disk import atomic, to_json, write_text
from torchfsim.model.statistics import interval
from torchfsim.runs.board import TOTALS, open_board
from torchfsim.runs.store import FORMAT_VERSION, Store
from torchfsim.runs.trace import tag_of
from torchfsim.solvers.ao.loop import refit_obstacle
from torchfsim.solvers.preparation import fitted_on
from torchfsim.solvers.problem import STATUS_NAMES, UNSERVED, Status
from torchfsim.solvers.result import (
    Result,
    effort_warning,
    farthest_move,
    passivity_warning,
    rejection_warning,
    travel_warning,
)

_MEANS = ("estimated_sum_rate", "layout_bound", "upper_bound")
_COLUMNS = ("iterations", *_MEANS, "layer_gain")
_HISTOGRAM_DROPS = 20_000


def _rows(span: range, result: Result, extra: list[str]) -> Any:
    return zip(
        span,
        result.sum_rate.tolist(),
        (STATUS_NAMES[code] for code in result.status.tolist()),
        *(getattr(result, name).tolist() for name in _COLUMNS),
        *result.user_rates.T.tolist(),
        *(getattr(result, name).tolist() for name in extra),
        strict=True,
    )


def _shared(store: Store) -> dict[str, str]:
    config = store.config
    if not config.solver.shared:
        return {}
    given = store.drops if config.run.channels else None
    return {"shared": config.solver.shared, "shared_fitted_on": fitted_on(config, given)}


def _advice(config: Config, unconverged: int) -> list[str]:
    if config.solver.method != "ao" or not unconverged or config.solver.iterations == 0:
        return []
    others = "joint" if refit_obstacle(config) else "ao-refit or joint"
    return [f"ao stalls at a high SNR; --solver.method {others} reaches more, sooner"]


def write_report(store: Store, seconds: float, problem: dict[str, Any]) -> dict[str, Any]:
    """Write a finished run's tables, and return its summary. Means leave failed drops out."""
    config, rates, sample = store.config, np.empty(store.drops), []
    values, extra = np.empty(store.drops), ["objective"] * (config.solver.objective != "sum-rate")
    statuses: collections.Counter[int] = collections.Counter()
    versions: collections.Counter[str] = collections.Counter()
    totals: dict[str, Any] = dict.fromkeys((*_MEANS, "history"), 0.0)
    layer_gain, rejected, rejecting = 0.0, 0, 0
    travel, carried = 0.0, store.holds("user_channel")
    with atomic(store.folder / "results.csv") as scratch, scratch.open("w", newline="") as stream:
        table = csv.writer(stream, lineterminator="\n")
        users = [f"user_rate_{user}" for user in range(config.system.users)]
        table.writerow(["drop", "sum_rate", "status", *_COLUMNS, *users, *extra])
        for span in store.spans():
            result = store.result(span)
            table.writerows(_rows(span, result, extra))
            rates[span.start : span.stop] = result.sum_rate.where(result.ok, np.nan).numpy()
            values[span.start : span.stop] = result.objective.numpy()
            versions[store.version_of(span)] += len(span)
            statuses.update(result.status.tolist())
            for name in totals:
                totals[name] = totals[name] + getattr(result, name)[result.ok].sum(0).numpy()
            layer_gain = max(layer_gain, float(result.layer_gain.max()))
            travel = max(travel, farthest_move(config, result)) if carried else 0.0
            counts = result.rejected_steps[result.ok]
            rejected, rejecting = rejected + int(counts.sum()), rejecting + int((counts > 0).sum())
            if span.start < _HISTOGRAM_DROPS:
                sample.append(result.user_rates[result.ok].numpy())

    rate, value = interval(rates), interval(values)
    judged = rate.drops + sum(statuses[code] for code in UNSERVED)
    means = {
        name: total / rate.drops if rate.drops else total * np.nan for name, total in totals.items()
    }
    warnings = [
        f"{count} of {store.drops} drops: {STATUS_NAMES[code]}, {Status(code).message}"
        for code, count in sorted(statuses.items())
        if code > Status.ITERATION_LIMIT and code != Status.OUTAGE
    ]
    if len(versions) > 1:
        parts = " and ".join(f"{count} by {name}" for name, count in versions.items())
        warnings.append(f"the means mix versions of torchfsim: of the drops, {parts}")
    doubts = (
        passivity_warning(layer_gain),
        rejection_warning(rejected, rejecting),
        travel_warning(travel),
        effort_warning(config, store.search),
    )
    summary = {
        "format_version": FORMAT_VERSION,
        "torchfsim": store.solved_by[-1],
        "solved_by": dict(versions),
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
        **{f"mean_{name}": float(means[name]) for name in _MEANS},
        "largest_layer_gain": layer_gain,
        "rejected_steps": rejected,
        "seconds": seconds,
        "warnings": warnings + [doubt for doubt in doubts if doubt],
        "advice": _advice(config, statuses[Status.ITERATION_LIMIT]),
    }
    with open_board(store.folder, TOTALS) as board:
        history = means["history"]
        for step in np.unique(np.linspace(0, len(history) - 1, 200).round().astype(int)):
            board.scalars({f"{tag_of(config)}/mean_of_all_chunks": history[step]}, step)
        user_rates = np.concatenate(sample)
        board.histogram("rates/user", user_rates.ravel())
        board.histogram("rates/sum", rates[np.isfinite(rates)])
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
