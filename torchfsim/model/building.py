"""From the settings to their ``System``, which maps a design to the channel H.

This is the one place that turns settings into elements. No element reads the settings itself.

An *element* is one stage of the wave's way: the feed from the antennas, a layer's phase shifts, the
*hop* to the next layer, or the paths to the users. *Aperture* atoms do not couple, and dipoles do.
There are B drops, F subcarriers, M antennas, L layers of N atoms, K users with R antennas, and
E *listeners*, which receive without being served. *Points* are the atoms' places in wavelengths.
"""

import functools
from dataclasses import replace

from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.model.band import Band
from torchfsim.model.elements.diffraction import Hop
from torchfsim.model.elements.dipoles import Dipoles
from torchfsim.model.elements.feed import Feed
from torchfsim.model.elements.shifts import Amplitude, Shifts
from torchfsim.model.elements.waves import Paths
from torchfsim.model.ignored_errors import note_ignored_errors
from torchfsim.model.paper_chain import PaperChain
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.subcarriers import Grid
from torchfsim.model.system import System
from torchfsim.shapes import check_drops, checked
from torchfsim.support import check_model

# A wire's thickness over its length. Closer dipoles overlap, and their impedance's integral fails.
_THICKNESS = 1 / 50


def paper_chain(config: Config, planar: bool = False) -> PaperChain:
    """Return the scenario's chain of aperture atoms at the carrier."""
    system = config.system
    surface = config.surface
    feed_gap, hop_gap = geometry.gaps(config)
    area = surface.atom_area_wavelengths2
    wired = config.channel.link == "wired"
    amplitude = None
    if surface.min_amplitude < 1:
        amplitude = Amplitude(
            surface.min_amplitude, surface.amplitude_offset, surface.amplitude_exponent
        )
    return PaperChain(
        Feed(system.antennas, system.antenna_spacing_wavelengths, feed_gap, area, wired, planar),
        Shifts(layer=0, amplitude=amplitude),
        Hop(layer=1, gap=hop_gap, area=area, planar=planar),
        Paths(system.wavelength_m, planar),
        surface.layers,
    )


def dipoles(config: Config) -> Dipoles:
    """Return the scenario's network of dipole atoms."""
    surface = config.surface
    chain = paper_chain(config)
    return Dipoles(
        chain.feed,
        chain.paths,
        chain.hop.gap,
        surface.dipole_length_wavelengths,
        surface.dipole_efficiency,
        surface.min_spacing_wavelengths,
        in_columns=surface.rows > 1,
        flexible=surface.mobility == "flexible",
    )


@functools.lru_cache(64)
def system_for(config: Config, planar: bool = False) -> System | Band:
    """Return the channel of the settings. With ``planar``, all points must keep y = 0."""
    if config.surface.atom == "dipole":
        return System(dipoles(config))
    if config.system.subcarriers > 1:  # never planar: a Band moves points along y to scale the gaps
        return Band(System(*paper_chain(config).elements()), Grid.of(config))
    return System(*paper_chain(config, planar).elements())


def system_without_stack(config: Config) -> System | Band:
    """Return a system of one atom, for channels that hold all of H as their direct link."""
    chain = paper_chain(config, planar=True)
    chain = replace(chain, feed=replace(chain.feed, wired=False), layers=1)
    system = System(*chain.elements())
    return Band(system, Grid.of(config)) if config.system.subcarriers > 1 else system


def check_dipole_spacing(config: Config) -> None:
    """Refuse dipoles that stand closer side by side than a wire is thick."""
    surface = config.surface
    (feed_gap, hop_gap) = geometry.gaps(config)
    near_feed = config.channel.link == "near"
    least = _THICKNESS * surface.dipole_length_wavelengths
    # Each setting's distance in wavelengths, and whether any dipoles stand that far apart
    distances = {
        "surface.thickness_wavelengths": (hop_gap, surface.layers > 1),
        "surface.min_spacing_wavelengths": (surface.min_spacing_wavelengths, surface.columns > 1),
        "surface.feed_gap_m": (feed_gap, near_feed),
        "system.antenna_spacing_wavelengths": (
            config.system.antenna_spacing_wavelengths,
            near_feed and config.system.antennas > 1,
        ),
    }
    for key, (distance, applies) in distances.items():
        if surface.atom == "dipole" and applies and distance < least:
            raise InputError(
                f"{key} leaves {distance:.3g} λ between dipoles, so they overlap; at their length "
                f"they need {least:.3g} λ"
            )


def effective_channel(
    config: Config,
    channels: Channels,
    positions: Tensor,
    phases: Tensor,
    *,
    listeners: bool = False,
) -> Tensor:
    """The channel H from the antennas to the users; differentiable in every tensor.

    Args:
        config: The scenario.
        channels: B drops.
        positions: [B, L, N, 3], in metres.
        phases: [B, L, N], in radians. Their device and precision are those of the result.
        listeners: Whether to give the channel to the E listeners instead.

    Returns:
        [B, K·R, M], complex, in linear amplitude with path loss and insertion loss. With
        subcarriers it is [B, F, K·R, M].
    """
    check_model(config)
    note_ignored_errors(config)
    channels.check_shapes(config)
    atoms = {"B": None, "L": config.surface.layers, "N": config.surface.atoms}
    phases = checked("phases", phases, atoms, real=True)
    positions = checked("positions", positions, atoms | {"3": 3}, real=True).to(phases.device)
    drops = check_drops(channels=len(channels), phases=len(phases))
    # Fewer positions are allowed if they divide the drops. Each then serves consecutive drops.
    if drops % len(positions):
        check_drops(channels=len(channels), phases=len(phases), positions=len(positions))
    if listeners and not channels.listeners:
        raise InputError("listeners=True, but the channels have no listeners")
    channels = channels.to(phases.device, phases.dtype).scaled(config.surface.transmission)
    points = geometry.to_points(config, positions).to(phases.dtype)
    to_receivers = channels.with_listeners_as_users() if listeners else channels
    with switch.off_if_never(config.run.compile):
        channel = system_for(config)({"points": points, "phases": phases}, to_receivers)
    return channel[..., -channels.listeners :, :] if listeners else channel
