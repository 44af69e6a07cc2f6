"""TensorBoard's pictures of each layer's atoms, coloured by phase.

Pillow draws them. Importing Matplotlib and drawing with it would be a fifth of a short run.
A ``trail`` [T, L, N, 3] has the points of the N atoms on L layers at T times, in wavelengths.
A picture shows ``reach`` wavelengths on each side of a layer's centre. Other lengths are in pixels.
Pillow's anchors, such as "lm" for left and middle, say which point of a text is placed.
"""

import functools
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchfsim.config import Config
from torchfsim.model.scenario import geometry

WIDTH = 720  # A TensorBoard card shows half this width without scaling.
SIDE = 228  # of one layer's picture
_COLUMNS = 3
_GAP = 10  # between two layers
_HEADING_HEIGHT = 32  # above each layer
_TITLE_HEIGHT = 64
_LEGEND_HEIGHT = 84
_PHASE_BAR_WIDTH = 240
_LARGE_ATOM_RADIUS = 14  # Larger atoms are drawn below their trails, and smaller ones above.
_ANTENNA_COLOUR = "limegreen"
_TRAIL_COLOUR = "darkorange"
_EDGE_COLOUR = "darkgray"


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    """Return Matplotlib's DejaVu Sans, which has λ and π."""
    spec = find_spec("matplotlib")
    assert spec and spec.origin
    return ImageFont.truetype(Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", 20)


def colour(phase: float) -> tuple[int, ...]:
    """Return a cyclic colour: light at 0, then blue, dark at π, and red."""
    lightness = 135 + 95 * math.cos(phase)
    blueness = math.sin(phase)
    red = lightness - 60 * blueness
    green = lightness - 25 * blueness**2
    blue = lightness + 60 * blueness
    return round(red), round(green), round(blue)


def cards(config: Config, trail: np.ndarray, phases: np.ndarray, title: str) -> list[np.ndarray]:
    """Return RGB arrays of all layers, and of the first, middle and last at the size of a card.

    ``trail`` has the atoms' points so far, and ``phases`` [L, N] their latest phases. A card is
    TensorBoard's tile for one picture.
    """
    count = len(phases)
    all_layers = _card(config, trail, phases, title, list(range(count)))
    one_row = all_layers
    if count > _COLUMNS:
        one_row = _card(config, trail, phases, title, [0, count // 2, count - 1])
    return [np.asarray(all_layers), np.asarray(one_row.reduce(2))]


def _card(
    config: Config, trail: np.ndarray, phases: np.ndarray, title: str, layers: list[int]
) -> Image.Image:
    """Draw the ``layers`` in a grid, between the ``title`` and a legend."""
    rows = math.ceil(len(layers) / _COLUMNS)
    columns = min(_COLUMNS, len(layers))
    row_height = _HEADING_HEIGHT + SIDE
    bottom = _TITLE_HEIGHT + rows * row_height
    image = Image.new("RGB", (WIDTH, bottom + _LEGEND_HEIGHT), "white")
    pen = ImageDraw.Draw(image)
    pen.multiline_text((WIDTH / 2, 6), title, "black", _font(), "ma", align="center")

    xz = trail[..., ::2]  # a layer lies in the x-z plane
    reach = float(np.abs(xz).max()) + config.surface.min_spacing_wavelengths
    for number, layer in enumerate(layers):
        row, column = divmod(number, columns)
        from_centre = (column - columns / 2) * (SIDE + _GAP)
        left = round((WIDTH + _GAP) / 2 + from_centre)
        top = _TITLE_HEIGHT + _HEADING_HEIGHT + row * row_height
        image.paste(layer_picture(config, trail, phases, layer, reach), (left, top))
        pen.text((left + SIDE / 2, top - 4), _heading(trail, layer), "black", _font(), "md")

    _draw_scale_bar(pen, reach, bottom + 22)
    _draw_phase_bar(pen, bottom + 22)
    _draw_key(pen, _marks(config, trail, reach), bottom + 62)
    return image


def _heading(trail: np.ndarray, layer: int) -> str:
    """Name a layer, with the longest move of its atoms once there is a trail."""
    name = f"Layer {layer + 1}"
    if len(trail) == 1:
        return name
    moves = trail[-1, layer] - trail[0, layer]
    return f"{name}, ≤ {np.linalg.norm(moves, axis=-1).max():.2g} λ"


def scale_bar(reach: float) -> tuple[float, float]:
    """Return a round length of at most ``reach`` wavelengths, and its pixels."""
    decade = 10 ** math.floor(math.log10(reach))
    round_lengths = (decade, 2 * decade, 5 * decade)
    length = max(each for each in round_lengths if each <= reach * (1 + 1e-9))
    return length, SIDE * length / (2 * reach)


def _draw_scale_bar(pen: ImageDraw.ImageDraw, reach: float, y: int) -> None:
    length, pixels = scale_bar(reach)
    pen.line([12, y, 12 + pixels, y], "black", 4)
    pen.text((22 + pixels, y), f"{length:g} λ", "black", _font(), "lm")


def _draw_phase_bar(pen: ImageDraw.ImageDraw, y: int) -> None:
    left = 420
    pen.text((left - 10, y), "Phase  0", "black", _font(), "rm")
    for offset in range(_PHASE_BAR_WIDTH):
        x = left + offset
        pen.line([x, y - 10, x, y + 10], colour(math.tau * offset / _PHASE_BAR_WIDTH))
    pen.text((left + _PHASE_BAR_WIDTH + 10, y), "2π", "black", _font(), "lm")


def _marks(config: Config, trail: np.ndarray, reach: float) -> dict[str, str]:
    """Return the colour of each mark that can be seen, by its sign and its meaning."""
    marks = {}
    if min(geometry.panel(config)) / 2 < reach:
        marks["— Edge"] = _EDGE_COLOUR
    if len(trail) > 1:
        marks["•— Start and trail (≤ longest move)"] = _TRAIL_COLOUR
    if config.channel.link == "near":
        marks["+ Antenna"] = _ANTENNA_COLOUR
    return marks


def _draw_key(pen: ImageDraw.ImageDraw, marks: dict[str, str], y: int) -> None:
    """Write the ``marks`` side by side, each with its sign in its colour."""
    x = 12.0
    for text, sign_colour in marks.items():
        sign = text.split()[0]
        pen.text((x, y), text, "black", _font(), "lm")
        pen.text((x, y), sign, sign_colour, _font(), "lm", stroke_width=1)
        x += _font().getlength(text) + 30


def layer_picture(
    config: Config, trail: np.ndarray, phases: np.ndarray, layer: int, reach: float
) -> Image.Image:
    """Draw a layer out to ``reach`` wavelengths from its centre, with x to the right and z up."""
    # It is drawn at twice its size and then halved, for smooth edges. So its centre is at SIDE.
    image = Image.new("RGB", (2 * SIDE, 2 * SIDE), "white")
    pen = ImageDraw.Draw(image)
    scale = SIDE / reach  # pixels per wavelength
    half_surface = scale * np.array(geometry.panel(config)) / 2
    pen.rectangle([*(SIDE - half_surface), *(SIDE + half_surface)], outline=_EDGE_COLOUR, width=4)

    xz = trail[:, layer, :, ::2].swapaxes(0, 1)  # [N, T, 2]
    paths = np.nan_to_num(SIDE + scale * xz * [1, -1])  # an image's rows count downwards
    radius = max(scale * config.surface.min_spacing_wavelengths / 2, 4)
    if radius > _LARGE_ATOM_RADIUS:
        _draw_atoms(pen, paths[:, -1], phases[layer], radius)
        _draw_trails(pen, paths)
    else:
        _draw_trails(pen, paths)
        _draw_atoms(pen, paths[:, -1], phases[layer], radius)
    if layer == 0 and config.channel.link == "near":
        _draw_antennas(pen, config, scale)
    pen.rectangle([0, 0, 2 * SIDE - 1, 2 * SIDE - 1], outline="black", width=3)
    return image.reduce(2)


def _draw_atoms(
    pen: ImageDraw.ImageDraw, centres: np.ndarray, phases: np.ndarray, radius: float
) -> None:
    for centre, phase in zip(centres, np.nan_to_num(phases), strict=True):
        pen.ellipse([*(centre - radius), *(centre + radius)], colour(phase), "dimgray")


def _draw_trails(pen: ImageDraw.ImageDraw, paths: np.ndarray) -> None:
    """Draw each atom's path [T, 2] with a dot at its start, unless there is only the start."""
    if paths.shape[1] == 1:
        return
    for path in paths:
        start = path[0]
        pen.line(path.ravel().tolist(), _TRAIL_COLOUR, 4)
        pen.ellipse([*(start - 5), *(start + 5)], _TRAIL_COLOUR)


def _draw_antennas(pen: ImageDraw.ImageDraw, config: Config, scale: float) -> None:
    count = config.system.antennas
    spacing = scale * config.system.antenna_spacing_wavelengths
    for x in SIDE + spacing * (np.arange(count) - (count - 1) / 2):
        pen.line([x - 13, SIDE, x + 13, SIDE], _ANTENNA_COLOUR, 6)
        pen.line([x, SIDE - 13, x, SIDE + 13], _ANTENNA_COLOUR, 6)
