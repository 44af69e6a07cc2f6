"""The subcommands and their flags. Each imports what it needs, so that errors and help are fast."""

import contextlib
import importlib
from argparse import BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchfsim import __version__
from torchfsim.cli.arguments import Parser, split_settings
from torchfsim.cli.summaries import (
    show_figure_values,
    show_refinements,
    show_run_or_sweep,
    show_summary,
    show_sweep,
)
from torchfsim.cli.terminal import print_log, progress_bar, say, show_table
from torchfsim.config import SETTINGS
from torchfsim.errors import InputError, RunError, suggestion
from torchfsim.files.disk import to_json
from torchfsim.files.formats.config_files import load_config
from torchfsim.plugins.options import registered_options
from torchfsim.plugins.registry import allow_unregistered, load_installed
from torchfsim.runs.execution.allocator import collect_rarely, reuse_freed_memory

Overrides = dict[str, Any]
_DOTTED = (
    "Any setting is a flag too, and wins over the file: --system.power_dbm 20.\n"
    "'torchfsim settings' lists them."
)


def solve(arguments: Namespace, overrides: Overrides) -> None:
    """optimise a batch of drops into a run folder; the same command resumes"""
    config = load_config(arguments.config, overrides)
    from torchfsim.runs.runner import run

    with print_log("torchfsim"), _run_options(arguments) as options:
        summary = run(config, arguments.out, shard=arguments.shard, **options)
    show_summary(config, summary)


def inspect(arguments: Namespace, overrides: Overrides) -> None:
    """list the variables of channel files, and write the settings that load them"""
    from torchfsim.cli.inspecting import inspect

    inspect(arguments.files, overrides, arguments.out)


def export(arguments: Namespace, _: Overrides) -> None:
    """write a run's channels, designs and scenario to one .npz or .mat file"""
    from torchfsim.runs.storage.export import export

    export(arguments.run, arguments.file)
    say(f"wrote {arguments.file}")


def evaluate(arguments: Namespace, overrides: Overrides) -> None:
    """score a stored or foreign design, and list the constraints that it breaks"""
    with allow_unregistered():  # scoring needs neither the method's code nor the objective's
        config = load_config(arguments.config, overrides)
    from torchfsim.runs.evaluation import evaluate
    from torchfsim.runs.reporting.statistics import interval

    with contextlib.nullcontext() if arguments.json else print_log("torchfsim.files"):
        found = evaluate(config, arguments.file)
    rate, drops = interval(found.sum_rate.numpy()), len(found.sum_rate)
    if arguments.json:
        rates = {"sum_rate": found.sum_rate.tolist(), "user_rates": found.user_rates.tolist()}
        totals = {"mean_sum_rate": rate.mean, "failed": drops - rate.drops}
        say(to_json({**totals, "violations": found.violations, **rates}).rstrip())
        return
    say(f"mean sum rate  {rate.mean:.6f} bit/s/Hz over {rate.drops} of {drops} drops")
    for name, broken in found.violations.items():
        say(f"broken: {name}, in {len(broken)} of {drops} drops (first: drop {broken[0]})")
    if not found.violations:
        say("no constraint is broken")


def plot(arguments: Namespace, _: Overrides) -> None:
    """draw a sweep's means or CDFs, or a run's convergence, CDF, layouts and beams"""
    from torchfsim.studies.plots.plotting import write_plots
    from torchfsim.studies.sweeps.content import CONTENT

    content = {name: getattr(arguments, name) for name in ("drop", *CONTENT)}
    options = Parser.figure_options(arguments)
    paths, rows = write_plots(arguments.folder, arguments.out, content, options)
    if rows:
        show_figure_values(rows)
    say(f"wrote {', '.join(path.name for path in paths)} in {paths[0].parent}")


def sweep(arguments: Namespace, overrides: Overrides) -> None:
    """solve a grid of settings on the same drops; the same command resumes"""
    from torchfsim.runs.storage.shards import Shard
    from torchfsim.studies.sweeps.sweep import sweep
    from torchfsim.studies.sweeps.sweep_folder import MANIFEST

    with print_log("torchfsim.files"), _run_options(arguments) as options:
        rows = sweep(arguments.sweep, arguments.out, overrides, shard=arguments.shard, **options)
    folder = arguments.out.expanduser()
    if shard := Shard.checked(arguments.shard):
        folder = shard.folder_in(folder, MANIFEST)
    show_sweep(rows, folder)


