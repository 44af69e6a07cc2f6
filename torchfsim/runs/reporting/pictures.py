"""TensorBoard's pictures of each layer's atoms, coloured by phase.

Pillow draws them. Importing Matplotlib and drawing with it would be a fifth of a short run.
"""

import functools
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchfsim.config import Config
from torchfsim.model.scenario import geometry

# In pixels. A TensorBoard card shows half this width without scaling.
WIDTH, SIDE, _GAP, _HEADING, _TITLE, _LEGEND = 720, 228, 10, 32, 64, 84
_ANTENNA, _TRAIL, _EDGE = "limegreen", "darkorange", "darkgray"


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    """Return Matplotlib's DejaVu Sans, which has λ and π."""
    spec = find_spec("matplotlib")
    assert spec and spec.origin
    return ImageFont.truetype(Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", 20)


def colour(phase: float) -> tuple[int, ...]:
    """Return a cyclic colour: light at 0, then blue, dark at π, and red."""
    light, hue = 135 + 95 * math.cos(phase), math.sin(phase)
    return round(light - 60 * hue), round(light - 25 * hue**2), round(light + 60 * hue)


def cards(config: Config, trail: np.ndarray, phases: np.ndarray, title: str) -> list[np.ndarray]:
    """Return RGB arrays of all layers, and of the first, middle and last at the size of a card.

    ``trail`` [T, L, N, 3] has the points so far, and ``phases`` [L, N] the last ones.
    """
    count = len(phases)
    whole = _card(config, trail, phases, title, list(range(count)))
    some = _card(config, trail, phases, title, [0, count // 2, count - 1]) if count > 3 else whole
    return [np.asarray(whole), np.asarray(some.reduce(2))]


def _card(
    config: Config, trail: np.ndarray, phases: np.ndarray, title: str, layers: list[int]
) -> Image.Image:
    rows, columns = math.ceil(len(layers) / 3), min(3, len(layers))
    bottom = _TITLE + rows * (_HEADING + SIDE)
    image = Image.new("RGB", (WIDTH, bottom + _LEGEND), "white")
    pen, font = ImageDraw.Draw(image), _font()
    pen.multiline_text((WIDTH / 2, 6), title, "black", font, "ma", align="center")
    reach = float(np.abs(trail[..., ::2]).max()) + config.surface.min_spacing_wavelengths
    for place, layer in enumerate(layers):
        row, column = divmod(place, columns)
        left = round((WIDTH + _GAP) / 2 + (column - columns / 2) * (SIDE + _GAP))
        top = _TITLE + _HEADING + row * (_HEADING + SIDE)
        image.paste(layer_picture(config, trail, phases, layer, reach), (left, top))
        longest = np.linalg.norm(trail[-1, layer] - trail[0, layer], axis=-1).max()
        name = f"Layer {layer + 1}" + f", ≤ {longest:.2g} λ" * (len(trail) > 1)
        pen.text((left + SIDE / 2, top - 4), name, "black", font, "md")

    length, pixels = scale_bar(reach)
    pen.line([12, bottom + 22, 12 + pixels, bottom + 22], "black", 4)
    pen.text((22 + pixels, bottom + 22), f"{length:g} λ", "black", font, "lm")
    pen.text((410, bottom + 22), "Phase  0", "black", font, "rm")
    for x in range(240):
        pen.line([420 + x, bottom + 12, 420 + x, bottom + 32], colour(2 * math.pi * x / 240))
    pen.text((670, bottom + 22), "2π", "black", font, "lm")
    marks = {
        ("— Edge", _EDGE): min(geometry.panel(config)) / 2 < reach,
        ("•— Start and trail (≤ longest move)", _TRAIL): len(trail) > 1,
        ("+ Antenna", _ANTENNA): config.channel.link == "near",
    }
    start = 12.0
    for text, ink in (mark for mark, shown in marks.items() if shown):
        pen.text((start, bottom + 62), text, "black", font, "lm")
        pen.text((start, bottom + 62), text.split()[0], ink, font, "lm", stroke_width=1)
        start += font.getlength(text) + 30
    return image


def scale_bar(reach: float) -> tuple[float, float]:
    """Return a round length of at most ``reach`` wavelengths, and its pixels."""
    decade = 10 ** math.floor(math.log10(reach))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= reach * (1 + 1e-9))
    return length, SIDE * length / (2 * reach)


def layer_picture(
    config: Config, trail: np.ndarray, phases: np.ndarray, layer: int, reach: float
) -> Image.Image:
    """Draw a layer out to ``reach`` wavelengths from its centre, with x to the right and z up."""
    image = Image.new("RGB", (2 * SIDE, 2 * SIDE), "white")  # it is halved, for smooth edges
    pen, scale = ImageDraw.Draw(image), SIDE / reach
    paths = SIDE + scale * trail[:, layer, :, ::2].swapaxes(0, 1) * [1, -1]
    paths, half = np.nan_to_num(paths), scale * np.array(geometry.panel(config)) / 2
    pen.rectangle([*(SIDE - half), *(SIDE + half)], outline=_EDGE, width=4)
    radius = max(scale * config.surface.min_spacing_wavelengths / 2, 4)

    def atoms() -> None:
        for centre, phase in zip(paths[:, -1], np.nan_to_num(phases[layer]), strict=True):
            pen.ellipse([*(centre - radius), *(centre + radius)], colour(phase), "dimgray")

    def trails() -> None:
        for path in paths if len(trail) > 1 else ():
            pen.line(path.ravel().tolist(), _TRAIL, 4)
            pen.ellipse([*(path[0] - 5), *(path[0] + 5)], _TRAIL)

    for draw in (atoms, trails) if radius > 14 else (trails, atoms):  # so that neither is hidden
        draw()
    if layer == 0 and config.channel.link == "near":
        count, pitch = config.system.antennas, config.system.antenna_spacing_wavelengths
        for x in SIDE + scale * pitch * (np.arange(count) - (count - 1) / 2):
            pen.line([x - 13, SIDE, x + 13, SIDE], _ANTENNA, 6)
            pen.line([x, SIDE - 13, x, SIDE + 13], _ANTENNA, 6)
    pen.rectangle([0, 0, 2 * SIDE - 1, 2 * SIDE - 1], outline="black", width=3)
    return image.reduce(2)
