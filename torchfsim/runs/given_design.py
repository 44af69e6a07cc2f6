"""A design that a user gives, as a file or in memory: reading it, and comparing its scenario.

A *design* is the phases, positions and precoder for B drops, on L layers of N atoms. An *export* is
a file that ``torchfsim export`` wrote. It has the array ``EXPORT_MARK``, and states its scenario.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError, warn
from torchfsim.files.containers.workspace import Workspace
from torchfsim.files.disk import PathLike
from torchfsim.files.formats import channel_files
from torchfsim.files.formats.exports import EXPORT_MARK, FEATURES, scenario_arrays
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import Batch, drop_count
from torchfsim.runs.storage import legacy
from torchfsim.solvers.starts.changes import warn_of_changes
from torchfsim.solvers.starts.state import Design

_LARGEST_PHASE = 4 * torch.pi  # radians; a file with larger phases may be in degrees


@dataclass(frozen=True, eq=False)
class Hardware(Batch):
    """What an export or a ``Result`` records of the hardware. Each array is [B or 1, L, N, ...]."""

    position_errors: Tensor | None = None
    phase_errors: Tensor | None = None
    rest_positions: Tensor | None = None  # from which surface.max_travel_m counts


def start_in_file(config: Config, path: PathLike, channels: Channels) -> Design:
    """Read a starting design, and warn of likely mistakes. ``channels`` are the first drops."""
    design = channel_files.load_design(config, path)
    warn_of_another_scenario(config, channels, path)
    with Workspace(path) as files:
        if flags := channel_files.differing_export_flags(config, files, "subcarriers"):
            warn(f"{path} was made with {flags}, so its precoder is left out of the start")
    if design.phases.nan_to_num(nan=0, posinf=0, neginf=0).abs().max() > _LARGEST_PHASE:
        warn(f"{path} has phases beyond ±4π; they are read as radians, and not as degrees")
    warn_of_changes(f"the start {path}", config, design)
    return design


def hardware_in_file(config: Config, path: PathLike, design: Design) -> Hardware:
    """Read the errors and the rest positions that a file holds for its ``design``, if any."""
    atoms = (config.surface.layers, config.surface.atoms)
    shapes = {"position_errors": (*atoms, 3), "phase_errors": atoms, "rest_positions": (*atoms, 3)}
    arrays = {}
    with Workspace(path) as files:
        for name, shape in shapes.items():
            if name in files:
                arrays[name] = _stored_array(files, name, drop_count(design), shape)
    return Hardware(**arrays)


def _stored_array(files: Workspace, name: str, drops: int, shape: tuple[int, ...]) -> Tensor:
    """Return the file's real array [drops or 1, *shape], which may lack axes of length 1."""
    value = torch.from_numpy(np.array(files.read(name), order="C"))
    of_one_drop = [size for size in shape if size > 1]
    sizes = list(value.squeeze().shape)
    # A single design may be built many times, each with other errors.
    has_drop_axis = bool(sizes) and sizes[1:] == of_one_drop
    fits = sizes == of_one_drop or (has_drop_axis and drops in (1, sizes[0]))
    if value.is_complex() or not fits:
        wanted = [drops, *shape]
        raise InputError(f"{name} has shape {list(value.shape)}, but must be real {wanted}")
    return value.reshape(-1, *shape).double()


def warn_of_another_scenario(config: Config, channels: Channels, path: PathLike) -> None:
    """Warn if the file states a scenario, and that differs from the settings."""
    used = scenario_arrays(config, channels)
    with Workspace(path) as files:
        different = [name for name, value in used.items() if _differs(files, name, value)]
        made_for = "dipole" if "dipole_length_m" in files else "aperture"
        if (made_for == "dipole" or EXPORT_MARK in files) and made_for != config.surface.atom:
            different.append(f"its atoms, which are {made_for}s")
        if EXPORT_MARK in files:  # an export has a feature's array only if the feature was used
            features = *FEATURES, "data_share"
            different += [name for name in features if (name in files) != (name in used)]
        legacy.warn_of_isotropic_export(files, path)
    if different:
        warn(f"{path} differs from the settings in {', '.join(different)}; the settings are used")


def _differs(files: Workspace, name: str, in_settings: np.ndarray | float) -> bool:
    """Return whether the file has the array ``name``, with other values beyond rounding."""
    if name not in files or not files.variables()[name].load:
        return False
    if name == "frequencies_hz" and EXPORT_MARK not in files:
        return False  # a foreign file's may be offsets from the carrier, and go with its channels
    in_file = files.read(name).ravel()
    in_settings = np.ravel(in_settings)
    if in_file.shape != in_settings.shape:
        return True
    tolerance = 1e-6 * np.abs(in_settings).max()
    return not np.allclose(in_file, in_settings, rtol=0, atol=tolerance)
