"""The settings that a file of channels implies, where the user has left them open."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from torchfsim.config import Channel, Run, Section, Surface, System, describe, unknown_setting
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formats.frequencies import band_settings, carrier_note
from torchfsim.files.formulas.mapping import CHANNEL_AXES
from torchfsim.files.formulas.reader import ArrayReader
from torchfsim.files.formulas.resolver import SIZE_SETTINGS, Settings, size_settings

_GRID = ("surface.columns", "surface.rows")
_IMPLIED = {*SIZE_SETTINGS.values(), *_GRID, "surface.layers", "surface.mobility"}
S = TypeVar("S", bound=Section)


def section(kind: type[S], settings: Mapping[str, Any]) -> S:
    """Validate one section alone, since incomplete settings may be invalid as a whole."""
    prefix = f"{kind.__name__.lower()}."
    table = {k.removeprefix(prefix): v for k, v in settings.items() if k.startswith(prefix)}
    for key in table.keys() - kind.model_fields:
        raise unknown_setting(prefix + key)
    try:
        return kind(**table)
    except ValidationError as error:
        raise describe(error, prefix) from None


def known_sizes(settings: Mapping[str, Any]) -> dict[str, int]:
    """Return the axis sizes that ``settings`` fix. Defaults of K, M and N do not count."""
    system, surface = section(System, settings), section(Surface, settings)
    sizes = {"K": system.users * system.user_antennas, "M": system.antennas}
    known = {axis: sizes[axis] for axis, key in SIZE_SETTINGS.items() if key in settings}
    known |= {"3": 3, "R": system.user_antennas, "F": system.subcarriers}
    known |= {"E": system.listeners} if system.listeners else {}
    return known | ({"N": surface.atoms} if settings.keys() >= set(_GRID) else {})


def reader_for(files: Workspace, settings: Mapping[str, Any]) -> ArrayReader:
    spherical = section(Channel, settings).wavefront == "spherical"
    run, known = section(Run, settings), known_sizes(settings)
    return ArrayReader(files, run, known, CHANNEL_AXES, spherical)


def subcarriers_in(files: Workspace, settings: Mapping[str, Any]) -> Settings:
    """Infer an unset system.subcarriers if a formula fits only with f indexing them."""
    resolver = reader_for(files, settings).resolver
    named = any("f" in (*a.source.cells, *a.source.subscripts) for a in resolver.arrays)
    if "system.subcarriers" in settings or not named or resolver.possible_fits():
        return {}
    options = [{"system.subcarriers": size} for size in resolver.sizes_in_file() if size <= 4096]
    found = [o for o in options if reader_for(files, {**settings, **o}).resolver.possible_fits()]
    return found[0] if len(found) == 1 else {}


def _panel_size(settings: Mapping[str, Any]) -> Settings:
    """Return a larger width or height where the panel is too small for the atoms."""
    surface = section(Surface, settings)
    pitch = surface.min_spacing_wavelengths * section(System, settings).wavelength_m
    return {
        f"surface.{side}": math.ceil(100 * count * pitch) / 100
        for side, count in (("width_m", surface.columns), ("height_m", surface.rows))
        if count * pitch > getattr(surface, side)
    }


def implied_settings(settings: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return the settings that ``run.channels`` imply, and notes on what was assumed."""
    if settings.keys() >= _IMPLIED:
        return {}, []
    with Workspace(section(Run, settings).channels or ()) as files:
        band = subcarriers_in(files, settings)
        reader = reader_for(files, {**settings, **band})
        sizes, roles = reader.resolve()[-1].sizes, {array.role for array in reader.resolver.arrays}
        listed = band_settings(files)
    found, notes = size_settings(sizes) | band, list(reader.resolver.assumptions())
    if listed.get("system.subcarriers") == sizes["F"]:
        listed = {key: value for key, value in listed.items() if key not in settings}
        found, notes = found | listed, notes + carrier_note(listed)
    unchecked = reader.links and not settings.keys() & SIZE_SETTINGS.values()
    if unchecked and sizes["U"] > sizes.get("M", math.inf):
        notes.append(
            f"There are more users ({sizes['U']}) than antennas ({sizes['M']}). Each row of the "
            "channel is taken as a user: if yours are columns, put the formula in (...)'."
        )
    frozen = section(Channel, settings).scattering == "frozen"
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
            count = getattr(section(Surface, settings), one.partition(".")[2])
            found[other] = max(sizes["N"] // count, 1)
    surface = section(Surface, found | dict(settings))
    found |= _panel_size(found | dict(settings))
    in_one_place = surface.layers == 1 and surface.mobility == "fixed" and surface.plain
    if not ("feed" in roles and in_one_place):  # else the grid does not matter
        notes.append(
            f"The file does not say where the atoms are. They are taken as {surface.layers} "
            f"layer{'s' * (surface.layers > 1)} on a {surface.layout} grid of {surface.columns} × "
            f"{surface.rows}; set surface.layers, columns, rows and layout to your own."
        )
    return found, notes
