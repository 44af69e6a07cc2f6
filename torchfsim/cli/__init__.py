"""The ``torchfsim`` command: a thin layer over the Python API."""

import sys


def main(words: list[str] | None = None) -> int:
    """Run the command ``words``, by default the program's arguments, and return its exit code."""
    try:  # the imports take a moment, in which Ctrl-C must not print a traceback
        from torchfsim.cli.commands import dispatch
        from torchfsim.cli.terminal import guarded
    except KeyboardInterrupt:
        return 130  # as shells report Ctrl-C
    return guarded(lambda: dispatch(sys.argv[1:] if words is None else words))
