"""The mobility sets, each as limits on the atoms' points. Lengths are in wavelengths.

A point is (x, y, z) from the centre of its layer, which lies in the plane y = 0. ``Limits`` give
a box for each of the N atoms in each of L layers. ``surface.mobility`` picks one of these sets.

The *home grid* is the regular layout that ``surface.layout`` names: *spread* over the whole panel,
or *compact* at the minimum spacing.
"""

from dataclasses import replace

import numpy as np

from torchfsim.config import Config
from torchfsim.model.scenario import geometry
from torchfsim.search.sets.layout import Limits


def whole(config: Config) -> Limits:
    """Atoms move anywhere on the panel."""
    width, height = geometry.panel(config)
    edge = np.zeros_like(_home(config)) + np.array([width / 2, 0, height / 2])
    surface = config.surface
    return Limits(
        lower=-edge,
        upper=edge,
        grid=(surface.rows, surface.columns),
        spacing=surface.min_spacing_wavelengths,
        anchor=_home(config),
        pitch=geometry.pitch(config, surface.layout),
        step=surface.position_step_m / config.system.wavelength_m,
    )


def fixed(config: Config) -> Limits:
    """Atoms stand on the home grid."""
    return _free_where(config, free=np.array(False))


def horizontal(config: Config) -> Limits:
    """Atoms move along x only."""
    return _free_where(config, free=np.array([True, False, False]))


def vertical(config: Config) -> Limits:
    """Atoms move along z only."""
    return _free_where(config, free=np.array([False, False, True]))


def partial(config: Config) -> Limits:
    """A share of the atoms moves: those nearest the centre, and among equals the first."""
    distance = np.linalg.norm(_home(config)[0], axis=-1).round(9)
    count = int(config.surface.movable_share * len(distance) + 0.5)
    free = np.zeros(len(distance), dtype=bool)
    free[np.argsort(distance, kind="stable")[:count]] = True
    return _free_where(config, free[:, None])


def regions(config: Config) -> Limits:
    """Atoms move in their home quadrant. A middle column or row belongs to the positive side."""
    limits = whole(config)
    positive = _home(config) >= 0
    lower = np.where(positive, 0, limits.lower)
    upper = np.where(positive, limits.upper, 0)
    return replace(limits, lower=lower, upper=upper)


def patch(config: Config) -> Limits:
    """Atoms move in their own cell of the home grid."""
    limits = whole(config)
    home = _home(config)
    along_x, along_z = geometry.pitch(config, config.surface.layout)
    reach = np.array([along_x / 2, 0, along_z / 2])
    return replace(
        limits,
        lower=np.maximum(home - reach, limits.lower),
        upper=np.minimum(home + reach, limits.upper),
    )


def grouped(config: Config) -> Limits:
    """Atoms move in rigid 2×2 blocks of the home grid, or narrower ones at an odd edge."""
    return replace(whole(config), block=2)


def ports(config: Config) -> Limits:
    """Atoms stand on *ports*: a square lattice of places through the compact grid's first atom."""
    return replace(
        whole(config),
        anchor=geometry.grid(config, "compact"),
        pitch=geometry.pitch(config, "compact"),
        step=config.surface.port_pitch_wavelengths,
        ports=True,
    )


def flexible(config: Config) -> Limits:
    """Atoms move along y only. Each gap keeps the minimum spacing, or at least half its size."""
    surface = config.surface
    feed_gap, hop_gap = geometry.gaps(config)

    def spare(gap: float) -> float:
        """Return by how much ``gap`` may shrink."""
        return gap - min(surface.min_spacing_wavelengths, gap / 2)

    # How far each layer's atoms may go towards the feed and the users. Neighbours share a gap.
    back = np.full(surface.layers, spare(hop_gap) / 2)
    forth = back.copy()
    back[0] = np.inf if config.channel.link == "wired" else spare(feed_gap)
    forth[-1] = np.inf

    reach = surface.flex_range_wavelengths / 2
    limits = fixed(config)
    limits.lower[..., 1] = -np.minimum(back, reach)[:, None]
    limits.upper[..., 1] = np.minimum(forth, reach)[:, None]
    return limits


def _home(config: Config) -> np.ndarray:
    return geometry.grid(config, config.surface.layout)


def _free_where(config: Config, free: np.ndarray) -> Limits:
    """Pin each coordinate to the home grid, unless ``free``, which broadcasts to [L, N, 3]."""
    limits = whole(config)
    home = _home(config)
    lower = np.where(free, limits.lower, home)
    upper = np.where(free, limits.upper, home)
    return replace(limits, lower=lower, upper=upper)
