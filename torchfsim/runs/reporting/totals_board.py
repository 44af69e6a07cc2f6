"""What TensorBoard shows once a run has ended. All of it covers every drop that succeeded.

A *tag* names a chart, and those of the overview begin with a number, which orders the charts.
TensorBoard would show a single number as a dot, so it is written as a *level*, a horizontal line.
A *block* is the positions (P), the beamforming (B) or the phases (T), as ``ao`` updates them.
"""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from torchfsim.config import SETTINGS, TAGS, dotted
from torchfsim.files.containers.workspace import as_paths
from torchfsim.plugins.options import PREFIX
from torchfsim.runs.reporting.aggregator import MEANS, Aggregator
from torchfsim.runs.reporting.block_curves import BLOCKS, GAINS, curve_steps
from torchfsim.runs.reporting.board import BEFORE_THE_START, OVERVIEW, TOTALS, Board, open_board
from torchfsim.runs.reporting.convergence import Convergence
from torchfsim.runs.reporting.live import first_chunks_seconds
from torchfsim.runs.reporting.timing import read_timing
from torchfsim.runs.reporting.trace import curve_tag
from torchfsim.runs.reporting.worst_drops import write_worst_drops
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.request import Request

_PERCENTILES = (1, 10, 50, 90)
_NEEDED = "iterations_to_within_1_percent"


def write_totals(store: Store, totals: Aggregator, results: dict[str, float]) -> None:
    """Write the run's file of totals. ``results`` are further numbers for the HParams page."""
    convergence = totals.convergence
    with open_board(store.folder, TOTALS) as board:
        if convergence.drops:
            _write_curves(board, store, convergence)
            _write_iterations_needed(board, convergence)
            _write_block_gains(board, store, convergence)
            _write_final_rates(board, totals)
        write_worst_drops(board, store, totals)
        if timing := read_timing(store.folder):
            tag = f"{OVERVIEW}5_milliseconds_a_drop"
            _write_level(board, convergence, tag, 1e3 * timing.seconds_per_drop)
        board.hparams(_settings(store))
        board.scalars({f"result/{name}": value for name, value in results.items()}, step=0)


def _write_level(board: Board, convergence: Convergence, tag: str, level: float) -> None:
    """Write one number as a level line that is as long as the curves."""
    steps = np.unique([0, convergence.last])
    board.curve(tag, steps, np.full(len(steps), level))


def _write_curves(board: Board, store: Store, convergence: Convergence) -> None:
    """Write the objective's mean and quantiles. The HParams page opens on charts 1 to 5."""
    tag = curve_tag(store.config, store.unit)
    name = tag.removeprefix("objective_")
    steps = curve_steps(convergence.last)
    mean = convergence.mean_curve
    board.curve(f"{tag}/mean", steps, mean)
    _write_timed_curve(board, store.folder, f"{OVERVIEW}1_{name}", steps, mean)
    _write_level(board, convergence, f"{OVERVIEW}3_{name}_at_the_start", mean[0])
    poorest_tenth = 90 if tag != "sum_rate" and store.lower_is_better else 10
    quantiles = convergence.curves.quantiles([percent / 100 for percent in _PERCENTILES])
    for percent, values in zip(_PERCENTILES, quantiles, strict=True):
        board.curve(f"{tag}/quantile_{percent}", steps, values)
        if percent == poorest_tenth:
            board.curve(f"{OVERVIEW}2_{name}_quantile_{percent}", steps, values)


def _write_timed_curve(
    board: Board, folder: Path, tag: str, steps: np.ndarray, values: np.ndarray
) -> None:
    """Write a curve at the times of the first batch of drops, for TensorBoard's time axis."""
    seconds = first_chunks_seconds(folder, steps)
    if seconds is None:
        board.curve(tag, steps, values)
        return
    began = time.time() - seconds[-1]
    board.scalars({tag: math.nan}, BEFORE_THE_START, began)
    for step, value, offset in zip(steps.tolist(), values.tolist(), seconds, strict=True):
        board.scalars({tag: value}, step, began + offset)


