"""What the command line prints of a finished run or sweep."""

from pathlib import Path
from typing import Any

from torchfsim.cli.terminal import say, show_table
from torchfsim.config import Config
from torchfsim.errors import RunError
from torchfsim.registry import described


def show_summary(config: Config, summary: dict[str, Any]) -> None:
    folder = summary["folder"]
    if summary["failed"] == summary["drops"]:
        raise RunError(f"every drop failed; see {folder}/results.csv")

    def mean(value: float, limits: list[float], unit: str) -> str:
        form = ".2f" if abs(value) >= 0.1 else ".3g"
        spread = f" (95 % interval {limits[0]:{form}} to {limits[1]:{form}})"
        return f"{value:{form}} {unit}".strip() + spread * (summary["solved"] > 1)

    name, unit = described(summary["objective"])
    if summary["objective"] != "sum-rate" and summary["solved"]:
        say(
            f"{name.lower():<14} {mean(summary['mean_objective'], summary['objective_ci95'], unit)}"
        )
    if summary["objective"] == "min-power":
        say(f"outage         {100 * summary['outage_share']:.1f} %, left out of the means")
    if missed := summary["missed_target_share"]:
        say(f"missed target  {100 * missed:.1f} % through the estimation error, left out too")
    surface = config.surface
    where = (
        f"fixed on the {surface.layout} grid" if surface.mobility == "fixed" else surface.mobility
    )
    if summary["solved"]:
        say(f"mean sum rate  {mean(summary['mean_sum_rate'], summary['ci95'], 'bit/s/Hz')}")
    if summary["search_gap"] is not None:
        gain = f"{summary['search_gain']:.2g} {unit.replace('dBm', 'dB')}".strip()
        say(
            f"search gap     {100 * summary['search_gap']:.1f} %: a far longer search added {gain} "
            f"on a sample of {summary['search_drops']} drops"
        )
    if config.channel.estimation_nmse and summary["solved"]:
        say(f"on the estimate  {summary['mean_estimated_sum_rate']:.2f} bit/s/Hz")
    counts = ", ".join(f"{count} {name}" for name, count in summary["status"].items())
    say(f"drops          {summary['drops']} ({counts})")
    for advice in summary["advice"]:
        say(f"               {advice}")
    layers = summary["problem"]["layers"]
    say(f"method         {config.solver.method}, {f'atoms {where}' if layers else 'no surface'}")
    if config.solver.shared:
        what = "layout" if config.solver.shared == "P" else "layout and phases"
        say(f"shared         {what}, fitted on {summary['shared_fitted_on']}")
    if surface.mobility == "fixed" and config.run.channels is None:
        other = "compact" if surface.layout == "spread" else "spread"
        say(f"               the grid matters most: compare --surface.layout {other}")
    anywhere = (
        f", {summary['mean_upper_bound']:.2f} on any"
        if surface.mobility != "fixed" and layers
        else ""
    )
    if not surface.plain:
        say("upper bound    none is proven for dipoles")
    elif summary["objective"] == "sum-rate":
        say(f"upper bound    {summary['mean_layout_bound']:.2f} on these layouts{anywhere}")
    if layers:
        say(f"layer gain     {summary['largest_layer_gain']:.2f} at most")
    if summary["device"]:
        say(f"device         {summary['device']}")
    parent = Path(folder).parent
    logs = parent if parent.name == "runs" else folder  # so that it shows beside the other runs
    say(f"run folder     {folder} (tensorboard --logdir {logs} --host 127.0.0.1)")


def show_sweep(rows: list[dict[str, Any]]) -> None:
    axes = list(rows[0])[: list(rows[0]).index("drops")]
    cells = [
        [
            *(row[axis] for axis in axes),
            f"{row['mean']:.2f}",
            f"{row['low']:.2f} to {row['high']:.2f}",
            str(row["failed"]),
        ]
        for row in rows
    ]
    header = [*axes, "bit/s/Hz", "95 % interval", "failed"]
    if "objective_mean" in rows[0]:
        header += ["objective", "outages", "missed targets"]
        for line, row in zip(cells, rows, strict=True):
            line += [f"{row['objective_mean']:.4g} {row['objective_unit']}", str(row["outages"])]
            line.append(str(row["missed_targets"]))
    if any(row["search_gap"] >= 0 for row in rows):
        header.append("search gap")
        for line, row in zip(cells, rows, strict=True):
            line.append(f"{100 * row['search_gap']:.1f} %" if row["search_gap"] >= 0 else "")
    show_table(header, cells)
