"""The export format: its mark, its scenario arrays, and its two containers."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torchfsim.config import Config
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.formats.frequencies import band_settings
from torchfsim.files.formulas.mapping import BANDED, KNOWN_AXES
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.subcarriers import frequencies_hz

EXPORT_VERSION = 3
# Scenario arrays that stand for a feature
FEATURES = ("min_amplitude", "user_antennas", "frequencies_hz")
# The arrays by which each format differs from the one before
_SINCE = {
    2: {*FEATURES, "distances", *LISTENER_ARRAY.values()},
    3: {"data_share", "phase_errors", "position_errors"},
}
EXPORT_MARK = "torchfsim_format"
PATTERN_MARK = "dipole_pattern"  # present if the waves get the dipoles' radiation pattern


def oldest_format(names: Iterable[str]) -> int:
    """Return the first format in which arrays of those ``names`` are read correctly."""
    return max((number for number, new in _SINCE.items() if new & set(names)), default=1)


def scenario_arrays(config: Config, channels: Channels) -> dict[str, Any]:
    system, surface, wavelength = config.system, config.surface, config.system.wavelength_m
    antennas = geometry.antenna_points(config, torch.zeros(1, dtype=torch.float64)) * wavelength
    optional: dict[str, Any] = {}
    if surface.atom == "dipole":
        optional["dipole_length_m"] = surface.dipole_length_wavelengths * wavelength
        optional["dipole_efficiency"] = surface.dipole_efficiency
    if surface.min_amplitude < 1:
        names = {"min_amplitude", "amplitude_offset", "amplitude_exponent"}
        optional |= surface.model_dump(include=names)
    if system.user_antennas > 1:
        optional["user_antennas"] = system.user_antennas
    if system.subcarriers > 1:
        optional["frequencies_hz"] = frequencies_hz(config, channels)
    if config.channel.coherence_symbols:
        optional["data_share"] = config.data_share
    return optional | {
        "wavelength_m": wavelength,
        "atom_area_m2": surface.atom_area_wavelengths2 * wavelength**2,
        "antenna_positions": antennas.numpy(),
        "layer_y_m": geometry.layer_y_m(config),
        "power_w": system.power_w,
        "noise_w": system.noise_w,
        "columns": surface.columns,
        "rows": surface.rows,
        "width_m": surface.width_m,
        "height_m": surface.height_m,
        "min_spacing_m": surface.min_spacing_wavelengths * wavelength,
    }


def stated_features(files: Workspace) -> dict[str, Any]:
    """Return the settings that a file's ``user_antennas`` and ``frequencies_hz`` imply."""
    antennas, found = files.real_vector("user_antennas"), band_settings(files)
    if len(antennas) == 1 and antennas[0] > 1 and antennas[0].is_integer():
        found["system.user_antennas"] = int(antennas[0])
    return found


def exported_axes(files: Workspace, name: str) -> str:
    """Return an exported array's axes, even if MATLAB has dropped its trailing axes of 1."""
    axes = KNOWN_AXES[name]
    if name not in BANDED or "frequencies_hz" not in files:
        return "B" + axes
    shape = files.numeric(name).shape
    if len(shape) == 4 or name == "precoder":
        return "BF" + axes

    def count(name: str) -> int:
        return int(files.real_vector(name).prod())

    sizes = {
        "K": math.prod(files.numeric("user_rates").shape[1:]) * count("user_antennas"),
        "M": files.numeric("antenna_positions").shape[0],
        "N": count("columns") * count("rows"),
        "E": count("listeners"),
    }
    return ("BF" if math.prod(shape[1:]) > math.prod(sizes[a] for a in axes) else "B") + axes


def save_arrays(stream: Any, suffix: str, arrays: dict[str, Any]) -> None:
    if suffix == ".npz":
        np.savez(stream, **arrays)
        return
    import scipy.io

    # MATLAB rounds any arithmetic that involves an integer type, so counts go as doubles.
    doubles = {k: v * 1.0 if np.asarray(v).dtype.kind == "i" else v for k, v in arrays.items()}
    scipy.io.savemat(stream, doubles, oned_as="column")
