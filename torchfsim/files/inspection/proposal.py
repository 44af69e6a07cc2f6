"""``torchfsim inspect``: what a file holds, and settings that would load it."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchfsim.config import Config, section
from torchfsim.config.run import RunSettings
from torchfsim.errors import FsimWarning, InputError
from torchfsim.files.containers.workspace import Paths, Workspace
from torchfsim.files.formats.channel_files import load_channels
from torchfsim.files.formulas.mapping import mapped_links, parse_map
from torchfsim.files.formulas.reader import ArrayReader
from torchfsim.files.formulas.resolver import Settings, sizes_in_words
from torchfsim.files.inspection import implied_settings as implied
from torchfsim.files.inspection.guesses import by_names, by_shapes, listing_order
from torchfsim.model.scenario.validation import PLAUSIBLE_SNR_DB, median_snr_db

_LISTED = 12  # choices
_WHICH_AXES = "The shapes do not settle how to read this, with K users, M antennas and N atoms."
_WHICH_FORMULA = (
    "The names and shapes do not settle how to read this. Give the line that computes the channel "
    "in your code, with a row for each of the K users and a column for each of the M antennas. "
    "These fit the shapes, but shapes cannot show conjugates: ' conjugates, and .' does not."
)


@dataclass(frozen=True)
class Proposal:
    """Settings that load the files, or else the ``choices`` that the user has."""

    settings: Settings = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    choices: list[tuple[str, Settings]] = field(default_factory=list)  # each with its sizes


def variable_rows(paths: Paths) -> list[list[str]]:
    """Return each variable's name, shape, type, and mean power in dB (or a scalar's value)."""
    with Workspace(paths) as files:
        return [
            [name, " × ".join(map(str, variable.shape)), variable.kind, _level(files, name)]
            for name, variable in files.variables().items()
        ]


def _level(files: Workspace, name: str) -> str:
    try:
        values = files.read(name)
    except InputError as error:
        return "damaged" if "damaged" in str(error) else ""
    if values.size == 1:
        return f"= {values.item():g}"
    sizes = np.abs(values[np.isfinite(values)])
    note = ", not all finite" if sizes.size < values.size else ""
    if not sizes.any():
        return ("zero" if sizes.size else "") + note
    peak = sizes.max()
    return f"{20 * math.log10(peak) + 10 * math.log10(np.mean((sizes / peak) ** 2)):.1f} dB{note}"


def propose(given: Mapping[str, Any]) -> Proposal:
    """Propose settings that load the files in ``run.channels``, keeping those ``given``."""
    run, sizes = section(RunSettings, given), implied.known_sizes(given).keys() & set("KMNE")
    with Workspace(given["run.channels"]) as files:
        features, remarks = implied.detect_features(files, given)
        given = {**features, **given}
        hint = implied.band_hint(files, given)
        explicit = run.formula or run.listener_formula or mapped_links(parse_map(run.map))
        named = [{}] if explicit else by_names(files, given)
        options = named or by_shapes(files, given)
        if not options:
            limits = " under these settings" if sizes or run.drop_axis != "auto" else ""
            cause = f"{files} holds no arrays that fit together as channels{limits}"
            raise InputError(". ".join([cause, *hint]))
        choices = []
        for option in options:
            reader = implied.reader_for(files, {**given, **option})
            found = reader.fits()
            if len(named) == 1 and reader.resolver.is_unambiguous(reader.resolver.preferred(found)):
                proposal = _complete_proposal(files, reader, {**given, **option})
                if "run.formula" in option:
                    proposal.notes.insert(0, "The formula is the usual one for these names.")
                proposal.notes.extend(remarks)
                return proposal
            choices += [(reader.resolver, fit) for fit in found]
    choices.sort(key=lambda choice: listing_order(choice[0].arrays, choice[1]))
    listed = [
        (sizes_in_words(fit), resolver.settings_for(resolver.arrays, fit) | features)
        for resolver, fit in choices[:_LISTED]
    ]
    notes = [_WHICH_AXES if named else _WHICH_FORMULA, *remarks, *hint]
    if len(choices) > _LISTED:
        notes.append(f"These are the first {_LISTED} of {len(choices)}.")
    return Proposal(notes=notes, choices=listed)


def _left_out(files: Workspace, used: list[str]) -> list[str]:
    wholes = {name.partition("{")[0] for name in used}
    numeric = [name for name, variable in files.variables().items() if variable.load]
    return [n for n in numeric if n not in (*used, *wholes) and n.partition("{")[0] not in used]


def _complete_proposal(files: Workspace, reader: ArrayReader, given: Settings) -> Proposal:
    found, notes = implied.implied_settings(given)
    settings = found | {"solver.method": "joint"} | given
    config = Config(**settings)
    with warnings.catch_warnings(action="ignore", category=FsimWarning):
        snr = median_snr_db(config, [load_channels(config)])
    power, noise = config.system.power_dbm, config.system.noise_dbm
    if not given.keys() & {"system.power_dbm", "system.noise_dbm"}:
        if snr > PLAUSIBLE_SNR_DB[1] - 20:  # the channels seem to be divided by the noise already
            snr, noise = snr - (power - noise), power
        notes.append(
            f"Set your own powers: these are not from the file. The median SNR is {snr:.0f} dB."
        )
    used = [array.source.name for array in reader.resolver.arrays]
    used += ["user_antennas"] * (config.system.user_antennas > 1)
    used += ["frequencies_hz"] * (config.system.subcarriers > 1)
    if left := _left_out(files, used):
        notes.append(
            f"Left out: {', '.join(left)}. A path loss belongs in the formula as a factor, and "
            "users' weights in --map weights=NAME."
        )
    return Proposal({"system.power_dbm": power, "system.noise_dbm": noise} | settings, notes)