def merge(arguments: Namespace, _: Overrides) -> None:
    """make one ordinary run or sweep from its shards"""
    from torchfsim.studies.merging import merge

    with progress_bar("drops") as progress:
        merged = merge(arguments.folders, arguments.out, progress=progress)
    show_run_or_sweep(merged, arguments.out.expanduser())


def refine(arguments: Namespace, overrides: Overrides) -> None:
    """copy a run or sweep of joint, and solve its poorest drops again with far more work"""
    from torchfsim.studies.refining import refine

    asked = {"worst": arguments.worst, "by": arguments.by, "device": overrides.get("run.device")}
    with _run_options(arguments) as options:
        refined = refine(arguments.folder, arguments.out, **asked, **options)
    show_run_or_sweep(refined, arguments.out.expanduser())
    show_refinements(arguments.out.expanduser())


def reproduce(arguments: Namespace, overrides: Overrides) -> None:
    """make the paper's figures and a verdict on each claim; the same command resumes"""
    from torchfsim.studies.paper.reproduce import reproduce, verdict_rows

    with _run_options(arguments) as options:
        found = reproduce(arguments.out, arguments.quick, overrides, **options)
    show_table(["fig.", "claim", *found], [[*row[:2], *row[2::2]] for row in verdict_rows(found)])
    say(f"wrote claims.md, claims.csv, gain.csv and a folder for each figure in {arguments.out}")


def bench(arguments: Namespace, overrides: Overrides) -> None:
    """measure this device against plain PyTorch and against Clarabel (a few minutes)"""
    config = load_config(None, {"solver.method": "joint"} | overrides)
    from torchfsim.studies.bench import ROWS, Bench

    with Bench(config) as measurements, progress_bar("measurements") as progress:
        say(str(measurements))
        rows = []
        for row in measurements.rows():
            speedup = "" if row.speedup is None else f"{row.speedup:.4g}×"
            rows.append([row.name, f"{1e3 * row.seconds:.2f}", speedup, row.result])
            progress(len(rows), ROWS)
    show_table(["", "ms each", "speed-up", "result"], rows)


def doctor(arguments: Namespace, overrides: Overrides) -> None:
    """check this installation and its device, in under a minute"""
    from torchfsim.studies.doctor import examine
    from torchfsim.studies.gpu_report.report import write_report

    config = load_config(None, overrides)
    report = arguments.report and arguments.report.expanduser()
    failed = 0
    for finding in write_report(config, report) if report else examine(config):
        say(str(finding))
        failed += finding.failed
    if report:
        say(f"wrote {report}; please send it in, whether or not a check failed")
    if failed:
        raise RunError(f"{failed} check{'s' * (failed > 1)} failed")
    say("All checks passed.")


def train(words: list[str]) -> int:
    """train a network for --solver.init; the same command resumes"""
    return importlib.import_module("torchfsim.train.__main__").command(words)


def settings(arguments: Namespace, _: Overrides) -> None:
    """list every setting with its default"""
    defaults = {key: "" if f.default is None else str(f.default) for key, f in SETTINGS.items()}
    rows = [[key, default, SETTINGS[key].description or ""] for key, default in defaults.items()]
    load_installed()
    rows += [[key, str(option.default), option.description] for key, option in registered_options()]
    show_table(["setting", "default", "meaning"], rows)


@contextlib.contextmanager
def _run_options(arguments: Namespace) -> Iterator[dict[str, Any]]:
    with progress_bar("drops") as progress:
        yield {"workers": arguments.workers, "scheduler": arguments.scheduler, "progress": progress}


_FUNCTIONS = [solve, inspect, export, evaluate, plot, sweep, merge, refine]
_FUNCTIONS += [reproduce, bench, doctor, settings]
COMMANDS: dict[str, Callable[[Namespace, Overrides], None]] = {f.__name__: f for f in _FUNCTIONS}
_WITHOUT_SETTINGS = ("export", "plot", "merge", "refine", "settings")


