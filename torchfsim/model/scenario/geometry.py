"""Where antennas, layers and grids lie.

Users see *positions*: metres from the centre of the antenna array. Solvers use *points*:
wavelengths from the centre of the atom's own layer, which float32 holds well however far the
antennas are.

The L layers of N atoms follow each other along y, with rows along x and columns along z. The
*spread* grid fills the panel evenly, and the *compact* grid has the minimum spacing.
"""

import numpy as np
import torch
from torch import Tensor

from torchfsim.config import Config


def layer_y_m(config: Config) -> np.ndarray:
    """Return the y of each layer's plane, [L]."""
    surface = config.surface
    channel = config.channel
    first = channel.feed_distance_m if channel.link == "far" else surface.feed_gap_m
    pitch = surface.thickness_wavelengths * config.system.wavelength_m / surface.layers
    return first + pitch * np.arange(surface.layers)


def gaps(config: Config) -> tuple[float, float]:
    """Return the gaps from the antennas to the first layer, and between layers, in wavelengths."""
    feed = float(layer_y_m(config)[0]) / config.system.wavelength_m
    return feed, config.surface.thickness_wavelengths / config.surface.layers


def panel(config: Config) -> tuple[float, float]:
    """Return the panel's width and height in wavelengths."""
    wavelength = config.system.wavelength_m
    return config.surface.width_m / wavelength, config.surface.height_m / wavelength


def pitch(config: Config, layout: str) -> tuple[float, float]:
    """Return the pitch along x and z of the ``spread`` or ``compact`` grid, in wavelengths."""
    surface = config.surface
    if layout == "compact":
        return surface.min_spacing_wavelengths, surface.min_spacing_wavelengths
    width, height = panel(config)
    return width / surface.columns, height / surface.rows


def grid(config: Config, layout: str) -> np.ndarray:
    """Return the points of the ``spread`` or ``compact`` grid, [L, N, 3]."""
    surface = config.surface
    along_x, along_z = pitch(config, layout)
    row, column = np.divmod(np.arange(surface.atoms), surface.columns)
    points = np.zeros((surface.layers, surface.atoms, 3))
    points[..., 0] = along_x * (column - (surface.columns - 1) / 2)
    points[..., 2] = along_z * (row - (surface.rows - 1) / 2)
    return points


def antenna_points(config: Config, like: Tensor) -> Tensor:
    """Return the antennas [M, 3] in wavelengths, with the device and precision of ``like``."""
    return linear_array(config.system.antennas, config.system.antenna_spacing_wavelengths, like)


def linear_array(count: int, spacing: float, like: Tensor) -> Tensor:
    """Return ``count`` points [count, 3] along x, centred on the origin."""
    x = torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2
    return torch.nn.functional.pad(x[:, None] * spacing, (0, 2))


def _centres(config: Config, like: Tensor) -> Tensor:
    """Return the layers' centres [L, 1, 3], made on the device, since an upload would wait."""
    y = torch.stack([like.new_full((), plane) for plane in layer_y_m(config).tolist()])
    return torch.nn.functional.pad(y[:, None, None], (1, 1))


def to_points(config: Config, positions: Tensor) -> Tensor:
    """Convert [..., L, N, 3] from metres to wavelengths from each layer's centre."""
    return (positions - _centres(config, positions)) / config.system.wavelength_m


def to_positions(config: Config, points: Tensor) -> Tensor:
    """The inverse of ``to_points``."""
    return points * config.system.wavelength_m + _centres(config, points)
