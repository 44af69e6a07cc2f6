"""What the command line prints of a finished run: a label and a value on each line.

``summary`` is the content of the run's summary.json. Its means are over the *solved* drops, which
are those that have not failed, are not in outage and have not missed a target. A drop is in
*outage* if the power budget cannot meet the users' targets. It *misses* a target if errors in the
channel estimate or the hardware, and not the power, leave a user short.
"""

import math
from pathlib import Path
from typing import Any

from torchfsim.cli.terminal import say
from torchfsim.config import Config
from torchfsim.errors import RunError, plural, shell_path
from torchfsim.plugins.registry import needs_target, objective_name
from torchfsim.runs.reporting.timing import milliseconds, read_timing

Summary = dict[str, Any]
_BLOCKS = {"P": "positions", "B": "beamforming", "T": "phases"}
_SMALL = 0.1  # below this, two decimals would hide a value's digits


def show_summary(config: Config, summary: Summary) -> None:
    """Print a run's results. Raise ``RunError`` if every drop has failed."""
    if summary["failed"] == summary["drops"]:
        raise RunError(f"every drop failed; see {summary['folder']}/results.csv")
    _show_means(config, summary)
    _show_block_gains(summary)
    _show_search_gap(config, summary)
    if summary["solved"]:
        _show_channel_knowledge(config, summary)
    _show_drops(summary)
    _show_method(config, summary)
    _show_bounds(config, summary)
    _show_time_and_folder(summary)


def _line(label: str, text: str) -> None:
    say(f"{label:<14} {text}")


def _mean_text(mean: float, interval: list[float], unit: str, drops: int) -> str:
    """Format a mean over some ``drops``, with its interval if there is more than one."""
    digits = ".2f" if abs(mean) >= _SMALL else ".3g"
    text = f"{mean:{digits}} {unit}".strip()
    if drops <= 1:
        return text
    low, high = interval
    return f"{text} (95 % interval {low:{digits}} to {high:{digits}})"


def _show_means(config: Config, summary: Summary) -> None:
    """Print the objective and the sum rate, and the shares of the drops that they leave out."""
    objective = summary["objective"]
    solved = summary["solved"]
    if objective != "sum-rate" and solved:
        unit = summary["objective_unit"]
        text = _mean_text(summary["mean_objective"], summary["objective_ci95"], unit, solved)
        _line(objective_name(objective).lower(), text)
    if needs_target(objective) or config.system.min_rate:
        _line("outage", f"{100 * summary['outage_share']:.1f} %, left out of the means")
    if missed := summary["missed_target_share"]:
        _line("missed target", f"{100 * missed:.1f} % through the errors, left out too")
    if solved:
        text = _mean_text(summary["mean_sum_rate"], summary["ci95"], "bit/s/Hz", solved)
        _line("mean sum rate", text)


def _show_block_gains(summary: Summary) -> None:
    """Print what the updates of each block of variables have added to the sum rate."""
    gains = summary.get("block_gains")
    if not gains:
        return
    parts = ", ".join(f"{_BLOCKS[block]} {gain:+.3g}" for block, gain in gains.items())
    drops = summary["block_gain_drops"]
    sample = f", on only {drops} of the drops" if drops < summary["solved"] else ""
    _line("block gains", f"{parts} bit/s/Hz{sample}")


def _show_search_gap(config: Config, summary: Summary) -> None:
    """Print the search gap: the share that a far longer search added, on a sample of drops."""
    from torchfsim.solvers.method import method_for

    gap = summary["search_gap"]
    if gap is not None:
        unit = summary["objective_unit"].replace("dBm", "dB")  # the gain is a difference
        gain = f"{summary['search_gain']:.2g} {unit}".strip()
        sample = plural(summary["search_drops"], "drop")
        text = f"{100 * gap:.1f} %: a far longer search added {gain} on a sample of {sample}"
        _line("search gap", text)
    elif config.solver.work and method_for(config).measures_work:
        _line("search gap", "none: solver.work skips its measurement, and far moves with it")


