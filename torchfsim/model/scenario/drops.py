"""Random *drops*: draws of the paper's channels. Each depends only on the seed and its index.

Users stand uniformly in a disc on the ground, and have Rician channels from the last layer: a line
of sight, plus scattered plane waves from all directions. With *frozen* scattering, a matrix takes
the place of those waves, so the fading does not change as the atoms move. *Listeners* are receivers
that are not served. Each kind of random number has a ``stream`` of its own, named by a string.

A row's channel to an atom at r is conj(Σ_p gains_p · exp(j·2π/λ · direction_p · r)), plus
``user_channel``. There are B drops, P paths and N atoms, and a row for each receive antenna.
The K users have R antennas each, and E listeners have one.
"""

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

ESTIMATED = ("gains", "user_channel", "direct")  # the arrays to which ``estimate`` adds an error
_USER_PITCH = 0.5  # wavelengths between a user's antennas
_IMPEDANCE_ERROR = 1e-10  # relative, as in the dipoles' own model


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
    if config.channel.is_registered_model:
        channels = modelled(config, range(first, first + drops), seed).to(device)
        return with_far_feed(config, _with_bearings(config, channels), seed)
    check_drawable(config)
    index = torch.arange(first, first + drops, device=device)
    channels = _rician_channels(config, seed, index).replace(first=first)
    return with_far_feed(config, channels, seed)


@dataclass(frozen=True, eq=False)
class _Paths:
    directions: Tensor  # [B, P, 3]
    delays: Tensor  # [B, P]
    distances: Tensor  # [B, P]
    gains: Tensor  # [B, rows, P] for lines of sight, and with no rows for scattered waves


@dataclass(frozen=True, eq=False)
class _Group:
    """What is drawn for the users, or for the listeners. Each of their antennas has a row."""

    lines_of_sight: _Paths
    fading: Tensor  # [B, rows, waves]; with frozen scattering [B, rows, N], a gain for each atom


def _rician_channels(config: Config, seed: int, index: Tensor) -> Channels:
    """Draw the users' and the listeners' channels of the drops ``index``."""
    users = _draw_users(config, seed, index)
    listeners = _draw_listeners(config, seed, index) if config.listeners else None
    frozen = config.channel.scattering == "frozen"
    scattered = None if frozen else _scattered(config, seed, index)

    # All receivers share one list of paths, in this order.
    paths = [users.lines_of_sight]
    if scattered:
        paths.append(scattered)
    if listeners:
        paths.append(listeners.lines_of_sight)

    def gains_of(group: _Group) -> Tensor:
        """Return the group's gains on all paths. They are 0 on the others' lines of sight."""
        columns = []
        for part in paths:
            if part is group.lines_of_sight:
                columns.append(part.gains)
            elif part is scattered:
                columns.append(group.fading)
            else:
                drops, rows = group.fading.shape[:2]
                columns.append(group.fading.new_zeros(drops, rows, part.delays.shape[1]))
        return torch.cat(columns, -1)

    arrays = {"directions": torch.cat([part.directions for part in paths], 1)}
    if config.system.subcarriers > 1:
        arrays["delays"] = torch.cat([part.delays for part in paths], 1)
    if config.channel.wavefront == "spherical":
        arrays["distances"] = torch.cat([part.distances for part in paths], 1)
    arrays["gains"] = gains_of(users)
    if frozen:
        arrays["user_channel"] = users.fading
    if listeners:
        arrays["listener_gains"] = gains_of(listeners)
        if frozen:
            arrays["listener_channel"] = listeners.fading
    return Channels(**arrays)  # type: ignore[arg-type]


def _draw_users(config: Config, seed: int, index: Tensor) -> _Group:
    places = _in_the_disc(config, seed, "users", index, config.system.users)
    if config.channel.user_positions_m:
        places = places.new_tensor(config.channel.user_positions_m).expand_as(places)
    lines_of_sight = _los_paths(config, places, _user_arrays(config, seed, index))
    fading = _fading(
        config, seed, prefix="", index=index, places=places, antennas=config.system.user_antennas
    )
    return _Group(lines_of_sight, fading)


def _draw_listeners(config: Config, seed: int, index: Tensor) -> _Group:
    """Listeners at given bearings have only a line of sight."""
    places = _listener_places(config, seed, index)
    los_only = bool(config.channel.listener_bearings_deg)
    lines_of_sight = _los_paths(config, places, _single_antennas(places), los_only)
    fading = _fading(config, seed, "listeners/", index, places, antennas=1)
    return _Group(lines_of_sight, 0 * fading if los_only else fading)