def _write_iterations_needed(board: Board, convergence: Convergence) -> None:
    counts = convergence.needed  # [n] is the drops that need n iterations to come within 1 %
    iterations = np.arange(len(counts))
    shares = counts.cumsum() / convergence.drops
    mean = float(counts @ iterations) / convergence.drops
    _write_level(board, convergence, f"{OVERVIEW}4_{_NEEDED}", mean)
    steps = curve_steps(convergence.last)
    meaning = "The share of drops that stay within 1 % of their own last value from here on."
    board.curve(f"{OVERVIEW}6_share_of_drops_within_1_percent", steps, shares[steps], meaning)
    occurs = counts > 0
    levels = {"mean": mean, "most": iterations[occurs].max()}
    for percent in (50, 90):
        levels[f"quantile_{percent}"] = shares.searchsorted(percent / 100)
    for name, level in levels.items():
        _write_level(board, convergence, f"{_NEEDED}/{name}", level)
    board.histogram(f"{_NEEDED}/drops", iterations[occurs], counts[occurs])


def _write_block_gains(board: Board, store: Store, convergence: Convergence) -> None:
    """Write each block's mean gain: as a curve if every drop has one, or else as a level."""
    steps = curve_steps(convergence.last)
    used = Request.of(store.config).blocks
    for column, (block, name) in enumerate(BLOCKS.items()):
        overview = f"{OVERVIEW}7_gain_of_{name}"
        if block not in used:
            continue
        if convergence.block_curve_drops == convergence.drops:
            so_far = convergence.block_curves[:, GAINS][:, column] / convergence.drops
            board.curve(overview, steps, so_far)
            board.curve(f"block_gain_so_far/{block}", steps, so_far)
            board.curve(f"block_gain/{block}", steps[1:], np.diff(so_far) / np.diff(steps))
        elif convergence.block_gain_drops == convergence.drops:
            total = convergence.block_gains[column] / convergence.drops
            _write_level(board, convergence, overview, total)


def _write_final_rates(board: Board, totals: Aggregator) -> None:
    convergence = totals.convergence
    weakest = convergence.weakest_rate_sum / convergence.drops
    rates = totals.rates[np.isfinite(totals.rates)]
    bound = totals.sums[MEANS.index("layout_bound")] / len(rates)
    levels = {
        "final/min_user_rate": weakest,
        f"{OVERVIEW}8_final_rate_of_weakest_user": weakest,
        "final/layout_bound": bound,
    }
    for user, total in enumerate(convergence.user_rate_sums):
        levels[f"final/user_rate_{user}"] = total / convergence.drops
    for tag, level in levels.items():
        _write_level(board, convergence, tag, level)
    user_rates, weights = convergence.user_rates.weighted()
    board.histogram("rates/user", user_rates.ravel(), weights.repeat(user_rates.shape[1]))
    board.histogram("rates/sum", rates)


def _settings(store: Store) -> dict[str, Any]:
    """Return the settings for the HParams page. Every run has each of them, with one type."""
    config = store.config
    settings: dict[str, Any] = {}
    options = []
    for key, value in dotted(config.model_dump()).items():
        if key.startswith(PREFIX):  # Users' options differ by run, so one column lists them all.
            options.append(f"{key.removeprefix(PREFIX)} = {value}")
        elif key == "run.chunk" or TAGS[key].run == "reading":
            continue
        settings[key] = _of_one_type(key, value)
    settings["options"] = ", ".join(options) or "none"
    settings["run.drops"] = store.drops
    settings["run.refined"] = store.refinement is not None
    if "run.channels" in store.inputs:
        names = [path.name for path in as_paths(config.run.channels)]
        settings["run.channels"] = ", ".join(names) or "given"
    if "init" in store.arguments_in_memory:
        settings["solver.init"] = "given"
    return settings


def _of_one_type(key: str, value: Any) -> Any:
    """Return a setting's value, as text if it is a list or if another run may leave it unset."""
    if value is None:
        return "unset"
    may_be_unset = key in SETTINGS and SETTINGS[key].default is None
    return str(value) if may_be_unset or isinstance(value, tuple) else value
