"""The flags of each subcommand, in the order of its help.

``add_shortcuts`` adds flags such as ``--drops``, which stand for settings such as ``--run.drops``.
Without names, it adds all of them.
"""

from argparse import BooleanOptionalAction
from collections.abc import Callable
from pathlib import Path

from torchfsim.cli.arguments import Parser

# The shortcuts that say how a user's file of channels is read
_FILE_READING = ("formula", "listener_formula", "map", "drop_axis")


def _add_shard(parser: Parser) -> None:
    parser.add_argument(
        "--shard", metavar="I/N", help="solve only part I of N of the drops, counted from 1"
    )


def _add_output_folder(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", required=True)


def _add_workers(parser: Parser) -> None:
    add = parser.add_argument
    add("--workers", type=int, metavar="N", help="start N Dask workers on 127.0.0.1")
    add("--scheduler", metavar="ADDRESS", help="join a Dask cluster on a trusted network")


def _solve(parser: Parser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG.toml")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: a folder in runs/ named after the settings",
    )
    parser.add_shortcuts()
    _add_shard(parser)
    _add_workers(parser)


def _inspect(parser: Parser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument("--out", type=Path, metavar="CONFIG.toml", help="save the settings")
    parser.add_shortcuts(*_FILE_READING)


def _export(parser: Parser) -> None:
    parser.add_argument("run", metavar="DIR", help="a run folder")
    parser.add_argument("file", metavar="FILE.npz|FILE.mat")


def _evaluate(parser: Parser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG.toml")
    add("file", metavar="FILE", help="a .npz or .mat file with phases and precoder")
    add("--json", action="store_true", help="print every drop's rates as JSON")
    parser.add_shortcuts("seed", "channels", *_FILE_READING, "chunk", "device")


def _plot(parser: Parser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a sweep or a run folder")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="a .pdf, .png, .svg or .eps, or .tex or .csv for the table; default: in DIR",
    )
    add("--x", metavar="AXIS", help="for a sweep: the axis to plot along, iteration or seconds")
    columns = "outage, min_user_rate, user_rate, power_dbm, estimation_error_db, seconds_per_drop"
    add("--y", metavar="COLUMN", help=f"what to plot, such as {columns}")
    add("--kind", help="mean or cdf, and for a run also convergence, layout or beams")
    add("--at", metavar="VALUE", help="for a sweep's CDFs: the only value of x to draw")
    add("--quantile", metavar="SHARE", help="show this quantile of y, such as 0.01")
    add("--below", metavar="VALUE", help="show the share of drops whose y is under this")
    add(
        "--difference",
        action=BooleanOptionalAction,
        help="for a sweep: show each point's paired difference from its reference",
    )
    add("--reference", metavar="LABEL", help="the case that differences are taken from")
    add("--hide", nargs="+", action="extend", metavar="LABEL", help="cases to leave out")
    add("--drop", type=int, help="for a run: the drop of layout and beams")
    parser.add_figure_options()


def _sweep(parser: Parser) -> None:
    parser.add_argument("sweep", metavar="SWEEP.toml")
    parser.add_shortcuts()
    _add_shard(parser)
    _add_output_folder(parser)
    _add_workers(parser)


def _merge(parser: Parser) -> None:
    parser.add_argument(
        "folders", nargs="+", metavar="DIR", help="the folder of the shards, or each shard"
    )
    _add_output_folder(parser)


def _refine(parser: Parser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a finished run or sweep")
    add(
        "--worst",
        type=float,
        default=0.05,
        metavar="SHARE",
        help="the share of the drops to solve again; default: %(default)s",
    )
    add(
        "--by",
        default="min_user_rate",
        metavar="COLUMN",
        help="what they are poorest in, such as objective; default: %(default)s",
    )
    parser.add_shortcuts("device")
    _add_output_folder(parser)
    _add_workers(parser)


def _reproduce(parser: Parser) -> None:
    parser.add_argument("--quick", action="store_true", help="fewer points, drops and iterations")
    parser.add_shortcuts("drops", "seed", "chunk", "device")
    _add_output_folder(parser)
    _add_workers(parser)


def _bench(parser: Parser) -> None:
    parser.add_shortcuts("drops", "seed", "channels", "device")


def _doctor(parser: Parser) -> None:
    parser.add_argument(
        "--report",
        type=Path,
        metavar="FILE",
        help="check, time and profile a GPU for up to 8 minutes, and write the results there",
    )
    parser.add_shortcuts("device")


# For each command that has flags, the function that adds them to its parser
FLAGS: dict[str, Callable[[Parser], None]] = {
    "solve": _solve,
    "inspect": _inspect,
    "export": _export,
    "evaluate": _evaluate,
    "plot": _plot,
    "sweep": _sweep,
    "merge": _merge,
    "refine": _refine,
    "reproduce": _reproduce,
    "bench": _bench,
    "doctor": _doctor,
}
