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
PHASE_COLOURS, PHASE_TICKS = "twilight", {0: "0", math.pi: "π", 2 * math.pi: "2π"}
_ANTENNA: dict[str, Any] = {"color": "limegreen", "marker": "+", "markersize": 5, "linestyle": ""}
_ANTENNA |= {"markeredgewidth": 1.2}
_EDGE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8}


def draw_layer(
    axes: Axes, config: Config, points: np.ndarray, phases: np.ndarray, layer: int
) -> tuple[EllipseCollection, Marks]:
    """Draw a layer of ``points`` [L, N, 3]. Returns its atoms and the marks used."""
    (width, height), size = geometry.panel(config), config.surface.min_spacing_wavelengths
    reach = np.abs(points[..., ::2]).max() + size
    places: dict[str, Any] = {"offsets": points[layer, :, ::2], "offset_transform": axes.transData}
    atoms = EllipseCollection(size, size, 0, units="xy", edgecolors="0.3", linewidths=0.3, **places)
    atoms.set(array=phases[layer] % (2 * np.pi), cmap=PHASE_COLOURS, clim=(0, 2 * np.pi))
    axes.add_collection(atoms)
    axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, fill=False, **_EDGE))
    name, marks = f"Layer {layer + 1}", {}
    if min(width, height) / 2 < reach:
        marks["Edge of the surface"] = _EDGE
    if layer == 0 and config.channel.link == "near":
        count = config.system.antennas
        x = (np.arange(count) - (count - 1) / 2) * config.system.antenna_spacing_wavelengths
        axes.plot(x, 0 * x, **_ANTENNA)
        marks["Antenna, behind layer 1"] = _ANTENNA
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=name)
    return atoms, marks
