"""The settings that a file of channels implies, where the user has left them open."""

import math
from collections.abc import Mapping
from typing import Any

from torchfsim.config import section
from torchfsim.config.channel import ChannelSettings
from torchfsim.config.run import RunSettings
from torchfsim.config.surface import SurfaceSettings
from torchfsim.config.system import SystemSettings
from torchfsim.errors import InputError
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formats.exports import stated_features
from torchfsim.files.formats.frequencies import band_settings, carrier_note
from torchfsim.files.formulas.axes import Array, Fit
from torchfsim.files.formulas.mapping import BANDED, CHANNEL_AXES, flags
from torchfsim.files.formulas.reader import ArrayReader
from torchfsim.files.formulas.resolver import SIZE_SETTINGS, Settings, size_settings

_SUBCARRIERS, _ANTENNAS = "system.subcarriers", "system.user_antennas"
_GRID = ("surface.columns", "surface.rows")
_IMPLIED = {*SIZE_SETTINGS.values(), *_GRID, "surface.layers", "surface.mobility"}


def known_sizes(settings: Mapping[str, Any]) -> dict[str, int]:
    """Return the axis sizes that ``settings`` fix. Defaults of K, M and N do not count."""
    system, surface = section(SystemSettings, settings), section(SurfaceSettings, settings)
    sizes = {"K": system.users * system.user_antennas, "M": system.antennas}
    known = {axis: sizes[axis] for axis, key in SIZE_SETTINGS.items() if key in settings}
    known |= {"3": 3, "R": system.user_antennas, "F": system.subcarriers}
    known |= {"E": system.listeners} if system.listeners else {}
    return known | ({"N": surface.atoms} if settings.keys() >= set(_GRID) else {})


def reader_for(files: Workspace, settings: Mapping[str, Any]) -> ArrayReader:
    spherical = section(ChannelSettings, settings).wavefront == "spherical"
    run, known = section(RunSettings, settings), known_sizes(settings)
    return ArrayReader(files, run, known, CHANNEL_AXES, spherical)


def subcarriers_in(files: Workspace, settings: Mapping[str, Any]) -> Settings:
    """Infer an unset system.subcarriers if a formula fits only with f indexing them."""
    resolver = reader_for(files, settings).resolver
    named = any("f" in (*a.source.cells, *a.source.subscripts) for a in resolver.arrays)
    if _SUBCARRIERS in settings or not named or resolver.possible_fits():
        return {}
    options = [{_SUBCARRIERS: size} for size in resolver.sizes_in_file() if size <= 4096]
    found = [o for o in options if reader_for(files, {**settings, **o}).resolver.possible_fits()]
    return found[0] if len(found) == 1 else {}


def _panel_size(settings: Mapping[str, Any]) -> Settings:
    """Return a larger width or height where the panel is too small for the atoms."""
    surface = section(SurfaceSettings, settings)
    pitch = surface.min_spacing_wavelengths * section(SystemSettings, settings).wavelength_m
    return {
        f"surface.{side}": math.ceil(100 * count * pitch) / 100
        for side, count in (("width_m", surface.columns), ("height_m", surface.rows))
        if count * pitch > getattr(surface, side)
    }


def implied_settings(settings: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return the settings that ``run.channels`` imply, and notes on what was assumed."""
    if settings.keys() >= _IMPLIED:
        return {}, []
    with Workspace(section(RunSettings, settings).channels or ()) as files:
        band = subcarriers_in(files, settings)
        reader = reader_for(files, {**settings, **band})
        sizes, roles = reader.resolve()[-1].sizes, {array.role for array in reader.resolver.arrays}
        listed = band_settings(files)
    found, notes = size_settings(sizes) | band, list(reader.resolver.assumptions())
    if listed.get(_SUBCARRIERS) == sizes["F"]:
        listed = {key: value for key, value in listed.items() if key not in settings}
        found, notes = found | listed, notes + carrier_note(listed)
    unchecked = reader.links and not settings.keys() & SIZE_SETTINGS.values()
    if unchecked and sizes["U"] > sizes.get("M", math.inf):
        notes.append(
            f"There are more users ({sizes['U']}) than antennas ({sizes['M']}). Each row of the "
            "channel is taken as a user: if yours are columns, put the formula in (...)'."
        )
    frozen = section(ChannelSettings, settings).scattering == "frozen"
    if "feed" in roles:
        found |= {"surface.layers": 1, "surface.mobility": "fixed"}
    if roles & {"user_channel", "listener_channel"} and not frozen:
        found["surface.mobility"] = "fixed"
    if "user_channel" not in roles:
        return found | (_panel_size(settings) if "gains" in roles else {}), notes

    if settings.keys() >= set(_GRID):  # the user has laid out the surface
        return found, notes
    found["surface.layout"] = "compact"
    for one, other in (_GRID, _GRID[::-1]):
        if one in settings:
            count = getattr(section(SurfaceSettings, settings), one.partition(".")[2])
            found[other] = max(sizes["N"] // count, 1)
    surface = section(SurfaceSettings, found | dict(settings))
    found |= _panel_size(found | dict(settings))
    in_one_place = surface.layers == 1 and surface.mobility == "fixed" and surface.plain
    if not ("feed" in roles and in_one_place):  # else the grid does not matter
        notes.append(
            f"The file does not say where the atoms are. They are taken as {surface.layers} "
            f"layer{'s' * (surface.layers > 1)} on a {surface.layout} grid of {surface.columns} × "
            f"{surface.rows}; set surface.layers, columns, rows and layout to your own."
        )
    return found, notes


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
            return {_SUBCARRIERS: shape[source.axes.index("F")]}
        explicit = source.axes or source.subscripts or array.variable.cell_axes
        if explicit or len(shape) != 4 or array.role not in BANDED or array.pair_axis is not None:
            continue
        sizes = dict.fromkeys([*shape[1:3], 1])
        counts = [size for size in sizes if _readings(files, {**given, _SUBCARRIERS: size})]
        has_standard_name = source.name == array.role and not files.from_matlab
        if len(counts) == 1 or (has_standard_name and shape[1] in counts):
            return {_SUBCARRIERS: counts[0]} if counts[0] > 1 else {}
        if counts:
            choices = " or ".join(flags({_SUBCARRIERS: count}) for count in counts)
            raise InputError(f"{files}: {array}. Say how many subcarriers it has, with {choices}")
    return {}


def detect_features(files: Workspace, given: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return the detected settings that are not ``given``, and notes on where they come from."""
    found, notes = _by_variables(files, given), []
    if found:
        notes.append(f"From the file's own variables: {', '.join(found)}.")
        notes += carrier_note(found)
    if _SUBCARRIERS not in (settings := {**given, **found}):
        named = settings.get("run.formula") and subcarriers_in(files, settings)
        if band := named or _by_shapes(files, settings):
            found |= band
            notes.append(
                f"An axis of {band[_SUBCARRIERS]} is taken for the subcarriers. Set "
                "system.bandwidth_mhz; power and noise are totals over the band."
            )
    return found, notes


def band_hint(files: Workspace, given: Mapping[str, Any]) -> list[str]:
    """Suggest system.subcarriers if a complex array has more than three axes."""
    deep = [name for name, v in files.variables().items() if v.is_complex and len(v.shape) > 3]
    if not deep or _SUBCARRIERS in given:
        return []
    return [f"If an axis of '{deep[0]}' counts subcarriers, set {_SUBCARRIERS} to their number."]
