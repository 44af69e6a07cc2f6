"""Random drops of the paper's scenario. A drop depends only on the seed and its index."""

import math

import torch
from torch import Tensor

from torchfsim.algebra import phasor, power
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model import impedance
from torchfsim.model.channels import Channels
from torchfsim.model.mobility import Mobility
from torchfsim.model.randomness import complex_normal, uniform
from torchfsim.records import cast

ESTIMATED = ("gains", "user_channel", "direct")


def default_drops(config: Config) -> int:
    return config.run.drops or (32 if config.solver.alternates else 256)


def draw_channels(
    config: Config,
    drops: int | None = None,
    *,
    seed: int | None = None,
    first: int = 0,
    device: torch.device | str = "cpu",
) -> Channels:
    """Draw Rician ``Channels``, in double precision and with path loss.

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
    index = torch.arange(first, first + drops, device=device)
    channel, users = config.channel, config.system.users

    area, turn = uniform(seed, "users", index, users, 2).unbind(-1)
    ground = channel.user_radius_m * area.sqrt() * phasor(2 * math.pi * turn)
    height = torch.full_like(area, -config.system.mast_height_m)
    offset = torch.stack([ground.real, ground.imag + channel.user_distance_m, height], -1)
    distance = offset.norm(dim=-1, keepdim=True)
    directions = offset / distance
    sight, scatter = _amplitudes(config, distance)
    gains = torch.diag_embed(sight[..., 0]).to(torch.complex128)

    if channel.scattering == "frozen":
        white = complex_normal(seed, "frozen", index, users, config.surface.atoms)
        frozen = scatter * (white @ cast(_correlation_root(config).to(device), torch.float64))
        drawn = Channels(directions, gains, user_channel=frozen, first=first)
    else:
        fading = complex_normal(seed, "fading", index, users, channel.waves)
        drawn = Channels(
            torch.cat([directions, _isotropic(seed, "scatter", index, channel.waves)], 1),
            torch.cat([gains, fading * (scatter / math.sqrt(channel.waves))], -1),
            first=first,
        )
    return with_far_feed(config, drawn, seed)


def with_far_feed(config: Config, channels: Channels, seed: int) -> Channels:
    """``channels`` with a Rician feed drawn for them, if the link is far and they have none."""
    channel, antennas = config.channel, config.system.antennas
    if channel.link != "far" or not channels.has_surface:
        return channels
    if channels.feed is not None or channels.feed_gains is not None:
        return channels
    index = channels.indices()
    fading = complex_normal(seed, "feed fading", index, antennas, channel.waves)
    distance = torch.full_like(fading.real[..., :1], channel.feed_distance_m)
    sight, scatter = _amplitudes(config, distance)
    scattered = _isotropic(seed, "feed scatter", index, channel.waves)
    broadside = torch.zeros_like(scattered[:, :1])
    broadside[..., 1] = 1
    return channels.replace(
        feed_directions=torch.cat([broadside, scattered], 1),
        feed_gains=torch.cat([sight + 0j, fading * (scatter / math.sqrt(channel.waves))], -1),
    )


def estimate(config: Config, channels: Channels) -> Channels:
    """The users' channels as the base station knows them: the truth plus white Gaussian error.

    Each user's error, in each array, has ``estimation_nmse`` times that user's mean power there.
    """
    nmse, noisy = config.channel.estimation_nmse, {}
    for name, value in channels.tensors().items():
        if nmse and name in ESTIMATED:
            error = complex_normal(
                config.run.seed, f"error/{name}", channels.indices(), *value.shape[1:]
            )
            noisy[name] = value + (nmse * power(value).mean(-1, keepdim=True)).sqrt() * error
    return channels.replace(**noisy)


def _amplitudes(config: Config, distance: Tensor) -> tuple[Tensor, Tensor]:
    """The line-of-sight and the scattered amplitude at a distance in metres."""
    channel = config.channel
    gain = 10 ** (channel.reference_gain_db / 10) * distance**-channel.path_loss_exponent
    scattered = gain / (channel.rician_factor + 1)
    return (scattered * channel.rician_factor).sqrt(), scattered.sqrt()


def _isotropic(seed: int, stream: str, index: Tensor, count: int) -> Tensor:
    level, turn = uniform(seed, stream, index, count, 2).unbind(-1)
    z = 2 * level - 1
    ring = (1 - z.square()).sqrt() * phasor(2 * math.pi * turn)
    return torch.stack([ring.real, ring.imag, z], -1)


def _correlation_root(config: Config) -> Tensor:
    """The symmetric square root of isotropic scattering's covariance at the last layer's start.

    It is sinc(2d/λ), or through the pattern of dipoles their mutual resistance.
    """
    surface = config.surface
    points = Mobility(config, torch.device("cpu"), torch.float64).start()[0, -1]
    if surface.atom == "dipole":
        nodes = impedance.rule(surface.dipole_length_wavelengths, 0, 1e-10)
        resistance = impedance.among(points, nodes).real + torch.eye(len(points))
        covariance = surface.dipole_efficiency * resistance
    else:
        covariance = torch.sinc(2 * (points[:, None] - points).norm(dim=-1))
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(0).sqrt()) @ vectors.T + 0j
