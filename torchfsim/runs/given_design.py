"""A design that a user gives, as a file or in memory: reading it, and comparing its scenario."""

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

_LARGEST_PHASE = 4 * torch.pi  # that a file is expected to hold, in radians


@dataclass(frozen=True, eq=False)
class Hardware(Batch):
    """What an export or a ``Result`` records of the hardware. Each array is [B or 1, L, N, ...]."""

    position_errors: Tensor | None = None
    phase_errors: Tensor | None = None
    rest_positions: Tensor | None = None


def start_in_file(config: Config, path: PathLike, channels: Channels) -> Design:
    """Read a start for those first ``channels``, with a warning for all that may not be meant."""
    design = channel_files.load_design(config, path)
    warn_of_another_scenario(config, channels, path)
    with Workspace(path) as files:
        if theirs := channel_files.differing_export_flags(config, files, "subcarriers"):
            warn(f"{path} was made with {theirs}, so its precoder is left out of the start")
    if design.phases.nan_to_num(0, 0, 0).abs().max() > _LARGEST_PHASE:
        warn(f"{path} has phases beyond ±4π; they are read as radians, and not as degrees")
    warn_of_changes(f"the start {path}", config, design)
    return design


def hardware_in_file(config: Config, path: PathLike, design: Design) -> Hardware:
    atoms = config.surface.layers, config.surface.atoms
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
    found = list(value.squeeze().shape)
    # A single design may be built many times, each with other errors.
    has_drops = found[1:] == of_one_drop and drops in (1, found[0] if found else 0)
    if value.is_complex() or not (found == of_one_drop or has_drops):
        wanted = [drops, *shape]
        raise InputError(f"{name} has shape {list(value.shape)}, but must be real {wanted}")
    return value.reshape(-1, *shape).double()


def warn_of_another_scenario(config: Config, channels: Channels, path: PathLike) -> None:
    """Warn if the file states a scenario, and that differs from the settings."""
    used = scenario_arrays(config, channels)
    with Workspace(path) as files:
        different = [name for name, ours in used.items() if _differs(files, name, ours)]
        made_for = "dipole" if "dipole_length_m" in files else "aperture"
        if (made_for == "dipole" or EXPORT_MARK in files) and made_for != config.surface.atom:
            different.append(f"its atoms, which are {made_for}s")
        if EXPORT_MARK in files:  # it has these only if it was made for them
            features = *FEATURES, "data_share"
            different += [name for name in features if (name in files) != (name in used)]
        legacy.warn_of_isotropic_export(files, path)
    if different:
        warn(f"{path} differs from the settings in {', '.join(different)}; the settings are used")


def _differs(files: Workspace, name: str, ours: np.ndarray | float) -> bool:
    if name not in files or not files.variables()[name].load:
        return False
    if name == "frequencies_hz" and EXPORT_MARK not in files:
        return False  # they may count from the carrier, and are the channels' anyway
    theirs = files.read(name).ravel()
    ours = np.ravel(ours)
    slack = 1e-6 * np.abs(ours).max()
    return theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=0, atol=slack)
