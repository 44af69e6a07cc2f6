"""The settings that a file of channels implies, where the user has left them open.

The sizes come from the axes: K users' rows, U users, R antennas of each user, M base-station
antennas, N atoms, F subcarriers, E listeners (receivers that are not served) and B drops. All
settings are dicts by dotted key, and ``given`` are the user's own, which always win.

The *formula* is the user's line for the channel, such as ``Hd' + Hr' * Theta * G``. A *role* is one
of torchfsim's arrays, as in H = direct + user_channel · Θ · feed. A *fit* is one way to give every
axis of every array a letter, and the *band* is the set of subcarriers.
"""

import math
from collections.abc import Mapping
from typing import Any

from torchfsim.config import section
from torchfsim.config.channel import ChannelSettings
from torchfsim.config.run import RunSettings
from torchfsim.config.surface import SurfaceSettings
from torchfsim.config.system import MAX_SUBCARRIERS, SystemSettings
from torchfsim.errors import InputError, plural
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formats.exports import stated_features
from torchfsim.files.formats.frequencies import band_settings, carrier_note
from torchfsim.files.formulas.axes import Array, Fit
from torchfsim.files.formulas.mapping import BANDED, CHANNEL_AXES, flags
from torchfsim.files.formulas.reader import ArrayReader
from torchfsim.files.formulas.sizes import SIZE_SETTINGS, Settings, size_settings

_SUBCARRIERS = "system.subcarriers"
_USER_ANTENNAS = "system.user_antennas"
_GRID = {"surface.columns", "surface.rows"}
_IMPLIED = {*SIZE_SETTINGS.values(), *_GRID, "surface.layers", "surface.mobility"}


def known_sizes(given: Mapping[str, Any]) -> dict[str, int]:
    """Return the axis sizes that the settings fix. The defaults of K, M and N do not count."""
    system = section(SystemSettings, given)
    surface = section(SurfaceSettings, given)
    known = {}
    if "system.users" in given:
        known["K"] = system.users * system.user_antennas
    if "system.antennas" in given:
        known["M"] = system.antennas
    known |= {"3": 3, "R": system.user_antennas, "F": system.subcarriers}
    if system.listeners:
        known["E"] = system.listeners
    if given.keys() >= _GRID:
        known["N"] = surface.atoms
    return known


def reader_for(files: Workspace, given: Mapping[str, Any]) -> ArrayReader:
    """Return a reader of channels for settings that may be incomplete."""
    spherical = section(ChannelSettings, given).wavefront == "spherical"
    run = section(RunSettings, given)
    return ArrayReader(files, run, known_sizes(given), CHANNEL_AXES, spherical)


