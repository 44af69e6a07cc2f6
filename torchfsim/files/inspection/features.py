"""Detect a file's subcarriers and receive antennas, for ``inspect`` to propose."""

from collections.abc import Mapping
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formats.exports import stated_features
from torchfsim.files.formats.frequencies import carrier_note
from torchfsim.files.formulas.axes import Array, Fit
from torchfsim.files.formulas.mapping import BANDED, flags
from torchfsim.files.formulas.resolver import Settings
from torchfsim.files.inspection.implied_settings import reader_for, subcarriers_in

_COUNT, _ANTENNAS = "system.subcarriers", "system.user_antennas"


def _readings(files: Workspace, settings: Mapping[str, Any]) -> list[tuple[list[Array], Fit]]:
    try:
        resolver = reader_for(files, settings).resolver
    except InputError:  # it is raised again when the channels are read
        return []
    return [(resolver.arrays, fit) for fit in resolver.possible_fits()]


def _by_variables(files: Workspace, given: Mapping[str, Any]) -> Settings:
    """Return what ``user_antennas`` and ``frequencies_hz`` imply, if the channels agree."""
    stated = {key: value for key, value in stated_features(files).items() if key not in given}
    antennas = {key: value for key, value in stated.items() if key == _ANTENNAS}
    for settings in (stated, antennas):
        for arrays, fit in _readings(files, {**given, **settings}):
            banded = any("F" in r.order for r in fit) or any(a.role == "delays" for a in arrays)
            if banded or not arrays or settings == antennas:
                return settings
    return {}


def _by_shapes(files: Workspace, given: Mapping[str, Any]) -> Settings:
    """Infer the subcarrier count from a 4-D array: [B, F, K, N], or MATLAB's K × N × F × B."""
    try:
        arrays = reader_for(files, given).resolver.arrays
    except InputError:
        return {}
    for array in arrays:
        source, shape = array.source, array.shape
        if source.axes and "F" in source.axes and len(source.axes) == len(shape):
            return {_COUNT: shape[source.axes.index("F")]}
        explicit = source.axes or source.subscripts or array.variable.cell_axes
        if explicit or len(shape) != 4 or array.role not in BANDED or array.pair_axis is not None:
            continue
        sizes = dict.fromkeys([*shape[1:3], 1])
        counts = [size for size in sizes if _readings(files, {**given, _COUNT: size})]
        has_standard_name = source.name == array.role and not files.from_matlab
        if len(counts) == 1 or (has_standard_name and shape[1] in counts):
            return {_COUNT: counts[0]} if counts[0] > 1 else {}
        if counts:
            choices = " or ".join(flags({_COUNT: count}) for count in counts)
            raise InputError(f"{files}: {array}. Say how many subcarriers it has, with {choices}")
    return {}


def detect_features(files: Workspace, given: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return the detected settings that are not ``given``, and notes on where they come from."""
    found, notes = _by_variables(files, given), []
    if found:
        notes.append(f"From the file's own variables: {', '.join(found)}.")
        notes += carrier_note(found)
    if _COUNT not in (settings := {**given, **found}):
        named = settings.get("run.formula") and subcarriers_in(files, settings)
        if band := named or _by_shapes(files, settings):
            found |= band
            notes.append(
                f"An axis of {band[_COUNT]} is taken for the subcarriers. Set "
                "system.bandwidth_mhz; power and noise are totals over the band."
            )
    return found, notes


def band_hint(files: Workspace, given: Mapping[str, Any]) -> list[str]:
    """Suggest system.subcarriers if a complex array has more than three axes."""
    deep = [name for name, v in files.variables().items() if v.is_complex and len(v.shape) > 3]
    if not deep or _COUNT in given:
        return []
    return [f"If an axis of '{deep[0]}' counts subcarriers, set {_COUNT} to their number."]
