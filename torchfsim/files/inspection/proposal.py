"""``torchfsim inspect``: what a file holds, and settings that would load it.

All settings are dicts by dotted key, and ``given`` are the user's own, which always win. A *fit* is
one way to read the axes of the file's arrays. A *guess* says which variable is which channel: by a
*formula* such as ``Hd' + Hr' * Theta * G``, or by a *map* such as ``feed=G``. *Features* are the
subcarriers and the users' antennas.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchfsim.config import Config, section
from torchfsim.config.run import RunSettings
from torchfsim.errors import FsimWarning, InputError
from torchfsim.files.containers.workspace import Paths, Workspace, without_cells
from torchfsim.files.formats.channel_files import load_channels
from torchfsim.files.formulas.axes import Fit
from torchfsim.files.formulas.mapping import mapped_links, parse_map
from torchfsim.files.formulas.resolver import AxisResolver
from torchfsim.files.formulas.sizes import Settings, sizes_in_words
from torchfsim.files.inspection.guesses import by_names, by_shapes, listing_order
from torchfsim.files.inspection.implied_settings import (
    band_hint,
    detect_features,
    implied_settings,
    known_sizes,
    reader_for,
)
from torchfsim.model.scenario.validation import PLAUSIBLE_SNR_DB, median_snr_db

_MOST_CHOICES = 12  # that are listed
# Above this SNR under the default powers, channels seem to be divided by the noise already.
_NORMALISED_SNR_DB = PLAUSIBLE_SNR_DB[1] - 20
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
    """Describe a variable's size: its value if it is one number, or else its mean power."""
    try:
        values = files.read(name)
    except InputError as error:
        return "damaged" if "damaged" in str(error) else ""
    if values.size == 1:
        return f"= {values.item():g}"
    magnitudes = np.abs(values[np.isfinite(values)])
    note = ", not all finite" if magnitudes.size < values.size else ""
    if magnitudes.size == 0:
        return note
    if not magnitudes.any():
        return f"zero{note}"
    peak = magnitudes.max()  # it is divided out, so that the squares cannot overflow
    relative_power = np.mean((magnitudes / peak) ** 2)
    power_db = 20 * math.log10(peak) + 10 * math.log10(relative_power)
    return f"{power_db:.1f} dB{note}"


def propose(given: Mapping[str, Any]) -> Proposal:
    """Propose settings that load the files in ``run.channels``, keeping those ``given``."""
    run = section(RunSettings, given)
    # Whether the settings fix the users (K), antennas (M), atoms (N) or unserved listeners (E)
    has_sizes = any(axis in "KMNE" for axis in known_sizes(given))
    with Workspace(given["run.channels"]) as files:
        features, feature_notes = detect_features(files, given)
        given = {**features, **given}
        hint = band_hint(files, given)
        is_explicit = run.formula or run.listener_formula or mapped_links(parse_map(run.map))
        named_guesses = [{}] if is_explicit else by_names(files, given)  # {} adds nothing to given
        guesses = named_guesses or by_shapes(files, given)
        if not guesses:
            limits = " under these settings" if has_sizes or run.drop_axis != "auto" else ""
            cause = f"{files} holds no arrays that fit together as channels{limits}"
            raise InputError(". ".join([cause, *hint]))

        choices = []
        for guess in guesses:
            reader = reader_for(files, {**given, **guess})
            resolver = reader.resolver
            candidates = reader.fits()
            # Only a guess by names is accepted unasked, since shapes cannot show conjugates.
            if len(named_guesses) == 1 and resolver.is_unambiguous(resolver.plausible(candidates)):
                settings, notes = _complete_settings(files, resolver, {**given, **guess})
                if "run.formula" in guess:
                    notes.insert(0, "The formula is the usual one for these names.")
                return Proposal(settings, notes + feature_notes)
            choices += [(resolver, fit) for fit in candidates]

    notes = [_WHICH_AXES if named_guesses else _WHICH_FORMULA, *feature_notes, *hint]
    if len(choices) > _MOST_CHOICES:
        notes.append(f"These are the first {_MOST_CHOICES} of {len(choices)}.")
    return Proposal(notes=notes, choices=_likeliest(choices, features))


def _likeliest(
    choices: list[tuple[AxisResolver, Fit]], features: Settings
) -> list[tuple[str, Settings]]:
    """Return the likeliest fits, each as its sizes in words and the settings that select it."""
    choices = sorted(choices, key=lambda choice: listing_order(choice[0].arrays, choice[1]))
    return [
        (sizes_in_words(fit), resolver.settings_for(resolver.arrays, fit) | features)
        for resolver, fit in choices[:_MOST_CHOICES]
    ]


def _complete_settings(
    files: Workspace, resolver: AxisResolver, given: Settings
) -> tuple[Settings, list[str]]:
    """Add the sizes, a method and the powers to settings that read the files, with notes."""
    implied, notes = implied_settings(given)
    settings = implied | {"solver.method": "joint"} | given
    config = Config(**settings)
    with warnings.catch_warnings(action="ignore", category=FsimWarning):
        snr_db = median_snr_db(config, [load_channels(config)])
    power_dbm = config.system.power_dbm
    noise_dbm = config.system.noise_dbm
    if "system.power_dbm" not in given and "system.noise_dbm" not in given:
        if snr_db > _NORMALISED_SNR_DB:  # so propose a ratio of 1 between power and noise
            snr_db -= power_dbm - noise_dbm
            noise_dbm = power_dbm
        notes.append(
            f"Set your own powers: these are not from the file. The median SNR is {snr_db:.0f} dB."
        )
    if unused := _unused_variables(files, resolver, config):
        notes.append(
            f"Left out: {', '.join(unused)}. A path loss belongs in the formula as a factor, and "
            "users' weights in --map weights=NAME."
        )
    return {"system.power_dbm": power_dbm, "system.noise_dbm": noise_dbm} | settings, notes


def _unused_variables(files: Workspace, resolver: AxisResolver, config: Config) -> list[str]:
    """Return the numeric variables that are not read, neither as a whole nor by some cell."""
    used = {array.source.name for array in resolver.arrays}
    if config.system.user_antennas > 1:
        used.add("user_antennas")
    if config.system.subcarriers > 1:
        used.add("frequencies_hz")
    partly_used = {without_cells(name) for name in used}
    return [
        name
        for name, variable in files.variables().items()
        if variable.load and name not in used | partly_used and without_cells(name) not in used
    ]