def implied_settings(given: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return the settings that ``run.channels`` imply, and notes on what was assumed."""
    if given.keys() >= _IMPLIED:
        return {}, []
    with Workspace(section(RunSettings, given).channels or ()) as files:
        subcarriers = _subcarriers_from_formula(files, given)
        reader = reader_for(files, {**given, **subcarriers})
        sizes = reader.resolve().sizes
        band = band_settings(files)
    implied = size_settings(sizes) | subcarriers
    notes = list(reader.resolver.assumptions())

    if band.get(_SUBCARRIERS) == sizes["F"]:
        band = {key: value for key, value in band.items() if key not in given}
        implied |= band
        notes += carrier_note(band)
    sizes_are_open = given.keys().isdisjoint(SIZE_SETTINGS.values())
    if reader.links and sizes_are_open and sizes["U"] > sizes.get("M", math.inf):
        notes.append(
            f"There are more users ({sizes['U']}) than antennas ({sizes['M']}). Each row of the "
            "channel is taken as a user: if yours are columns, put the formula in (...)'."
        )

    roles = {array.role for array in reader.resolver.arrays}
    implied |= _layers_and_mobility(roles, given)
    if "user_channel" not in roles:
        if "gains" in roles:
            implied |= _panel_size(given)
    elif not given.keys() >= _GRID:  # the user has not laid out the surface
        implied |= _compact_grid(sizes["N"], given)
        implied |= _panel_size({**implied, **given})
        surface = section(SurfaceSettings, {**implied, **given})
        notes += _layout_note(surface, has_feed="feed" in roles)
    return implied, notes


def _layers_and_mobility(roles: set[str], given: Mapping[str, Any]) -> Settings:
    """Fix the atoms if the file has their matrices, which do not say how moving changes them.

    A feed also suggests one layer, an RIS. Under frozen scattering, each atom keeps its channel to
    the users wherever it goes, so such a matrix alone lets the atoms move.
    """
    if "feed" in roles:
        return {"surface.layers": 1, "surface.mobility": "fixed"}
    is_frozen = section(ChannelSettings, given).scattering == "frozen"
    if roles & {"user_channel", "listener_channel"} and not is_frozen:
        return {"surface.mobility": "fixed"}
    return {}


def _compact_grid(atoms: int, given: Mapping[str, Any]) -> Settings:
    """Return a compact layout, and the rows if only the columns are given, or the reverse."""
    surface = section(SurfaceSettings, given)
    grid: Settings = {"surface.layout": "compact"}
    if "surface.columns" in given:
        grid["surface.rows"] = max(atoms // surface.columns, 1)
    if "surface.rows" in given:
        grid["surface.columns"] = max(atoms // surface.rows, 1)
    return grid


def _panel_size(settings: Mapping[str, Any]) -> Settings:
    """Return a larger width or height, in whole centimetres, where the atoms need it."""
    surface = section(SurfaceSettings, settings)
    pitch = surface.min_spacing_wavelengths * section(SystemSettings, settings).wavelength_m
    larger = {}
    for side, count in (("width_m", surface.columns), ("height_m", surface.rows)):
        if count * pitch > getattr(surface, side):
            larger[f"surface.{side}"] = math.ceil(100 * count * pitch) / 100
    return larger


def _layout_note(surface: SurfaceSettings, has_feed: bool) -> list[str]:
    """Return a note on the assumed grid, unless the file's matrices are the whole channel."""
    is_one_still_layer = surface.layers == 1 and surface.mobility == "fixed"
    if has_feed and is_one_still_layer and surface.plain:
        return []
    return [
        "The file does not say where the atoms are. They are taken as "
        f"{plural(surface.layers, 'layer')} on a {surface.layout} grid of {surface.columns} × "
        f"{surface.rows}; set surface.layers, columns, rows and layout to your own."
    ]


def detect_features(files: Workspace, given: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return settings for the subcarriers and users' antennas, and notes on their origin."""
    detected = _features_from_variables(files, given)
    notes = []
    if detected:
        notes.append(f"From the file's own variables: {', '.join(detected)}.")
        notes += carrier_note(detected)
    settings = {**given, **detected}
    if _SUBCARRIERS in settings:
        return detected, notes

    band = _subcarriers_from_formula(files, settings) if settings.get("run.formula") else {}
    band = band or _subcarriers_from_shapes(files, settings)
    if band:
        notes.append(
            f"An axis of {band[_SUBCARRIERS]} is taken for the subcarriers. Set "
            "system.bandwidth_mhz; power and noise are totals over the band."
        )
    return detected | band, notes


def _arrays_and_fits(files: Workspace, given: Mapping[str, Any]) -> tuple[list[Array], list[Fit]]:
    """Return the arrays that these settings read, and each way to read their axes."""
    try:
        resolver = reader_for(files, given).resolver
    except InputError:  # it is raised again when the channels are read
        return [], []
    return resolver.arrays, resolver.possible_fits()


def _features_from_variables(files: Workspace, given: Mapping[str, Any]) -> Settings:
    """Return what ``user_antennas`` and ``frequencies_hz`` imply, if the channels agree."""
    stated = {key: value for key, value in stated_features(files).items() if key not in given}
    arrays, candidates = _arrays_and_fits(files, {**given, **stated})
    has_delays = any(array.role == "delays" for array in arrays)
    has_band_axis = any("F" in reading.order for fit in candidates for reading in fit)
    if candidates and (has_delays or has_band_axis or not arrays):
        return stated

    without_band = {key: value for key, value in stated.items() if key == _USER_ANTENNAS}
    _, candidates = _arrays_and_fits(files, {**given, **without_band})
    return without_band if candidates else {}


def _subcarriers_from_formula(files: Workspace, given: Mapping[str, Any]) -> Settings:
    """Infer an unset system.subcarriers if a formula such as H(:,:,f) fits only with a band."""
    resolver = reader_for(files, given).resolver
    has_index_f = any("f" in array.source.indices for array in resolver.arrays)
    if _SUBCARRIERS in given or not has_index_f or resolver.possible_fits():
        return {}
    counts = [
        count
        for count in resolver.sizes_in_file()
        if count <= MAX_SUBCARRIERS
        and reader_for(files, {**given, _SUBCARRIERS: count}).resolver.possible_fits()
    ]
    return {_SUBCARRIERS: counts[0]} if len(counts) == 1 else {}


def _subcarriers_from_shapes(files: Workspace, given: Mapping[str, Any]) -> Settings:
    """Infer the subcarrier count from a 4-D array: [B, F, K, N], or MATLAB's K × N × F × B."""
    try:
        arrays = reader_for(files, given).resolver.arrays
    except InputError:
        return {}

    def fits_with(subcarriers: int) -> bool:
        _, candidates = _arrays_and_fits(files, {**given, _SUBCARRIERS: subcarriers})
        return bool(candidates)

    for array in arrays:
        source = array.source
        shape = array.shape
        if source.axes and "F" in source.axes and len(source.axes) == len(shape):
            return {_SUBCARRIERS: shape[source.axes.index("F")]}
        is_explicit = source.axes or source.subscripts or array.variable.cell_axes
        may_hold_pairs = array.pair_axis is not None  # of real and imaginary parts
        if is_explicit or may_hold_pairs or len(shape) != 4 or array.role not in BANDED:
            continue
        distinct_counts = dict.fromkeys([shape[1], shape[2], 1])
        counts = [count for count in distinct_counts if fits_with(count)]
        has_standard_name = source.name == array.role and not files.from_matlab
        if len(counts) == 1 or (has_standard_name and shape[1] in counts):
            return {_SUBCARRIERS: counts[0]} if counts[0] > 1 else {}
        if counts:
            choices = " or ".join(flags({_SUBCARRIERS: count}) for count in counts)
            raise InputError(f"{files}: {array}. Say how many subcarriers it has, with {choices}")
    return {}


def band_hint(files: Workspace, given: Mapping[str, Any]) -> list[str]:
    """Suggest system.subcarriers if a complex array has more than three axes."""
    for name, variable in files.variables().items():
        if variable.is_complex and len(variable.shape) > 3 and _SUBCARRIERS not in given:
            return [
                f"If an axis of '{name}' counts subcarriers, set {_SUBCARRIERS} to their number."
            ]
    return []
