"""A layer's atoms on Matplotlib axes, coloured by phase."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Rectangle

from torchfsim.config import Config
from torchfsim.model.scenario import geometry

Marks = dict[str, dict[str, Any]]  # what each mark means, and the style of a line that shows it
PHASE_COLOURS = "twilight"  # a cyclic map, so that 0 and 2π look alike
PHASE_TICKS = {0: "0", math.pi: "π", 2 * math.pi: "2π"}
_ANTENNA_STYLE: dict[str, Any] = {
    "color": "limegreen",
    "marker": "+",
    "markersize": 5,
    "linestyle": "",
    "markeredgewidth": 1.2,
}
_EDGE_STYLE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8}


def draw_layer(
    axes: Axes, config: Config, points: np.ndarray, phases: np.ndarray, layer: int
) -> tuple[EllipseCollection, Marks]:
    """Draw one layer of ``points`` [L, N, 3] and ``phases`` [L, N], as seen along the y axis.

    ``points`` are the (x, y, z) of the N atoms on each of L layers, in wavelengths. Each atom is a
    disc as wide as the least spacing, so two discs touch where that constraint is active. Returns
    the atoms, and the marks that a legend needs.
    """
    diameter = config.surface.min_spacing_wavelengths
    xz = points[..., ::2]  # [L, N, 2]
    atoms = EllipseCollection(
        diameter,
        diameter,
        angles=0,
        units="xy",
        edgecolors="0.3",
        linewidths=0.3,
        offsets=xz[layer],
        offset_transform=axes.transData,
    )
    atoms.set(array=phases[layer] % math.tau, cmap=PHASE_COLOURS, clim=(0, math.tau))
    axes.add_collection(atoms)

    width, height = geometry.panel(config)
    corner = (-width / 2, -height / 2)
    axes.add_patch(Rectangle(corner, width, height, fill=False, **_EDGE_STYLE))

    marks = {}
    half_view = np.abs(xz).max() + diameter  # the same for all layers
    if min(width, height) / 2 < half_view:
        marks["Edge of the surface"] = _EDGE_STYLE
    if layer == 0 and config.channel.link == "near":
        _draw_antennas(axes, config)
        marks["Antenna, behind layer 1"] = _ANTENNA_STYLE
    limits = (-half_view, half_view)
    axes.set(xlim=limits, ylim=limits, aspect="equal", title=f"Layer {layer + 1}")
    return atoms, marks


def _draw_antennas(axes: Axes, config: Config) -> None:
    """Mark the base station's antennas, a uniform linear array that is centred on the x axis."""
    count = config.system.antennas
    from_centre = np.arange(count) - (count - 1) / 2
    x = from_centre * config.system.antenna_spacing_wavelengths
    axes.plot(x, np.zeros(count), **_ANTENNA_STYLE)