def _show_channel_knowledge(config: Config, summary: Summary) -> None:
    """Print the rate that the base station expected, its estimate's error, and the pilots' cost."""
    channel = config.channel
    has_hardware_errors = config.surface.phase_error_deg or config.surface.position_error_m
    expected = f"{summary['mean_estimated_sum_rate']:.2f} bit/s/Hz"
    if channel.estimation_nmse:
        say(f"on the estimate  {expected}")
    elif config.pilot_symbols or has_hardware_errors:
        _line("expected", f"{expected}, with a {config.system.precoder_csi} precoder and no errors")
    if nmse := summary.get("mean_estimation_error"):
        _line("estimate", f"NMSE {10 * math.log10(nmse):.1f} dB ({channel.estimator})")
    if config.pilot_symbols:
        if channel.coherence_symbols:
            cost = f"rates are net of their {100 * (1 - config.data_share):.1f} %"
        else:
            cost = "set channel.coherence_symbols to count them"
        _line("pilots", f"{config.pilot_symbols} symbols; {cost}")


def _show_drops(summary: Summary) -> None:
    counts = ", ".join(f"{count} {status}" for status, count in summary["status"].items())
    _line("drops", f"{summary['drops']} ({counts})")
    if shard := summary.get("shard"):
        number, total = shard
        _line("shard", f"{number} of {total}; 'torchfsim merge' joins them all")
    for advice in summary["advice"]:
        _line("", advice)


def _show_method(config: Config, summary: Summary) -> None:
    surface = config.surface
    is_fixed = surface.mobility == "fixed"
    if not summary["problem"]["layers"]:
        atoms = "no surface"
    elif is_fixed:
        atoms = f"atoms fixed on the {surface.layout} grid"
    else:
        atoms = f"atoms {surface.mobility}"
    _line("method", f"{config.solver.method}, {atoms}")
    if config.solver.shared:  # "P" if all drops share the positions, "PT" if the phases too
        shared = "layout" if config.solver.shared == "P" else "layout and phases"
        _line("shared", f"{shared}, fitted on {summary['shared_fitted_on']}")
    if is_fixed and config.run.channels is None:
        other = "compact" if surface.layout == "spread" else "spread"
        _line("", f"the grid matters most: compare --surface.layout {other}")


def _show_bounds(config: Config, summary: Summary) -> None:
    """Print the upper bounds on the sum rate, and the most that any layer amplifies."""
    has_surface = summary["problem"]["layers"] > 0
    if not config.surface.plain:  # the atoms are coupled dipoles
        _line("upper bound", "none is proven for dipoles")
    elif config.system.subcarriers > 1 or config.system.user_antennas > 1:
        _line("upper bound", "none is proven for receive antennas or subcarriers")
    elif summary["objective"] == "sum-rate":
        text = f"{summary['mean_layout_bound']:.2f} on these layouts"
        if has_surface and config.surface.mobility != "fixed":
            text += f", {summary['mean_upper_bound']:.2f} on any"
        _line("upper bound", text)
    if has_surface:
        _line("layer gain", f"{summary['largest_layer_gain']:.2f} at most")


def _show_time_and_folder(summary: Summary) -> None:
    folder = summary["folder"]
    timing = read_timing(Path(folder))
    if timing and timing.setup_seconds is not None:
        _line(
            "time",
            f"{milliseconds(timing.seconds_per_drop)} ms a drop, after "
            f"{timing.setup_seconds:.1f} s for the set-up, imports and compiling",
        )
    if summary["device"]:
        _line("device", summary["device"])
    parent = Path(folder).parent
    logs = parent if parent.name == "runs" else folder  # so that it shows beside the other runs
    _line("run folder", f"{folder} (tensorboard --logdir {shell_path(logs)} --host 127.0.0.1)")
