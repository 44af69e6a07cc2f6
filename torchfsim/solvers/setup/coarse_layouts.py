"""The layouts that the layout search begins with: the compact grid, stretched and shifted.

A layout is ``points`` [L, N, 3] in wavelengths, for L layers of N atoms that extend along x and z.
The *compact* grid has the least spacing, and the *spread* grid fills the panel.
There are C layouts in all.
"""

import math

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario import geometry
from torchfsim.randomness import uniform

# Stretches that are always tried: along x for the first, the inner and the last layer, and along z.
# A wide first layer suits a distant feed, and a wide last one users that stand close together.
_FIXED_STRETCHES = (
    (1, 1, 1, 1),
    (1.4, 1.4, 1.4, 1),
    (2.2, 1, 1, 1),
    (1, 1, 1.4, 1),
    (1, 1, 1, 1),
    (1, 1, 1, 1.4),
    (2, 2, 2, 1),
    (2.6, 1.3, 1.3, 1),
    (1.25, 1.25, 1.25, 1),
    (1.55, 1.55, 1.55, 1),
)
# Of the random layouts, these shares are stretched along an axis, have layers that differ in their
# stretch, and are shifted along an axis.
_STRETCHED = 0.7
_UNEVEN = 0.6
_SHIFTED = 0.4
_WIDEST_EXPONENT = 0.75  # 1 would be the spread grid, which is too far from the feed's focus


def coarse_layouts(config: Config, start: Tensor, count: int, searches: int) -> Tensor:
    """Return points [searches · count, L, N, 3]: for each search, ``start`` and other grids.

    Up to half of the others have the fixed stretches, and the rest random ones.
    """
    surface = config.surface
    index = torch.arange(searches * count)
    # Each of these has a number for x and one for z.
    for_grids = uniform(config.run.seed, "layouts/grids", index, 4, 1, 2)
    size, stretch_draw, shift_draw, uneven_draw = for_grids.unbind(1)  # [C, 1, 2]
    for_layers = uniform(config.run.seed, "layouts/layers", index, surface.layers, 2)
    layer_share = (2 * for_layers).clamp_max(1)  # [C, L, 2]; half of the layers get it all

    # stretch = (spread pitch / least spacing)^exponent. Squaring the uniform ``size`` favours the
    # compact end, where the best layouts are.
    exponent = (_WIDEST_EXPONENT * size.square()).where(stretch_draw < _STRETCHED, 0)
    exponent = exponent * layer_share.where(uneven_draw[..., :1] < _UNEVEN, 1)
    widest = _pitch(config, "spread") / surface.min_spacing_wavelengths
    stretch = widest.clamp_min(1) ** exponent
    _set_fixed_stretches(stretch.view(searches, count, surface.layers, 2))

    compact = torch.from_numpy(geometry.grid(config, "compact"))
    points = compact.repeat(len(index), 1, 1, 1)
    x_and_z = points[..., ::2]
    x_and_z *= stretch[:, :, None]
    # A start far from the compact grid shows that the atoms cannot gather there.
    is_tied_to_cells = not torch.allclose(
        start, compact[None], atol=surface.min_spacing_wavelengths
    )
    if is_tied_to_cells:  # Half a cell brings another of its atoms in front of the feed.
        half_a_cell = _pitch(config, surface.layout) / 2
        x_and_z += torch.where(shift_draw < _SHIFTED, half_a_cell, 0)[:, :, None]
    if surface.mobility == "flexible":
        points[..., 1] = (2 * layer_share[..., :1] - 1.5) * surface.flex_range_wavelengths

    points = layout_set(config).project(points)
    points[::count] = start
    return points.float()


def _pitch(config: Config, layout: str) -> Tensor:
    return torch.tensor(geometry.pitch(config, layout), dtype=torch.float32)


def _set_fixed_stretches(stretch: Tensor) -> None:
    """Overwrite the first layouts of each search in ``stretch`` [searches, count, L, 2]."""
    rows = _FIXED_STRETCHES[: math.ceil(stretch.shape[1] / 2)]
    first_x, inner_x, last_x, all_z = torch.tensor(rows, dtype=stretch.dtype).T
    fixed = stretch[:, : len(rows)]
    fixed[..., 0] = inner_x[:, None]
    fixed[..., 1] = all_z[:, None]
    fixed[:, :, -1, 0] = last_x
    fixed[:, :, 0, 0] = first_x
