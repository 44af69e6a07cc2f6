"""Pictures of each layer's atoms, coloured by phase."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from torchfsim.config import Config
from torchfsim.model.scenario import geometry

Marks = dict[str, dict[str, Any]]  # what each mark means, and the style of a line that shows it
PHASE_COLOURS, PHASE_TICKS = "twilight", {0: "0", math.pi: "π", 2 * math.pi: "2π"}
_ANTENNA: dict[str, Any] = {"color": "limegreen", "marker": "+", "markersize": 5, "linestyle": ""}
_ANTENNA |= {"markeredgewidth": 1.2}
_TRAIL: dict[str, Any] = {"color": "darkorange", "marker": "o", "markersize": 1.8, "linewidth": 1}
_EDGE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8}
# In inches. A TensorBoard card shows this width without scaling, at 100 dpi.
_WIDTH, _SIDE, _GAP, _HEADING, _TITLE, _LEGEND = 3.6, 1.14, 0.05, 0.18, 0.34, 0.42


def card_pixels(
    config: Config, trail: np.ndarray, phases: np.ndarray, title: str
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the ``layout_card`` of the whole stack and the small one, as RGB arrays."""

    def drawn(whole: bool) -> np.ndarray:
        canvas = FigureCanvasAgg(layout_card(config, trail, phases, title, whole))
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]

    large = drawn(True)
    if len(phases) > 3:
        return large, drawn(False)
    # Both show the same, and drawing is most of a short run's logging.
    even = large[: len(large) // 2 * 2].astype(np.uint16)
    halved = (even[::2, ::2] + even[::2, 1::2] + even[1::2, ::2] + even[1::2, 1::2]) // 4
    return large, halved.astype(np.uint8)


def layout_card(
    config: Config, trail: np.ndarray, phases: np.ndarray, title: str, whole: bool
) -> Figure:
    """Draw the layers without ticks or automatic layout, which is ten times faster.

    It has the ``whole`` stack, or else its first, middle and last layer at the size of a card.
    """
    layers = len(phases)
    shown = list(range(layers)) if whole else sorted({0, layers // 2, layers - 1})
    rows, columns = math.ceil(len(shown) / 3), min(3, len(shown))
    height = _TITLE + rows * (_HEADING + _SIDE) + _LEGEND
    figure = Figure(figsize=(_WIDTH, height), dpi=200 if whole else 100)
    marks: Marks = {}
    for place, layer in enumerate(shown):
        row, column = divmod(place, columns)
        left = (_WIDTH + _GAP) / 2 + (column - columns / 2) * (_SIDE + _GAP)
        bottom = _LEGEND + (rows - 1 - row) * (_HEADING + _SIDE)
        axes = _add_axes(figure, left, bottom, _SIDE, _SIDE)
        marks |= draw_layer(axes, config, trail, phases, layer)[1]
        axes.set_title(axes.get_title(), fontsize=7.5, pad=3, y=1)
    _draw_legend(figure, marks, float(np.ptp(axes.get_xlim())))
    figure.suptitle(title, fontsize=8, y=1 - 0.02 / height, parse_math=False)
    return figure


def _add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.xaxis.set_visible(False)
    axes.yaxis.set_visible(False)
    return axes


def _draw_legend(figure: Figure, marks: Marks, span: float) -> None:
    """Draw a scale for panels ``span`` wavelengths wide, a colour bar, and the marks."""
    inches: dict[str, Any] = {"transform": figure.dpi_scale_trans}
    text_style: dict[str, Any] = {"fontsize": 7, "va": "center"} | inches
    decade = 10 ** math.floor(math.log10(span / 2))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= span / 2 * (1 + 1e-9))
    end = 0.06 + _SIDE * length / span
    bar = Line2D([0.06, end], [0.31, 0.31], color="black", solid_capstyle="butt", **inches)
    figure.add_artist(bar)
    figure.text(end + 0.05, 0.31, f"{length:g} λ", **text_style)

    colours = _add_axes(figure, 2.1, 0.26, 1.2, 0.1)
    colours.imshow(np.linspace(0, 1, 128)[None], cmap=PHASE_COLOURS, aspect="auto")
    figure.text(2.05, 0.31, "Phase  0", ha="right", **text_style)
    figure.text(3.35, 0.31, "2π", **text_style)

    left = 0.06
    for name, style in marks.items():
        sample = Line2D([left + 0.03, left + 0.14], [0.1, 0.1], markevery=[0], **style, **inches)
        figure.add_artist(sample)
        figure.text(left + (0.1 if style is _ANTENNA else 0.18), 0.1, name, **text_style)
        left += 0.3 + 0.05 * len(name)


def draw_layer(
    axes: Axes, config: Config, trail: np.ndarray, phases: np.ndarray, layer: int
) -> tuple[EllipseCollection, Marks]:
    """Draw a layer at the end of ``trail`` [T, L, N, 3]. Returns its atoms and the marks used."""
    (width, height), size = geometry.panel(config), config.surface.min_spacing_wavelengths
    paths, reach = trail[:, layer, :, ::2].swapaxes(0, 1), np.abs(trail[..., ::2]).max() + size
    places: dict[str, Any] = {"offsets": paths[:, -1], "offset_transform": axes.transData}
    atoms = EllipseCollection(size, size, 0, units="xy", edgecolors="0.3", linewidths=0.3, **places)
    atoms.set(array=phases[layer] % (2 * np.pi), cmap=PHASE_COLOURS, clim=(0, 2 * np.pi))
    atoms.set_zorder(1 if size > reach / 8 else 3)  # a trail would hide a small atom's colour
    axes.add_collection(atoms)
    axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, fill=False, **_EDGE))
    name, marks = f"Layer {layer + 1}", {}
    if min(width, height) / 2 < reach:
        marks["Edge"] = _EDGE
    if len(trail) > 1:
        axes.add_collection(LineCollection(list(paths), colors=_TRAIL["color"], linewidths=1.0))
        axes.plot(*paths[:, 0].T, linestyle="", **_TRAIL)
        name += f", ≤ {np.linalg.norm(trail[-1, layer] - trail[0, layer], axis=-1).max():.2g} λ"
        marks["Start and trail (≤ longest move)"] = _TRAIL
    if layer == 0 and config.channel.link == "near":
        count = config.system.antennas
        x = (np.arange(count) - (count - 1) / 2) * config.system.antenna_spacing_wavelengths
        axes.plot(x, 0 * x, **_ANTENNA)
        marks["Antenna"] = _ANTENNA
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=name)
    return atoms, marks
