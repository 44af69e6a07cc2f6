"""Random drops of the paper's scenario. A drop depends only on the seed and its index."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.algebra import identity, phasor, power
from torchfsim.caller import usual_modes
from torchfsim.config import SPEED_OF_LIGHT, Config
from torchfsim.errors import InputError
from torchfsim.model.elements import impedance
from torchfsim.model.mobility.layouts import start_layout
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.own_model import modelled
from torchfsim.plugins.registry import method_entry
from torchfsim.randomness import complex_normal, uniform
from torchfsim.records import cast
from torchfsim.support import check_drawable

ESTIMATED = ("gains", "user_channel", "direct")
_USER_PITCH = 0.5  # wavelengths between a user's antennas


def default_drops(config: Config) -> int:
    return config.run.drops or method_entry(config.solver.method).default_drops


@usual_modes()
def draw_channels(
    config: Config,
    drops: int | None = None,
    *,
    seed: int | None = None,
    first: int = 0,
    device: torch.device | str = "cpu",
) -> Channels:
    """Draw the ``Channels`` of ``channel.model``, in double precision and with path loss.

    A drop depends only on the seed and its index. User k's place and fading do not depend on the
    number of users, so scenarios that differ in K stay paired.

    Args:
        config: The scenario.
        drops: How many; the default is ``run.drops``.
        seed: The default is ``run.seed``.
        first: The index of the first drop.
        device: Where the tensors are made.
    """
    drops = default_drops(config) if drops is None else drops
    if drops < 1:
        raise InputError(f"drops = {drops}: must be at least 1")
    seed = config.run.seed if seed is None else seed
    if config.channel.is_modelled:
        channels = modelled(config, range(first, first + drops), seed).to(device)
        return with_far_feed(config, _with_bearings(config, channels), seed)
    check_drawable(config)
    index = torch.arange(first, first + drops, device=device)
    channel, system = config.channel, config.system
    places = _in_the_disc(config, seed, "users", index, system.users)
    if channel.user_positions_m:
        places = places.new_tensor(channel.user_positions_m).expand_as(places)
    los_groups = [_los_paths(config, places, _arrays(config, seed, index))]
    fading = [_fading(config, seed, "", index, places, system.user_antennas)]
    if config.listeners:
        places = _listeners(config, seed, index)
        los_only = bool(channel.listener_bearings_deg)
        los_groups.append(_los_paths(config, places, places[:, :, None] * 0, los_only))
        fading.append(_fading(config, seed, "listeners/", index, places, 1) * (not los_only))

    # The paths are the users' lines of sight, the scattered waves, and the listeners' lines.
    frozen, paths = channel.scattering == "frozen", list(los_groups)
    if not frozen:
        paths.insert(1, _scattered(config, seed, index))
    needed = {"directions": True, "delays": system.subcarriers > 1}
    needed["distances"] = channel.wavefront == "spherical"
    arrays = {k: torch.cat([getattr(each, k) for each in paths], 1) for k in needed if needed[k]}
    names = ("gains", "user_channel"), ("listener_gains", "listener_channel")
    for los, faded, (gains, matrix) in zip(los_groups, fading, names, strict=False):
        rows = [faded.new_zeros(*faded.shape[:2], each.delays.shape[1]) for each in paths]
        rows[paths.index(los)] = los.gains
        if frozen:
            arrays[matrix] = faded
        else:
            rows[1] = faded
        arrays[gains] = torch.cat(rows, -1)
    channels = Channels(**arrays, first=first)  # type: ignore[arg-type]
    return with_far_feed(config, channels, seed)


@dataclass(frozen=True, eq=False)
class _Paths:
    directions: Tensor  # [B, P, 3]
    delays: Tensor  # [B, P]
    distances: Tensor  # [B, P]
    gains: Tensor  # [B, rows, P], of those whose lines of sight they are


def _in_the_disc(config: Config, seed: int, stream: str, index: Tensor, count: int) -> Tensor:
    """Return uniform places [B, count, 3] on the ground, in metres from the last layer's centre."""
    channel = config.channel
    area, angle = uniform(seed, stream, index, count, 2).unbind(-1)
    ground = channel.user_radius_m * area.sqrt() * phasor(2 * math.pi * angle)
    height = torch.full_like(area, -config.system.mast_height_m)
    return torch.stack([ground.real, ground.imag + channel.user_distance_m, height], -1)


