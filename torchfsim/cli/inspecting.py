"""What ``torchfsim inspect`` prints, and the settings file that it writes."""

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
from torchfsim.files.inspection.proposal import propose, variable_rows


def inspect(files: list[str], overrides: Mapping[str, Any], out: Path | None) -> None:
    given = read_settings(None, {**overrides, "run.channels": files})
    if out and out.exists() and not _is_unfinished_proposal(out, given):
        raise InputError(f"{out} exists; choose another --out")
    show_table(["variable", "shape", "type", "level"], variable_rows(files))
    with Workspace(files) as workspace:
        if EXPORT_MARK in workspace:
            say("\nIt is an export: the run's config.toml has its settings.")
            if features := stated_features(workspace):
                say(f"Among them are {flags(features)}")
            return
    found = propose(given)
    say("")
    notes = [line for note in found.notes for line in textwrap.wrap(note, 98)]
    if found.choices:
        width = max(len(sizes) for sizes, _ in found.choices)
        notes += [f"  {sizes:<{width}}  {flags(choice)}" for sizes, choice in found.choices]
        settings = {"solver.method": "joint"} | given | {"run.formula": UNCHOSEN}
        advice = "Run this command again with your --formula, or with one of those listed."
    else:
        config = Config(**found.settings)
        with print_log("torchfsim.files"):  # in the words of solve, since this is how it reads
            drops = len(load_channels(config))
        say(f"{'drops':<14} {drops}\n")
        values = dotted(config.model_dump())
        settings = {key: value for key, value in values.items() if key in found.settings}
        save = "Save that with --out FILE.toml"
        advice = f"Solve it with: torchfsim solve {shell_path(out)}" if out else save
    names = [os.path.relpath(name, out.parent) if out else name for name in files]
    text = _toml(notes, settings | {"run.channels": names if names[1:] else names[0]})
    if out:
        write_text(out, text)
    say(f"{text}\n{advice}")


def _toml(notes: list[str], settings: Mapping[str, Any]) -> str:
    tables: dict[str, dict[str, Any]] = {}
    for key, value in settings.items():
        if value is not None:
            tables.setdefault(key.partition(".")[0], {})[key.partition(".")[2]] = value
    comments = ["".join(c if c.isprintable() else "?" for c in f"# {note}") for note in notes]
    return "\n".join([*comments, *[""] * bool(comments), tomli_w.dumps(tables)])


def _is_unfinished_proposal(path: Path, given: Mapping[str, Any]) -> bool:
    """Return whether an earlier ``inspect`` wrote ``path``, and overwriting it loses nothing."""
    try:
        settings = read_settings(path, None)
    except InputError:
        return False
    unchosen = settings.pop("run.formula", "") == UNCHOSEN
    return unchosen and settings.keys() <= {"solver.method", *given}
