"""The feasible layouts of a scenario: their limits, the starting layout, and the projection.

A *layout* is the points [L, N, 3] of all atoms, in wavelengths from their layer's centre.
*Positions* are the same in metres. The *limits* hold a box for each atom, and the minimum spacing.
An atom's *travel* is how far it moves from its resting place, along each axis.
"""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import remembered_on_device
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.model.scenario import geometry
from torchfsim.plugins import registry
from torchfsim.search.sets.layout import LayoutSet, Limits
from torchfsim.shapes import checked

_CPU = torch.device("cpu")
_REMEMBERED = 32  # scenarios whose sets are kept


@functools.lru_cache(_REMEMBERED)
def limits_of(config: Config) -> Limits:
    """Return the limits of ``surface.mobility``, and of the travel from ``solver.start``."""
    limits = registry.load(registry.MOBILITIES[config.surface.mobility])(config)
    if config.surface.max_travel_m is None:
        return limits
    travel = config.surface.max_travel_m / config.system.wavelength_m
    return within_travel(limits, start_layout(config), travel)


def within_travel(limits: Limits, rest: Tensor, travel: float) -> Limits:
    """Narrow ``limits`` to ``travel`` wavelengths around the first of the layouts ``rest``."""
    centre = rest[0].double().numpy(force=True)
    lower = np.clip(centre - travel, limits.lower, limits.upper)
    upper = np.clip(centre + travel, limits.lower, limits.upper)
    return replace(limits, lower=lower, upper=upper)


def with_any_travel(config: Config) -> Config:
    """Return the settings without their limit on the atoms' travel."""
    unlimited = config.surface.max_travel_m is None
    return config if unlimited else config.replace({"surface.max_travel_m": None})


def layout_set(
    config: Config, device: torch.device = _CPU, dtype: torch.dtype = torch.float64
) -> LayoutSet:
    """Return the set of points within ``limits_of``."""
    return set_within(limits_of(config), device, dtype)


@remembered_on_device(_REMEMBERED)
def set_within(limits: Limits, device: torch.device, dtype: torch.dtype) -> LayoutSet:
    feasible = LayoutSet(limits, device, dtype)
    if feasible.is_empty:
        raise InputError("the atoms do not fit on the panel at this surface.port_pitch_wavelengths")
    return feasible


def start_layout(
    config: Config, device: torch.device = _CPU, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Return the points [1, L, N, 3] that ``solver.start`` names."""
    return _start_layout(config, device, dtype).clone()


@remembered_on_device(_REMEMBERED)
def _start_layout(config: Config, device: torch.device, dtype: torch.dtype) -> Tensor:
    # A "gathered" start is the feasible layout nearest to the grid at the minimum spacing.
    name = "compact" if config.solver.start == "gathered" else config.surface.layout
    grid = torch.from_numpy(geometry.grid(config, name)[None])
    return layout_set(with_any_travel(config), device, dtype).project(grid.to(device, dtype))


def project(config: Config, positions: Tensor) -> Tensor:
    """The nearest feasible positions, in the same shape, unit and precision.

    Args:
        config: Its ``surface`` sets the panel, the spacing and the mobility. Any
            limit on the travel counts from the layout of ``solver.start``.
        positions: [B, L, N, 3], in metres.
    """
    axes = {"...": None, "L": config.surface.layers, "N": config.surface.atoms, "3": 3}
    positions = checked("positions", positions, axes, real=True)
    feasible = layout_set(config, positions.device, positions.dtype)
    with switch.off_if_never(config.run.compile):
        points = feasible.project(geometry.to_points(config, positions))
    return geometry.to_positions(config, points)