def _listeners(config: Config, seed: int, index: Tensor) -> Tensor:
    places = _in_the_disc(config, seed, "listeners", index, config.listeners)
    if bearings := config.channel.listener_bearings_deg:
        azimuth, elevation = places.new_tensor([(*each, 0)[:2] for each in bearings]).deg2rad().T
        level = azimuth.sin() * elevation.cos(), azimuth.cos() * elevation.cos()
        directions = torch.stack([*level, elevation.sin()], -1)
        places = (config.channel.listener_distance_m * directions).expand_as(places)
    return places


def _with_bearings(config: Config, channels: Channels) -> Channels:
    """Add a path to each listener at a bearing, unless the model brings its own listeners."""
    if not config.channel.listener_bearings_deg or channels.listeners or channels.gains is None:
        return channels
    places = _listeners(config, 0, channels.indices())
    los = _los_paths(config, places, places[:, :, None] * 0, los_only=True)
    if config.channel.wavefront == "plane":
        los = replace(los, distances=torch.full_like(los.distances, torch.inf))
    arrays, pad = channels.tensors(), torch.nn.functional.pad
    longer: dict[str, Tensor] = {
        name: torch.cat([arrays[name], getattr(los, name)], 1)
        for name in arrays.keys() & {"directions", "delays", "distances"}
    }
    gains = pad(channels.gains, (0, config.listeners))
    listener_gains = pad(los.gains, (channels.gains.shape[-1], 0))
    return channels.replace(**longer, gains=gains, listener_gains=listener_gains)


def nearest_receiver(config: Config) -> float:
    """Return the least distance in metres at which a user or a listener can be drawn."""
    channel = config.channel
    disc = math.hypot(channel.user_distance_m - channel.user_radius_m, config.system.mast_height_m)
    distances = [math.hypot(*place) for place in channel.user_positions_m or ()] or [disc]
    listeners = channel.listener_distance_m if channel.listener_bearings_deg else disc
    return min(distances + [listeners] * bool(config.listeners))


def _arrays(config: Config, seed: int, index: Tensor) -> Tensor:
    """Return each user's randomly oriented linear array [B, K, R, 3], in metres from antenna 0."""
    system = config.system
    steps = torch.arange(system.user_antennas, device=index.device)[:, None]
    along = _isotropic(seed, "orientations", index, system.users)
    return along[:, :, None] * steps * (_USER_PITCH * system.wavelength_m)


def _los_paths(config: Config, places: Tensor, arrays: Tensor, los_only: bool = False) -> _Paths:
    """Return the lines of sight: a plane wave per receiver, or a spherical one per antenna.

    With ``los_only``, they also carry the power that would be scattered.
    """
    distance, spherical = places.norm(dim=-1, keepdim=True), config.channel.wavefront == "spherical"
    if spherical:
        places = (places[:, :, None] + arrays).flatten(1, 2)
        each = places.norm(dim=-1, keepdim=True)
        longer, distance = each.view(arrays.shape[:3]) - distance, each
    else:
        longer = (arrays * (places / distance)[:, :, None]).sum(-1)
    los, scatter = _amplitudes(config, distance)
    longer = longer.view(*distance.shape[:2], -1)
    shifts = phasor(-2 * math.pi / config.system.wavelength_m * longer)
    gains = (los.hypot(scatter) if los_only else los) * shifts
    gains = torch.diag_embed(gains.mT).transpose(1, 2).flatten(1, 2)
    delays = longer[..., 0] / SPEED_OF_LIGHT
    return _Paths(places / distance, delays, distance[..., 0], gains)


def _scattered(config: Config, seed: int, index: Tensor) -> _Paths:
    """Return equally strong waves with exponential delays: an exponential power delay profile."""
    channel = config.channel
    directions = _isotropic(seed, "scatter", index, channel.waves)
    delays = torch.zeros_like(directions[..., 0])
    if config.system.subcarriers > 1:
        draw = uniform(seed, "delays", index, channel.waves)
        delays = -1e-9 * channel.delay_spread_ns * draw.log()
    return _Paths(directions, delays, torch.full_like(delays, torch.inf), directions[:, :0, 0])