def _parser(name: str) -> Parser:
    epilog = None if name in _WITHOUT_SETTINGS else _DOTTED
    parser = Parser(prog=f"torchfsim {name}", description=COMMANDS[name].__doc__, epilog=epilog)
    add = parser.add_argument
    if name == "solve":
        add("config", nargs="?", metavar="CONFIG.toml")
        default = "default: a folder in runs/ named after the settings"
        add("--out", type=Path, metavar="DIR", help=default)
        parser.add_shortcuts()
    elif name == "inspect":
        add("files", nargs="+", metavar="FILE")
        add("--out", type=Path, metavar="CONFIG.toml", help="save the settings")
        parser.add_shortcuts("formula", "listener_formula", "map", "drop_axis")
    elif name == "export":
        add("run", metavar="DIR", help="a run folder")
        add("file", metavar="FILE.npz|FILE.mat")
    elif name == "evaluate":
        add("config", metavar="CONFIG.toml")
        add("file", metavar="FILE", help="a .npz or .mat file with phases and precoder")
        add("--json", action="store_true", help="print every drop's rates as JSON")
        parser.add_shortcuts("seed", "channels", "formula", "listener_formula", "map", "drop_axis")
        parser.add_shortcuts("chunk", "device")
    elif name == "plot":
        add("folder", type=Path, metavar="DIR", help="a sweep or a run folder")
        formats = "a .pdf, .png, .svg or .eps, or .tex or .csv for the table; default: in DIR"
        add("--out", type=Path, metavar="FILE", help=formats)
        add("--x", metavar="AXIS", help="for a sweep: the axis to plot along, iteration or seconds")
        some = "outage, min_user_rate, user_rate, power_dbm, estimation_error_db, seconds_per_drop"
        add("--y", metavar="COLUMN", help=f"what to plot, such as {some}")
        kinds = "mean or cdf, and for a run also convergence, layout or beams"
        add("--kind", help=kinds)
        add("--at", metavar="VALUE", help="for a sweep's CDFs: the only value of x to draw")
        add("--quantile", metavar="SHARE", help="show this quantile of y, such as 0.01")
        add("--below", metavar="VALUE", help="show the share of drops whose y is under this")
        paired = "for a sweep: show each point's paired difference from its reference"
        add("--difference", action=BooleanOptionalAction, help=paired)
        add("--reference", metavar="LABEL", help="the case that differences are taken from")
        add("--hide", nargs="+", action="extend", metavar="LABEL", help="cases to leave out")
        add("--drop", type=int, help="for a run: the drop of layout and beams")
        parser.add_figure_options()
    elif name == "sweep":
        add("sweep", metavar="SWEEP.toml")
        parser.add_shortcuts()
    elif name == "merge":
        add("folders", nargs="+", metavar="DIR", help="the folder of the shards, or each shard")
    elif name == "refine":
        add("folder", metavar="DIR", help="a finished run or sweep")
        share = "the share of the drops to solve again; default: %(default)s"
        add("--worst", type=float, default=0.05, metavar="SHARE", help=share)
        ranked = "what they are poorest in, such as objective; default: %(default)s"
        add("--by", default="min_user_rate", metavar="COLUMN", help=ranked)
        parser.add_shortcuts("device")
    elif name == "reproduce":
        add("--quick", action="store_true", help="fewer points, drops and iterations")
        parser.add_shortcuts("drops", "seed", "chunk", "device")
    elif name == "doctor":
        whole = "check, time and profile a GPU for up to 8 minutes, and write the results there"
        add("--report", type=Path, metavar="FILE", help=whole)
        parser.add_shortcuts("device")
    elif name == "bench":
        parser.add_shortcuts("drops", "seed", "channels", "device")
    if name in ("solve", "sweep"):
        add("--shard", metavar="I/N", help="solve only part I of N of the drops, counted from 1")
    if name in ("sweep", "merge", "refine", "reproduce"):
        add("--out", type=Path, metavar="DIR", required=True)
    if name in ("solve", "sweep", "refine", "reproduce"):
        add("--workers", type=int, metavar="N", help="start N Dask workers on 127.0.0.1")
        add("--scheduler", metavar="ADDRESS", help="join a Dask cluster on a trusted network")
    return parser


def dispatch(words: list[str]) -> int:
    name = words[0] if words else "--help"
    if name in ("-h", "--help"):
        say("usage: torchfsim COMMAND [--help] ...\n")
        listed = {**COMMANDS, "train": train}
        say("\n".join(f"  {key:<10} {command.__doc__}" for key, command in listed.items()))
        return 0
    if name == "--version":
        say(f"torchfsim {__version__}")
        return 0
    if name == "train":
        return train(words[1:])
    if name not in COMMANDS:
        hint = suggestion(name, [*COMMANDS, "train"]) or "; see torchfsim --help"
        raise InputError(f"unknown command '{name}'{hint}")
    rest, overrides = (words[1:], {}) if name in _WITHOUT_SETTINGS else split_settings(words[1:])
    arguments = _parser(name).parse_args(rest)
    reuse_freed_memory()
    collect_rarely()
    COMMANDS[name](arguments, Parser.shortcuts(arguments) | overrides)
    return 0
