"""The feasible layouts of a scenario."""

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.model.scenario import geometry
from torchfsim.plugins import registry
from torchfsim.search.sets.layout import LayoutSet, Limits
from torchfsim.shapes import checked

_CPU = torch.device("cpu")


def limits_of(config: Config) -> Limits:
    return registry.load(registry.MOBILITIES[config.surface.mobility])(config)


def layout_set(
    config: Config, device: torch.device = _CPU, dtype: torch.dtype = torch.float64
) -> LayoutSet:
    """Return the set of points that ``surface.mobility`` allows."""
    found = LayoutSet(limits_of(config), device, dtype)
    if found.is_empty:
        raise InputError("the atoms do not fit on the panel at this surface.port_pitch_wavelengths")
    return found


def start_layout(
    config: Config, device: torch.device = _CPU, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Return the points [1, L, N, 3] that ``solver.start`` names."""
    name = "compact" if config.solver.start == "gathered" else config.surface.layout
    grid = torch.from_numpy(geometry.grid(config, name)[None])
    return layout_set(config, device, dtype).project(grid.to(device, dtype))


def project(config: Config, positions: Tensor) -> Tensor:
    """The nearest feasible positions, in the same shape, unit and precision.

    Args:
        config: Its ``surface`` sets the panel, the spacing and the mobility.
        positions: [B, L, N, 3], in metres.
    """
    axes = {"...": None, "L": config.surface.layers, "N": config.surface.atoms, "3": 3}
    positions = checked("positions", positions, axes, real=True)
    feasible = layout_set(config, positions.device, positions.dtype)
    with switch.as_set(config.run.compile):
        points = feasible.project(geometry.to_points(config, positions))
    return geometry.to_positions(config, points)
