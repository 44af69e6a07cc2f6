"""The format of ``torchfsim export``, which is a .npz or .mat file.

Beside the channels and designs, an export has *scenario arrays*, such as the wavelength and the
powers, with which other programs can compute the same rates. ``EXPORT_MARK`` holds its version.
Axes are letters: B drops (channel draws), F subcarriers, K the users' rows, M base-station
antennas, N atoms and E listeners, which are receivers that are not served.
"""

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
# The scenario arrays that are present only if their feature is in use
FEATURES = ("min_amplitude", "user_antennas", "frequencies_hz")
# The arrays by which each format differs from the one before
_NEW_IN_FORMAT = {
    2: {*FEATURES, "distances", *LISTENER_ARRAY.values()},
    3: {"data_share", "phase_errors", "position_errors"},
}
EXPORT_MARK = "torchfsim_format"
PATTERN_MARK = "dipole_pattern"  # present if the waves get the dipoles' radiation pattern


def oldest_format(names: Iterable[str]) -> int:
    """Return the first format in which arrays of those ``names`` are read correctly."""
    present = set(names)
    needed = [version for version, new in _NEW_IN_FORMAT.items() if new & present]
    return max(needed, default=1)


def scenario_arrays(config: Config, channels: Channels) -> dict[str, Any]:
    """Return the scenario arrays by name, in SI units."""
    system = config.system
    surface = config.surface
    wavelength = system.wavelength_m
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
    antennas = files.real_vector("user_antennas")
    settings = band_settings(files)
    if len(antennas) == 1 and antennas[0] > 1 and antennas[0].is_integer():
        settings["system.user_antennas"] = int(antennas[0])
    return settings


def exported_axes(files: Workspace, name: str) -> str:
    """Return an exported array's axes, such as BKN, or BFKN with subcarriers.

    MATLAB drops trailing axes of length 1, so the number of axes alone does not tell.
    """
    axes = KNOWN_AXES[name]
    if name not in BANDED or "frequencies_hz" not in files:
        return "B" + axes
    shape = files.numeric(name).shape
    if len(shape) == 4 or name == "precoder":
        return "BF" + axes

    def count(name: str) -> int:
        """Return that variable, or 1 if it is absent."""
        return int(files.real_vector(name).prod())

    sizes = {
        "K": math.prod(files.numeric("user_rates").shape[1:]) * count("user_antennas"),
        "M": files.numeric("antenna_positions").shape[0],
        "N": count("columns") * count("rows"),
        "E": count("listeners"),
    }
    # The array has a subcarrier axis if a drop holds more than one matrix.
    elements_per_drop = math.prod(shape[1:])
    elements_per_matrix = math.prod(sizes[axis] for axis in axes)
    return "BF" + axes if elements_per_drop > elements_per_matrix else "B" + axes


def save_arrays(stream: Any, suffix: str, arrays: dict[str, Any]) -> None:
    """Write ``arrays`` in NumPy's format for the suffix .npz, and otherwise in MATLAB's."""
    if suffix == ".npz":
        np.savez(stream, **arrays)
        return
    import scipy.io

    for_matlab = {name: _without_integers(values) for name, values in arrays.items()}
    scipy.io.savemat(stream, for_matlab, oned_as="column")


def _without_integers(values: Any) -> Any:
    """Turn integers into doubles, since MATLAB rounds any arithmetic with an integer type."""
    return values * 1.0 if np.asarray(values).dtype.kind == "i" else values
