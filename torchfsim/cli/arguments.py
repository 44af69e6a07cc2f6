"""Parse a command's flags: argparse's own, and any setting by its dotted key.

A *shortcut* is a flag such as ``--drops``, which stands for the setting ``--run.drops``.
"""

import argparse
import re
from typing import Any, NoReturn

from torchfsim.config import SETTINGS, canonical_key
from torchfsim.errors import InputError, suggestion
from torchfsim.studies.plots.figure_options import OPTIONS

# Each shortcut, with the name of its value in the help
_SHORTCUTS = {
    "drops": "N",
    "seed": "S",
    "channels": "FILE",
    "formula": "CHANNEL",
    "listener_formula": "CHANNEL",
    "map": "NAME=THEIRS",
    "drop_axis": "WHERE",
    "chunk": "N",
    "device": "D",
}
# argparse's arguments for the figure's options that take anything but one value
_FIGURE_FLAGS: dict[str, dict[str, Any]] = {
    "rename": {"nargs": 2, "action": "append", "metavar": ("OLD", "NEW")},
    "maths": {"action": argparse.BooleanOptionalAction},
    "x_limits": {"nargs": 2, "metavar": ("LOW", "HIGH")},
    "y_limits": {"nargs": 2, "metavar": ("LOW", "HIGH")},
}


class Parser(argparse.ArgumentParser):
    """Reports a bad flag as one message. Flags cannot be abbreviated: a new one could clash."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the flags, and suggest a correction for one that is unknown."""
        arguments, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            if word.startswith("--"):
                flag = word.partition("=")[0]
                raise InputError(f"unknown flag '{flag}'{self._suggestion(flag)}")
        return arguments, unknown

    def _suggestion(self, flag: str) -> str:
        """Suggest a setting's full key, as --system.users for --users, or else a similar flag."""
        name = canonical_key(flag.removeprefix("--"))
        for key in SETTINGS:
            if key.endswith(f".{name}"):
                return f"; did you mean '--{key}'?"
        return suggestion(flag, self._option_string_actions)

    def add_shortcuts(self, *names: str) -> None:
        """Add the shortcuts ``names``, or all if none is given."""
        for name in names or _SHORTCUTS:
            key = f"run.{name}"
            self.add_argument(
                *_spellings(name),
                dest=key,
                action="append",
                metavar=_SHORTCUTS[name],
                help=SETTINGS[key].description,
            )

    def add_figure_options(self) -> None:
        group = self.add_argument_group("the figure's appearance, which wins over the sweep file")
        for name, field in OPTIONS.items():
            extra = _FIGURE_FLAGS.get(name, {})
            group.add_argument(*_spellings(name), help=field.description, **extra)

    @staticmethod
    def figure_options(arguments: argparse.Namespace) -> dict[str, Any]:
        """Return the figure's options that were given."""
        values = {name: getattr(arguments, name) for name in OPTIONS}
        given = {name: value for name, value in values.items() if value is not None}
        if "rename" in given:
            given["rename"] = dict(given["rename"])
        return given

    @staticmethod
    def shortcuts(arguments: argparse.Namespace) -> dict[str, Any]:
        """Return the settings that were given by shortcuts, by dotted key."""
        return {
            key: _merged(key, values)
            for key, values in vars(arguments).items()
            if "." in key and values  # only a shortcut is stored under a dotted key
        }


def _spellings(name: str) -> list[str]:
    """Return ``--drop-axis`` and ``--drop_axis`` for that name."""
    with_hyphens = name.replace("_", "-")
    return [f"--{name}"] if name == with_hyphens else [f"--{with_hyphens}", f"--{name}"]


def _merged(key: str, values: list[str]) -> Any:
    """Merge a repeated flag: files add up, maps merge by name, and otherwise the last wins.

    So ``--map feed=G,direct=Hd --map feed=F`` gives "feed=F,direct=Hd".
    """
    if key == "run.channels":
        return values
    if key != "run.map" or len(values) == 1:
        return values[-1]
    by_name = {}
    for text in values:
        for item in text.strip('"').split(","):
            name = item.partition("=")[0].strip()
            by_name[name] = item
    return ",".join(by_name.values())


def split_settings(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Return the words without any ``--section.key VALUE``, and those settings."""
    given: dict[str, list[str]] = {}
    other_words = []
    remaining = iter(words)
    for word in remaining:
        if not re.match(r"--[\w-]+\.", word):
            other_words.append(word)
            continue
        key, equals, value = word.removeprefix("--").partition("=")
        if not equals:
            following = next(remaining, None)
            if following is None or following.startswith("--"):
                raise InputError(f"--{key} needs a value")
            value = following
        given.setdefault(canonical_key(key), []).append(value)
    return other_words, {key: _merged(key, values) for key, values in given.items()}
