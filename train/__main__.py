"""``torchfsim train [CONFIG.toml] [--out DIR] [--section.key VALUE ...]``"""

import shlex
import sys
from pathlib import Path

from torchfsim.cli.arguments import Parser, split_settings
from torchfsim.cli.terminal import guarded, progress_bar, say
from torchfsim.errors import shell_path
from torchfsim.runs.execution.allocator import reuse_freed_memory


def command(words: list[str]) -> int:
    from .settings import BuiltInTraining, load

    fields = BuiltInTraining.model_fields
    lines = [
        f"  --train.{name:<18}{field.description} ({field.default})"
        for name, field in fields.items()
    ]
    parser = Parser(
        prog="torchfsim train",
        description="Train a network for --solver.init. The same command resumes.",
        epilog="\n".join(["training settings, beside those of 'torchfsim settings':", *lines]),
    )
    parser.add_argument("config", nargs="?", help="a TOML file: the scenario and a [train] section")
    parser.add_argument("--out", type=Path, default=Path("runs/train"), help="default: runs/train")
    parser.add_shortcuts("seed", "device")
    rest, overrides = split_settings(words)
    arguments = parser.parse_args(rest)
    config, training = load(arguments.config, parser.shortcuts(arguments) | overrides)

    from .built_in import train
    from .folder import BEST

    reuse_freed_memory()
    command_line = shlex.join(["torchfsim", "train", *words])
    with progress_bar("steps") as progress:
        train(config, training, arguments.out, command_line, progress)
    say(f"use it with: --solver.init {shell_path(arguments.out / BEST)}")
    return 0


def main(words: list[str] | None = None) -> int:
    return guarded(lambda: command(sys.argv[1:] if words is None else words))


if __name__ == "__main__":
    sys.exit(main())