def _in_the_disc(config: Config, seed: int, stream: str, index: Tensor, count: int) -> Tensor:
    """Return uniform places [B, count, 3] on the ground, in metres from the last layer's centre."""
    channel = config.channel
    area, angle = uniform(seed, stream, index, count, 2).unbind(-1)
    ground = channel.user_radius_m * area.sqrt() * phasor(2 * math.pi * angle)
    height = torch.full_like(area, -config.system.mast_height_m)
    return torch.stack([ground.real, ground.imag + channel.user_distance_m, height], -1)


def _listener_places(config: Config, seed: int, index: Tensor) -> Tensor:
    """Return places [B, E, 3] in metres: at the settings' bearings, or else in the users' disc."""
    places = _in_the_disc(config, seed, "listeners", index, config.listeners)
    bearings = config.channel.listener_bearings_deg
    if not bearings:
        return places
    with_elevation = [bearing if len(bearing) == 2 else (bearing[0], 0) for bearing in bearings]
    azimuth, elevation = places.new_tensor(with_elevation).deg2rad().T
    x = azimuth.sin() * elevation.cos()
    y = azimuth.cos() * elevation.cos()
    directions = torch.stack([x, y, elevation.sin()], -1)
    return (config.channel.listener_distance_m * directions).expand_as(places)


def _single_antennas(places: Tensor) -> Tensor:
    """Return arrays [B, E, 1, 3] of one antenna, which stands at its receiver's place."""
    return torch.zeros_like(places[:, :, None])


def _with_bearings(config: Config, channels: Channels) -> Channels:
    """Add a path to each listener at a bearing, unless a registered model gave listeners."""
    if not config.channel.listener_bearings_deg or channels.listeners or channels.gains is None:
        return channels
    places = _listener_places(config, seed=0, index=channels.indices())  # Bearings are not random.
    los = _los_paths(config, places, _single_antennas(places), los_only=True)
    if config.channel.wavefront == "plane":
        los = replace(los, distances=torch.full_like(los.distances, torch.inf))
    arrays = channels.tensors()
    longer: dict[str, Tensor] = {
        name: torch.cat([arrays[name], getattr(los, name)], 1)
        for name in arrays.keys() & {"directions", "delays", "distances"}
    }
    gains = torch.nn.functional.pad(channels.gains, (0, config.listeners))
    listener_gains = torch.nn.functional.pad(los.gains, (channels.gains.shape[-1], 0))
    return channels.replace(**longer, gains=gains, listener_gains=listener_gains)


def nearest_receiver(config: Config) -> float:
    """Return the least distance in metres at which a user or a listener can be drawn."""
    channel = config.channel
    disc = math.hypot(channel.user_distance_m - channel.user_radius_m, config.system.mast_height_m)
    distances = [math.hypot(*place) for place in channel.user_positions_m or ()] or [disc]
    if config.listeners:
        distances.append(channel.listener_distance_m if channel.listener_bearings_deg else disc)
    return min(distances)


def _user_arrays(config: Config, seed: int, index: Tensor) -> Tensor:
    """Return each user's randomly oriented linear array [B, K, R, 3], in metres from antenna 0."""
    system = config.system
    steps = torch.arange(system.user_antennas, device=index.device)[:, None]
    along = _isotropic(seed, "orientations", index, system.users)
    return along[:, :, None] * steps * (_USER_PITCH * system.wavelength_m)


def _los_paths(config: Config, places: Tensor, arrays: Tensor, los_only: bool = False) -> _Paths:
    """Return the lines of sight: a plane wave per receiver, or a spherical one per antenna.

    With ``los_only``, they also carry the power that would be scattered.
    """
    # ``detour`` is how much further each antenna is from the stack than its receiver's first.
    distance = places.norm(dim=-1, keepdim=True)
    if config.channel.wavefront == "spherical":
        places = (places[:, :, None] + arrays).flatten(1, 2)
        antenna_distance = places.norm(dim=-1, keepdim=True)
        detour = antenna_distance.view(arrays.shape[:3]) - distance
        distance = antenna_distance
    else:
        detour = (arrays * (places / distance)[:, :, None]).sum(-1)
    detour = detour.view(*distance.shape[:2], -1)  # [B, waves, antennas on each wave]

    los, scatter = _amplitudes(config, distance)
    amplitude = los.hypot(scatter) if los_only else los
    gains = amplitude * phasor(-2 * math.pi / config.system.wavelength_m * detour)
    # Each antenna gets a row, with a gain on its own wave only: [B, waves · antennas, waves].
    gains = torch.diag_embed(gains.mT).transpose(1, 2).flatten(1, 2)
    delays = detour[..., 0] / SPEED_OF_LIGHT
    return _Paths(places / distance, delays, distance[..., 0], gains)


