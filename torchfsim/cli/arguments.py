"""Flags: argparse, plus the dotted settings."""

import argparse
import re
from typing import Any, NoReturn

from torchfsim.config import SETTINGS, canonical_key
from torchfsim.errors import InputError, suggestion
from torchfsim.studies.plots.figure_options import OPTIONS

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
_FIGURE_FLAGS: dict[str, dict[str, Any]] = {
    "rename": {"nargs": 2, "action": "append", "metavar": ("OLD", "NEW")},
    "maths": {"action": argparse.BooleanOptionalAction},
    "x_limits": {"nargs": 2, "metavar": ("LOW", "HIGH")},
    "y_limits": {"nargs": 2, "metavar": ("LOW", "HIGH")},
}


class Parser(argparse.ArgumentParser):
    """Reports a bad flag as one message. It takes no abbreviations: new flags would break them."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        found, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            if word.startswith("--"):
                flag = word.partition("=")[0]
                same = [key for key in SETTINGS if key.endswith(f".{canonical_key(flag[2:])}")]
                near = suggestion(flag, self._option_string_actions)
                hint = f"; did you mean '--{same[0]}'?" if same else near
                raise InputError(f"unknown flag '{flag}'{hint}")
        return found, unknown

    def add_shortcuts(self, *names: str) -> None:
        """Add flags such as ``--drops``, short for ``--run.drops``."""
        for name in names or _SHORTCUTS:
            key = f"run.{name}"
            usage: dict[str, Any] = {"metavar": _SHORTCUTS[name], "help": SETTINGS[key].description}
            self.add_argument(*_spellings(name), dest=key, action="append", **usage)

    def add_figure_options(self) -> None:
        group = self.add_argument_group("the figure's appearance, which wins over the sweep file")
        for name, field in OPTIONS.items():
            extra = _FIGURE_FLAGS.get(name, {})
            group.add_argument(*_spellings(name), help=field.description, **extra)

    @staticmethod
    def figure_options(arguments: argparse.Namespace) -> dict[str, Any]:
        given = {name: value for name in OPTIONS if (value := getattr(arguments, name)) is not None}
        return given | ({"rename": dict(given["rename"])} if "rename" in given else {})

    @staticmethod
    def shortcuts(arguments: argparse.Namespace) -> dict[str, Any]:
        given = {key: values for key, values in vars(arguments).items() if "." in key and values}
        return {key: _merged(key, values) for key, values in given.items()}


def _spellings(name: str) -> list[str]:
    return list(dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]))


def _merged(key: str, values: list[str]) -> Any:
    """Merge a repeated flag: files add up, maps merge by name, and otherwise the last wins."""
    if key == "run.channels":
        return values
    if key != "run.map" or len(values) == 1:
        return values[-1]
    items = [item for value in values for item in value.strip('"').split(",")]
    return ",".join({item.partition("=")[0].strip(): item for item in items}.values())


def split_settings(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Return the words without ``--section.key VALUE``, and those settings."""
    given: dict[str, list[str]] = {}
    rest, remaining = [], iter(words)
    for word in remaining:
        if not re.match(r"--[\w-]+\.", word):
            rest.append(word)
            continue
        key, equals, value = word[2:].partition("=")
        if not equals:
            value = next(remaining, "--")
            if value.startswith("--"):
                raise InputError(f"--{key} needs a value")
        given.setdefault(canonical_key(key), []).append(value)
    return rest, {key: _merged(key, values) for key, values in given.items()}
