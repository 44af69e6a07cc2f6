"""What the command line prints of a finished run or sweep."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfsim.cli.terminal import say, show_table
from torchfsim.config import Config
from torchfsim.errors import RunError, shell_path
from torchfsim.plugins.registry import needs_target, objective_name
from torchfsim.runs.reporting.timing import milliseconds, read_timing

if TYPE_CHECKING:
    from torchfsim.studies.sweeps.grid import Sweep

_BLOCKS = {"P": "positions", "B": "beamforming", "T": "phases"}


def show_summary(config: Config, summary: dict[str, Any]) -> None:
    from torchfsim.solvers.method import method_for

    folder = summary["folder"]
    if summary["failed"] == summary["drops"]:
        raise RunError(f"every drop failed; see {folder}/results.csv")

    def mean(value: float, limits: list[float], unit: str) -> str:
        digits = ".2f" if abs(value) >= 0.1 else ".3g"
        spread = f" (95 % interval {limits[0]:{digits}} to {limits[1]:{digits}})"
        return f"{value:{digits}} {unit}".strip() + (spread if summary["solved"] > 1 else "")

    name, unit = objective_name(summary["objective"]), summary["objective_unit"]
    if summary["objective"] != "sum-rate" and summary["solved"]:
        value = mean(summary["mean_objective"], summary["objective_ci95"], unit)
        say(f"{name.lower():<14} {value}")
    if needs_target(summary["objective"]) or config.system.min_rate:
        say(f"outage         {100 * summary['outage_share']:.1f} %, left out of the means")
    if missed := summary["missed_target_share"]:
        say(f"missed target  {100 * missed:.1f} % through the errors, left out too")
    surface = config.surface
    fixed = surface.mobility == "fixed"
    where = f"fixed on the {surface.layout} grid" if fixed else surface.mobility
    if summary["solved"]:
        say(f"mean sum rate  {mean(summary['mean_sum_rate'], summary['ci95'], 'bit/s/Hz')}")
    if gains := summary.get("block_gains"):
        parts = ", ".join(f"{_BLOCKS[block]} {gain:+.3g}" for block, gain in gains.items())
        drops = summary["block_gain_drops"]
        sample = f", on only {drops} of the drops" if drops < summary["solved"] else ""
        say(f"block gains    {parts} bit/s/Hz{sample}")
    if summary["search_gap"] is not None:
        gain = f"{summary['search_gain']:.2g} {unit.replace('dBm', 'dB')}".strip()
        say(
            f"search gap     {100 * summary['search_gap']:.1f} %: a far longer search added {gain} "
            f"on a sample of {summary['search_drops']} drop{'s' * (summary['search_drops'] > 1)}"
        )
    elif config.solver.work and method_for(config).measures_work:
        say("search gap     none: solver.work skips its measurement, and far moves with it")
    if summary["solved"]:
        _show_knowledge(config, summary)
    counts = ", ".join(f"{count} {name}" for name, count in summary["status"].items())
    say(f"drops          {summary['drops']} ({counts})")
    if shard := summary.get("shard"):
        say(f"shard          {shard[0]} of {shard[1]}; 'torchfsim merge' joins them all")
    for advice in summary["advice"]:
        say(f"               {advice}")
    layers = summary["problem"]["layers"]
    say(f"method         {config.solver.method}, {f'atoms {where}' if layers else 'no surface'}")
    if config.solver.shared:
        what = "layout" if config.solver.shared == "P" else "layout and phases"
        say(f"shared         {what}, fitted on {summary['shared_fitted_on']}")
    if fixed and config.run.channels is None:
        other = "compact" if surface.layout == "spread" else "spread"
        say(f"               the grid matters most: compare --surface.layout {other}")
    anywhere = f", {summary['mean_upper_bound']:.2f} on any" if layers and not fixed else ""
    if not surface.plain:
        say("upper bound    none is proven for dipoles")
    elif config.system.subcarriers > 1 or config.system.user_antennas > 1:
        say("upper bound    none is proven for receive antennas or subcarriers")
    elif summary["objective"] == "sum-rate":
        say(f"upper bound    {summary['mean_layout_bound']:.2f} on these layouts{anywhere}")
    if layers:
        say(f"layer gain     {summary['largest_layer_gain']:.2f} at most")
    timing = read_timing(Path(folder))
    if timing and timing.setup_seconds is not None:
        say(
            f"time           {milliseconds(timing.seconds_per_drop)} ms a drop, after "
            f"{timing.setup_seconds:.1f} s for the set-up, imports and compiling"
        )
    if summary["device"]:
        say(f"device         {summary['device']}")
    parent = Path(folder).parent
    logs = parent if parent.name == "runs" else folder  # so that it shows beside the other runs
    say(f"run folder     {folder} (tensorboard --logdir {shell_path(logs)} --host 127.0.0.1)")


def _show_knowledge(config: Config, summary: dict[str, Any]) -> None:
    channel, surface = config.channel, config.surface
    expected = f"{summary['mean_estimated_sum_rate']:.2f} bit/s/Hz"
    if channel.estimation_nmse:
        say(f"on the estimate  {expected}")
    elif config.pilot_symbols or surface.phase_error_deg or surface.position_error_m:
        say(
            f"expected       {expected}, with a {config.system.precoder_csi} precoder and no errors"
        )
    if error := summary.get("mean_estimation_error"):
        say(f"estimate       NMSE {10 * math.log10(error):.1f} dB ({channel.estimator})")
    if config.pilot_symbols:
        cost = f"rates are net of their {100 * (1 - config.data_share):.1f} %"
        cost = cost if channel.coherence_symbols else "set channel.coherence_symbols to count them"
        say(f"pilots         {config.pilot_symbols} symbols; {cost}")


def _with_interval(mean: float, high: float, sign: str = "") -> str:
    """Format "mean ± half-width" with two decimals, or more if the mean is small."""
    if math.isnan(mean):
        return "none"
    digits = ".2f" if abs(mean) >= 0.1 or not mean else ".2g"
    return f"{mean:{sign}{digits}}" + ("" if math.isnan(high) else f" ± {high - mean:{digits}}")


def show_figure_values(rows: list[dict[str, Any]]) -> None:
    """Print the rows of a figure's table, which begin with the axes."""
    cells = [[f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows]
    show_table(list(rows[0]), cells)
    say("The 95 % interval is from low to high.")


def show_run_or_sweep(outcome: Any, folder: Path) -> None:
    """Print what ``run`` or ``sweep`` has returned for that ``folder``."""
    from torchfsim.runs.storage.store import Store

    if isinstance(outcome, list):
        show_sweep(outcome, folder)
    else:
        show_summary(Store.open(folder).config, outcome)


def show_refinements(folder: Path) -> None:
    """Print how far refining has moved the low quantiles of a run, or of each point of a sweep."""
    from torchfsim.runs.storage.store import Store
    from torchfsim.studies.sweeps.sweep_folder import is_sweep, open_sweep, run_as_sweep

    sweep, _, points = open_sweep(folder) if is_sweep(folder) else run_as_sweep(folder)
    rows = []
    for point in points:
        record = Store.open(point.folder).refinement
        if record is None:
            continue
        search = [f"{record.improved} of {record.drops}", str(record.work)]
        for moved in record.quantiles:
            values = ["outage" if x is None else f"{x:.4g}" for x in (moved.before, moved.after)]
            further = "may move it further" if moved.not_refined else "cannot improve it"
            poorest = f"{100 * moved.share:g} % in {record.by}"
            rows.append([*point.labels.values(), *search, poorest, *values, further])
    say("")
    header = ["improved drops", "work", "poorest", "before", "after", "a larger share"]
    show_table([*sweep.axes, *header], rows)


def show_sweep(rows: list[dict[str, Any]], folder: Path) -> None:
    from torchfsim.studies.sweeps.shown import shown_in_table, shown_rows
    from torchfsim.studies.sweeps.sweep_folder import open_sweep, read_manifest, stored_sweep

    sweep = stored_sweep(folder)[0]
    _show_points(rows, sweep)
    if read_manifest(folder).get("shard"):
        say(f"wrote results.csv and summary.csv in {folder}; 'torchfsim merge' joins the shards")
    else:
        if sweep.shows_tail:
            say("")
            show_figure_values(shown_rows(sweep, shown_in_table(sweep, open_sweep(folder)[2])))
        say(f"wrote results.csv, summary.csv, table.tex, figure.pdf and figure.png in {folder}")
    counts = ("drops", "outages", "missed_targets")
    if lost := sum(not any(map(row.get, counts)) for row in rows):
        raise RunError(f"every drop failed at {lost} of {len(rows)} points")


def _show_points(rows: list[dict[str, Any]], sweep: "Sweep") -> None:
    from torchfsim.studies.sweeps.selection import mixed_reference_warning, reference_cases

    axes, reference = list(sweep.axes), reference_cases(sweep)
    others = "objective_mean" in rows[0]  # than the sum rate
    prefix = "objective_" if others else ""
    table = []
    for row in rows:
        names = ("mean", "high", "difference", "difference_high")
        mean, high, change, change_high = (row[prefix + name] for name in names)
        value, difference = _with_interval(mean, high), _with_interval(change, change_high, "+")
        if others:
            unit = row["objective_unit"]
            value += "" if math.isnan(mean) else f" {unit}".rstrip()
            difference += " dB" if unit == "dBm" and not math.isnan(change) else ""
        cells = {"objective" if others else "bit/s/Hz": value}
        cells["difference"] = "reference" if reference.items() <= row.items() else difference
        if others:
            cells["sum rate"] = _with_interval(row["mean"], row["high"])
        cells["failed"] = str(row["failed"])
        cells["outages"] = str(row.get("outages", 0))
        cells["missed targets"] = str(row.get("missed_targets", 0))
        cells["search gap"] = f"{100 * row['search_gap']:.1f} %" if row["search_gap"] >= 0 else ""
        table.append(cells)
    header = [n for n in table[0] if n == "failed" or any(c[n] not in ("", "0") for c in table)]
    lines = [
        [*(row[axis] for axis in axes), *(cells[name] for name in header)]
        for row, cells in zip(rows, table, strict=True)
    ]
    show_table([*axes, *header], lines)
    same = " and ".join(axis for axis in axes if axis not in reference)
    where = f" at the same {same}" if same else ""
    say(f"± gives the 95 % interval. Differences are paired, from the reference{where}.")
    if message := mixed_reference_warning(sweep):
        say(f"Note that {message}.")