def _scattered(config: Config, seed: int, index: Tensor) -> _Paths:
    """Return equally strong waves with exponential delays: an exponential power delay profile."""
    channel = config.channel
    directions = _isotropic(seed, "scatter", index, channel.waves)
    delays = torch.zeros_like(directions[..., 0])
    if config.system.subcarriers > 1:
        draw = uniform(seed, "delays", index, channel.waves)
        delays = -1e-9 * channel.delay_spread_ns * draw.log()
    no_gains = directions[:, :0, 0]  # They are nobody's lines of sight.
    return _Paths(directions, delays, torch.full_like(delays, torch.inf), no_gains)


def _fading(
    config: Config, seed: int, prefix: str, index: Tensor, places: Tensor, antennas: int
) -> Tensor:
    """Return each antenna's gain on each scattered wave; with frozen scattering, to each atom.

    ``prefix`` begins the names of the random streams, so that listeners and users differ.
    """
    channel = config.channel
    count = places.shape[1]
    _, scatter = _amplitudes(config, places.norm(dim=-1, keepdim=True))
    if channel.scattering == "frozen":  # antennas half a wavelength apart fade independently
        streams = [f"{prefix}frozen"]
        streams += [f"{prefix}frozen/{antenna}" for antenna in range(1, antennas)]
        white = [complex_normal(seed, name, index, count, config.surface.atoms) for name in streams]
        root = cast(_correlation_root(config).to(index.device), torch.float64)
        correlated = torch.stack(white, 2) @ root
        return (scatter[..., None] * correlated).flatten(1, 2)
    fading = complex_normal(seed, f"{prefix}fading", index, count, channel.waves)
    fading = fading * (scatter / math.sqrt(channel.waves))
    if antennas == 1:
        return fading
    # Of waves that arrive from all round, the cosine to the array's axis is uniform.
    cosine = 2 * uniform(seed, "arrivals", index, count, 1, channel.waves) - 1
    # This must stay float32: stored runs draw their channels again, and need the same rounding.
    steps = torch.arange(antennas, dtype=torch.float32, device=index.device)[:, None]
    array_response = phasor(2 * math.pi * _USER_PITCH * steps * cosine)
    return (fading[:, :, None] * array_response).flatten(1, 2)


def with_far_feed(config: Config, channels: Channels, seed: int) -> Channels:
    """Return ``channels`` with a Rician feed, if ``channel.link`` is far and they have none."""
    channel = config.channel
    antennas = config.system.antennas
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
    nmse = config.channel.estimation_nmse
    noisy = {}
    for name, value in channels.tensors().items():
        if nmse and name in ESTIMATED:
            stream = f"error/{name}"
            error = complex_normal(config.run.seed, stream, channels.indices(), *value.shape[1:])
            variance = nmse * power(value).mean(-1, keepdim=True)
            noisy[name] = value + variance.sqrt() * error
    return channels.replace(**noisy)


def _amplitudes(config: Config, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the line-of-sight and the scattered amplitude at a distance in metres."""
    channel = config.channel
    gain = 10 ** (channel.reference_gain_db / 10) * distance**-channel.path_loss_exponent
    scattered = gain / (channel.rician_factor + 1)
    return (scattered * channel.rician_factor).sqrt(), scattered.sqrt()


def _isotropic(seed: int, stream: str, index: Tensor, count: int) -> Tensor:
    """Return unit vectors [B, count, 3] that are uniform on the sphere."""
    level, angle = uniform(seed, stream, index, count, 2).unbind(-1)
    z = 2 * level - 1
    ring = (1 - z.square()).sqrt() * phasor(2 * math.pi * angle)
    return torch.stack([ring.real, ring.imag, z], -1)


def _correlation_root(config: Config) -> Tensor:
    """Return the symmetric root [N, N] of the fading's covariance over the last layer's atoms.

    The atoms are in their starting layout. The covariance is sinc(2d/λ) for atoms d apart, or for
    dipoles their mutual resistance.
    """
    surface = config.surface
    points = start_layout(config)[0, -1]
    if surface.atom == "dipole":
        nodes = impedance.rule(
            surface.dipole_length_wavelengths, distance=0, error=_IMPEDANCE_ERROR
        )
        resistance = impedance.among(points, nodes).real + identity(len(points), points)
        covariance = surface.dipole_efficiency * resistance
    else:
        covariance = torch.sinc(2 * (points[:, None] - points).norm(dim=-1))
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(0).sqrt()) @ vectors.T + 0j
