"""The feasible layouts of a scenario."""

from dataclasses import replace

import numpy as np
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


def limits_of(config: Config, rest: Tensor | None = None) -> Limits:
    """Return the limits of ``surface.mobility``, and of the travel from ``rest`` [1, L, N, 3].

    By default, atoms rest on the layout that ``solver.start`` names.
    """
    limits = registry.load(registry.MOBILITIES[config.surface.mobility])(config)
    if config.surface.max_travel_m is None:
        return limits
    centre = (start_layout(config) if rest is None else rest)[0].double().numpy(force=True)
    travel = config.surface.max_travel_m / config.system.wavelength_m
    lower, upper = (np.clip(centre + way, limits.lower, limits.upper) for way in (-travel, travel))
    return replace(limits, lower=lower, upper=upper)


def with_any_travel(config: Config) -> Config:
    unlimited = config.surface.max_travel_m is None
    return config if unlimited else config.replace({"surface.max_travel_m": None})


def layout_set(
    config: Config,
    device: torch.device = _CPU,
    dtype: torch.dtype = torch.float64,
    rest: Tensor | None = None,
) -> LayoutSet:
    """Return the set of points within ``limits_of``."""
    found = LayoutSet(limits_of(config, rest), device, dtype)
    if found.is_empty:
        raise InputError("the atoms do not fit on the panel at this surface.port_pitch_wavelengths")
    return found


def start_layout(
    config: Config, device: torch.device = _CPU, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Return the points [1, L, N, 3] that ``solver.start`` names."""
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
    with switch.as_set(config.run.compile):
        points = feasible.project(geometry.to_points(config, positions))
    return geometry.to_positions(config, points)
