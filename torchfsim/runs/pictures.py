"""A picture of each layer's atoms, coloured by phase."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from torchfsim.config import Config
from torchfsim.model import geometry

_CARD_INCHES = (3.6, 1.85)  # what a TensorBoard card shows without scaling, at 100 dpi


def layout_figure(config: Config, trail: np.ndarray, phases: np.ndarray, title: str) -> Figure:
    """One panel a layer, with the atoms at the end of ``trail`` [T, L, N, 3], in wavelengths."""
    layers = len(phases)
    columns = min(layers, 4)
    rows = math.ceil(layers / columns)
    figure = Figure(figsize=(2.1 * columns + 0.9, 2.1 * rows + 0.5), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    for axes in panels[layers:]:
        axes.set_axis_off()
    for layer, axes in enumerate(panels[:layers]):
        atoms = _draw_layer(axes, config, trail, phases, layer)
        axes.set_xlabel("x (λ)", fontsize=8)
        axes.set_ylabel("z (λ)" if layer % columns == 0 else "", fontsize=8)
        axes.tick_params(labelsize=7)
    bar = figure.colorbar(atoms, ax=list(panels), shrink=0.8)
    bar.set_ticks([0, np.pi, 2 * np.pi], labels=["0", "π", "2π"], fontsize=8)
    bar.set_label("Phase", fontsize=8)
    figure.suptitle(title, fontsize=9)
    return figure


def layout_card(
    config: Config, trail: np.ndarray, phases: np.ndarray, title: str, whole: bool
) -> Figure:
    """A picture without axes, which draws ten times faster.

    It has the ``whole`` stack, or else its first, middle and last layer at the size of a card.
    """
    layers = len(phases)
    shown = list(range(layers)) if whole else sorted({0, layers // 2, layers - 1})
    rows = math.ceil(len(shown) / 3)
    height = _CARD_INCHES[1] + (rows - 1) * _CARD_INCHES[0] / 2.6
    figure = Figure(figsize=(_CARD_INCHES[0], height), dpi=200 if whole else 100)
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.6 / height, 0.04, 0.2)
    for place, layer in enumerate(shown, 1):
        axes = figure.add_subplot(rows, min(3, len(shown)), place, xticks=[], yticks=[])
        _draw_layer(axes, config, trail, phases, layer)
    figure.suptitle(title, fontsize=8, y=1 - 0.02 / height)
    return figure


def _draw_layer(
    axes: Axes, config: Config, trail: np.ndarray, phases: np.ndarray, layer: int
) -> EllipseCollection:
    """Crosses mark the antennas, and lines lead from dots where the atoms started."""
    (width, height), size = geometry.panel(config), config.surface.min_spacing_wavelengths
    ways, reach = trail[:, layer, :, ::2].swapaxes(0, 1), np.abs(trail[..., ::2]).max() + size
    atoms = EllipseCollection(
        size,
        size,
        0,
        units="xy",
        offsets=ways[:, -1],
        offset_transform=axes.transData,
        array=phases[layer] % (2 * np.pi),
        cmap="twilight",
        clim=(0, 2 * np.pi),
        edgecolors="0.3",
        linewidths=0.3,
    )
    axes.add_collection(atoms)
    axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, fill=False, color="0.6"))
    name = f"Layer {layer + 1}"
    if len(trail) > 1:
        axes.add_collection(LineCollection(list(ways), colors="darkorange", linewidths=1.0))
        axes.plot(*ways[:, 0].T, "o", color="darkorange", markersize=1.8)
        name += f", ≤ {np.linalg.norm(trail[-1, layer] - trail[0, layer], axis=-1).max():.2g} λ"
    if layer == 0 and config.channel.link == "near":
        count = config.system.antennas
        x = (np.arange(count) - (count - 1) / 2) * config.system.antenna_spacing_wavelengths
        axes.plot(x, 0 * x, "+", color="limegreen", markersize=5, markeredgewidth=1.2)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_title(name, fontsize=7.5, pad=3)
    return atoms
