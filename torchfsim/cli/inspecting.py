"""What ``torchfsim inspect`` prints, and the settings file that it writes.

A *proposal* has the settings that load a user's files of channels. If the variables' names and
shapes allow several readings, it lists them as *choices*. The saved ``run.formula``, which writes
the channel in the file's names, is then ``UNCHOSEN`` until the user picks one.
"""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from torchfsim.cli.terminal import print_log, say, show_table
from torchfsim.config import Config, dotted
from torchfsim.errors import InputError, shell_path
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.disk import write_text
from torchfsim.files.formats.channel_files import load_channels
from torchfsim.files.formats.config_files import read_settings
from torchfsim.files.formats.exports import EXPORT_MARK, stated_features
from torchfsim.files.formulas.mapping import flags
from torchfsim.files.formulas.reader import UNCHOSEN
from torchfsim.files.inspection.proposal import Proposal, propose, variable_rows

_NOTE_WIDTH = 98  # so that a comment has 100 characters with its "# "


def inspect(files: list[str], overrides: Mapping[str, Any], out: Path | None) -> None:
    """List the variables of ``files``, propose settings, and save those in any ``out``."""
    given = read_settings(path=None, overrides={**overrides, "run.channels": files})
    if out and out.exists() and not _is_unfinished_proposal(out, given):
        raise InputError(f"{out} exists; choose another --out")
    show_table(["variable", "shape", "type", "level"], variable_rows(files))
    with Workspace(files) as workspace:
        if EXPORT_MARK in workspace:  # written by `torchfsim export`, so nothing needs guessing
            say("\nIt is an export: the run's config.toml has its settings.")
            if features := stated_features(workspace):
                say(f"Among them are {flags(features)}")
            return

    proposal = propose(given)
    say("")
    notes = [line for note in proposal.notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
    if proposal.choices:
        notes += _choice_lines(proposal)
        settings = {"solver.method": "joint"} | given | {"run.formula": UNCHOSEN}
        advice = "Run this command again with your --formula, or with one of those listed."
    else:
        config = Config(**proposal.settings)
        _show_reading(config)
        validated = dotted(config.model_dump())
        settings = {key: value for key, value in validated.items() if key in proposal.settings}
        advice = "Save that with --out FILE.toml"
        if out:
            advice = f"Solve it with: torchfsim solve {shell_path(out)}"

    # A settings file's paths count from its own folder.
    paths = [os.path.relpath(file, out.parent) for file in files] if out else files
    settings["run.channels"] = paths if len(paths) > 1 else paths[0]
    text = _toml(notes, settings)
    if out:
        write_text(out, text)
    say(f"{text}\n{advice}")


def _choice_lines(proposal: Proposal) -> list[str]:
    """Return a line for each choice, with its sizes and its flags in two columns."""
    width = max(len(sizes) for sizes, _ in proposal.choices)
    return [f"  {sizes:<{width}}  {flags(choice)}" for sizes, choice in proposal.choices]


def _show_reading(config: Config) -> None:
    """Load the channels as ``solve`` would, and print how each variable is read."""
    with print_log("torchfsim.files"):
        drops = len(load_channels(config))
    say(f"{'drops':<14} {drops}\n")


def _toml(notes: list[str], settings: Mapping[str, Any]) -> str:
    """Write dotted ``settings`` as TOML, below the ``notes`` as comments."""
    tables: dict[str, dict[str, Any]] = {}
    for key, value in settings.items():
        if value is not None:
            section, _, name = key.partition(".")
            tables.setdefault(section, {})[name] = value
    body = tomli_w.dumps(tables)
    comments = "".join(f"# {_printable(note)}\n" for note in notes)
    return f"{comments}\n{body}" if comments else body


def _printable(text: str) -> str:
    """Replace control characters, by which a variable's name could break out of a comment."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _is_unfinished_proposal(path: Path, given: Mapping[str, Any]) -> bool:
    """Return whether ``path`` is an unedited proposal with no formula, and safe to overwrite."""
    try:
        settings = read_settings(path, overrides=None)
    except InputError:
        return False
    unchosen = settings.pop("run.formula", "") == UNCHOSEN
    return unchosen and settings.keys() <= {"solver.method", *given}
