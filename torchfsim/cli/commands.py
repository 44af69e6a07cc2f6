"""The subcommands. Each one's docstring is its line in the help, and ``flags.py`` has its flags.

A command gets the parsed ``arguments``, and as ``overrides`` the settings that were given as flags.
It imports what it needs only when it runs, so that errors and help are fast.

A *run* is a folder of solved drops (draws of the channels), and a *sweep* has a run for each point
of a grid of settings. A *shard* is one of the equal parts of their drops, solved apart.
"""

import contextlib
import importlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from torchfsim import __version__
from torchfsim.cli.arguments import Parser, split_settings
from torchfsim.cli.flags import FLAGS
from torchfsim.cli.run_summary import show_summary
from torchfsim.cli.summaries import (
    show_figure_values,
    show_refinements,
    show_run_or_sweep,
    show_sweep,
)
from torchfsim.cli.terminal import print_log, progress_bar, say, show_table
from torchfsim.config import SETTINGS
from torchfsim.errors import InputError, RunError, plural, suggestion
from torchfsim.files.disk import to_json
from torchfsim.files.formats.config_files import load_config
from torchfsim.plugins.options import registered_options
from torchfsim.plugins.registry import allow_unregistered, load_installed
from torchfsim.runs.execution.allocator import collect_rarely, reuse_freed_memory

Overrides = dict[str, Any]
_HELP_ON_SETTINGS = (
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
        evaluation = evaluate(config, arguments.file)
    rate = interval(evaluation.sum_rate.numpy())
    drops = len(evaluation.sum_rate)
    if arguments.json:
        report = {
            "mean_sum_rate": rate.mean,
            "failed": drops - rate.drops,
            "violations": evaluation.violations,
            "sum_rate": evaluation.sum_rate.tolist(),
            "user_rates": evaluation.user_rates.tolist(),
        }
        say(to_json(report).rstrip())
        return
    say(f"mean sum rate  {rate.mean:.6f} bit/s/Hz over {rate.drops} of {drops} drops")
    for name, broken in evaluation.violations.items():
        say(f"broken: {name}, in {len(broken)} of {drops} drops (first: drop {broken[0]})")
    if not evaluation.violations:
        say("no constraint is broken")


def plot(arguments: Namespace, _: Overrides) -> None:
    """draw a sweep's means or CDFs, or a run's convergence, CDF, layouts and beams"""
    from torchfsim.studies.plots.plotting import write_plots
    from torchfsim.studies.sweeps.content import CONTENT

    # The content says what is plotted, and the options how the figure looks.
    content = {name: getattr(arguments, name) for name in ("drop", *CONTENT)}
    options = Parser.figure_options(arguments)
    paths, rows = write_plots(arguments.folder, arguments.out, content, options)
    if rows:
        show_figure_values(rows)
    names = ", ".join(path.name for path in paths)
    say(f"wrote {names} in {paths[0].parent}")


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
        verdicts = reproduce(arguments.out, arguments.quick, overrides, **options)
    # The cells alternate between a method's verdict and its evidence. Only the verdicts are shown.
    rows = [[figure, claim, *cells[::2]] for figure, claim, *cells in verdict_rows(verdicts)]
    show_table(["fig.", "claim", *verdicts], rows)
    say(f"wrote claims.md, claims.csv, gain.csv and a folder for each figure in {arguments.out}")


def bench(arguments: Namespace, overrides: Overrides) -> None:
    """measure this device against plain PyTorch and against Clarabel (a few minutes)"""
    config = load_config(overrides={"solver.method": "joint"} | overrides)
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

    config = load_config(overrides=overrides)
    report = arguments.report and arguments.report.expanduser()
    failed = 0
    for finding in write_report(config, report) if report else examine(config):
        say(str(finding))
        if finding.failed:
            failed += 1
    if report:
        say(f"wrote {report}; please send it in, whether or not a check failed")
    if failed:
        raise RunError(f"{plural(failed, 'check')} failed")
    say("All checks passed.")


def train(words: list[str]) -> int:
    """train a network for --solver.init; the same command resumes"""
    return importlib.import_module("torchfsim.train.__main__").command(words)


def settings(arguments: Namespace, _: Overrides) -> None:
    """list every setting with its default"""
    rows = []
    for key, field in SETTINGS.items():
        default = "" if field.default is None else str(field.default)
        rows.append([key, default, field.description or ""])
    load_installed()
    for key, option in registered_options():
        rows.append([key, str(option.default), option.description])
    show_table(["setting", "default", "meaning"], rows)


@contextlib.contextmanager
def _run_options(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """Yield the arguments that say where drops are solved, with a progress bar for them."""
    with progress_bar("drops") as progress:
        yield {"workers": arguments.workers, "scheduler": arguments.scheduler, "progress": progress}


COMMANDS: dict[str, Callable[[Namespace, Overrides], None]] = {
    "solve": solve,
    "inspect": inspect,
    "export": export,
    "evaluate": evaluate,
    "plot": plot,
    "sweep": sweep,
    "merge": merge,
    "refine": refine,
    "reproduce": reproduce,
    "bench": bench,
    "doctor": doctor,
    "settings": settings,
}
_WITHOUT_SETTINGS = ("export", "plot", "merge", "refine", "settings")  # these take no dotted flags


def _parse(name: str, words: list[str]) -> tuple[Namespace, Overrides]:
    """Parse the ``words`` that follow the command ``name``."""
    parser = Parser(prog=f"torchfsim {name}", description=COMMANDS[name].__doc__)
    if name in FLAGS:
        FLAGS[name](parser)
    overrides: Overrides = {}
    if name not in _WITHOUT_SETTINGS:
        parser.epilog = _HELP_ON_SETTINGS
        words, overrides = split_settings(words)
    arguments = parser.parse_args(words)
    return arguments, Parser.shortcuts(arguments) | overrides


def _show_commands() -> None:
    say("usage: torchfsim COMMAND [--help] ...\n")
    for name, command in {**COMMANDS, "train": train}.items():
        say(f"  {name:<10} {command.__doc__}")


def dispatch(words: list[str]) -> int:
    """Run the command that ``words`` begin with, and return its exit code."""
    name = words[0] if words else "--help"
    if name in ("-h", "--help"):
        _show_commands()
        return 0
    if name == "--version":
        say(f"torchfsim {__version__}")
        return 0
    if name == "train":  # it has a parser of its own
        return train(words[1:])
    if name not in COMMANDS:
        hint = suggestion(name, [*COMMANDS, "train"]) or "; see torchfsim --help"
        raise InputError(f"unknown command '{name}'{hint}")
    arguments, overrides = _parse(name, words[1:])
    reuse_freed_memory()
    collect_rarely()
    COMMANDS[name](arguments, overrides)
    return 0