def _fading(
    config: Config, seed: int, prefix: str, index: Tensor, places: Tensor, antennas: int
) -> Tensor:
    """Return each antenna's gains on the scattered waves, or if those are frozen on the atoms."""
    channel, count = config.channel, places.shape[1]
    scatter = _amplitudes(config, places.norm(dim=-1, keepdim=True))[1]
    if channel.scattering == "frozen":  # antennas half a wavelength apart fade independently
        streams = [f"{prefix}frozen{f'/{n}' * (n > 0)}" for n in range(antennas)]
        white = [complex_normal(seed, name, index, count, config.surface.atoms) for name in streams]
        root = cast(_correlation_root(config).to(index.device), torch.float64)
        return (scatter[..., None] * (torch.stack(white, 2) @ root)).flatten(1, 2)
    fading = complex_normal(seed, f"{prefix}fading", index, count, channel.waves)
    fading = fading * (scatter / math.sqrt(channel.waves))
    if antennas == 1:
        return fading
    # Of waves that arrive from all round, the cosine to the array's axis is uniform.
    cosine = 2 * uniform(seed, "arrivals", index, count, 1, channel.waves) - 1
    # Stored runs draw their channels again, so the rounding of this precision must stay.
    steps = torch.arange(antennas, dtype=torch.float32, device=index.device)[:, None]
    return (fading[:, :, None] * phasor(2 * math.pi * _USER_PITCH * steps * cosine)).flatten(1, 2)


def with_far_feed(config: Config, channels: Channels, seed: int) -> Channels:
    """Return ``channels`` with a Rician feed, if the link is far and they have no feed."""
    channel, antennas = config.channel, config.system.antennas
    if channel.link != "far" or not channels.has_surface:
        return channels
    if channels.feed is not None or channels.feed_gains is not None:
        return channels
    index = channels.indices()
    fading = complex_normal(seed, "feed fading", index, antennas, channel.waves)
    distance = torch.full_like(fading.real[..., :1], channel.feed_distance_m)
    los, scatter = _amplitudes(config, distance)
    scattered = _isotropic(seed, "feed scatter", index, channel.waves)
    broadside = torch.zeros_like(scattered[:, :1])
    broadside[..., 1] = 1
    directions = torch.cat([broadside, scattered], 1)
    gains = torch.cat([los + 0j, fading * (scatter / math.sqrt(channel.waves))], -1)
    return channels.replace(feed_directions=directions, feed_gains=gains)


def estimate(config: Config, channels: Channels) -> Channels:
    """Return the base station's estimate of the channels: the truth plus white Gaussian error.

    Each user's error, in each array, has ``estimation_nmse`` times that user's mean power there.
    """
    nmse, noisy = config.channel.estimation_nmse, {}
    for name, value in channels.tensors().items():
        if nmse and name in ESTIMATED:
            stream, shape = f"error/{name}", value.shape[1:]
            error = complex_normal(config.run.seed, stream, channels.indices(), *shape)
            noisy[name] = value + (nmse * power(value).mean(-1, keepdim=True)).sqrt() * error
    return channels.replace(**noisy)


def _amplitudes(config: Config, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the line-of-sight and the scattered amplitude at a distance in metres."""
    channel = config.channel
    gain = 10 ** (channel.reference_gain_db / 10) * distance**-channel.path_loss_exponent
    scattered = gain / (channel.rician_factor + 1)
    return (scattered * channel.rician_factor).sqrt(), scattered.sqrt()


def _isotropic(seed: int, stream: str, index: Tensor, count: int) -> Tensor:
    level, angle = uniform(seed, stream, index, count, 2).unbind(-1)
    z = 2 * level - 1
    ring = (1 - z.square()).sqrt() * phasor(2 * math.pi * angle)
    return torch.stack([ring.real, ring.imag, z], -1)


def _correlation_root(config: Config) -> Tensor:
    """Return the symmetric root [N, N] of the fading's covariance at the last layer's start.

    It is sinc(2d/λ), or through the pattern of dipoles their mutual resistance.
    """
    surface = config.surface
    points = start_layout(config)[0, -1]
    if surface.atom == "dipole":
        nodes = impedance.rule(surface.dipole_length_wavelengths, 0, 1e-10)
        resistance = impedance.among(points, nodes).real + identity(len(points), points)
        covariance = surface.dipole_efficiency * resistance
    else:
        covariance = torch.sinc(2 * (points[:, None] - points).norm(dim=-1))
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(0).sqrt()) @ vectors.T + 0j
