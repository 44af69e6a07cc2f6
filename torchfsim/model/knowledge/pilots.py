"""Sounding the channel through patterns of the stack."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, identity, power
from torchfsim.config import Config
from torchfsim.model.building import system_for
from torchfsim.model.hardware_errors import as_built
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.subcarriers import frequencies_hz
from torchfsim.randomness import complex_normal, uniform
from torchfsim.records import Batch, broadcast

_FEED = ("feed", "feed_directions", "feed_gains")  # which the base station knows


@dataclass(frozen=True, eq=False)
class Pilots(Batch):
    """All that the base station has of B drops after T patterns, in SI units and double precision.

        observed[:, t] = direct + (the users' channel from the last layer) @ transfer[:, t] + error

    The axis F of the subcarriers is there even if F = 1.

    Attributes:
        observed: [B, T, F, K·R, M], the channel H under each pattern, in linear amplitude.
        variance: [B, K·R], that of each entry's error: the noise, and what the hardware's errors
            are expected to add.
        transfer: [B, T, F, N, M], what leaves the last layer under each pattern, as commanded.
        positions: [B, L, N, 3], in metres: where the atoms rest while the pilots are sent.
        frequencies_hz: [F].
        unknown: Which of ``gains`` (a field), ``user_channel`` and ``direct`` the channels have.
    """

    observed: Tensor
    variance: Tensor
    transfer: Tensor
    positions: Tensor
    frequencies_hz: tuple[float, ...]
    unknown: tuple[str, ...]


def noise_variance(config: Config) -> float:
    """Return that of an entry of H that is measured by orthogonal pilots: σ² / (K·pilot power).

    A user's antennas and subcarriers share its power, and its pilots are R times as long.
    """
    pilot_w = 10 ** (config.channel.pilot_power_dbm / 10 - 3)
    return config.system.noise_w / (config.system.users * pilot_w)


def with_noise(
    config: Config, stream: str, index: Tensor, channel: Tensor, gain: float = 1
) -> Tensor:
    """Return a measurement of ``channel`` [B, ...], which is H times ``gain``."""
    noise = complex_normal(config.run.seed, stream, index, *channel.shape[1:])
    return channel + gain * math.sqrt(noise_variance(config)) * noise


def patterns(config: Config, device: torch.device) -> Tensor:
    """Return random phases [T, L, N] that the shifters can set. All drops get the same."""
    surface, index = config.surface, torch.arange(config.channel.pilot_patterns, device=device)
    turns = uniform(config.run.seed, "pilot patterns", index, surface.layers, surface.atoms)
    levels = 2**surface.phase_bits
    return TURN * ((turns * levels).floor() / levels if surface.phase_bits else turns)


def sound(config: Config, channels: Channels, points: Tensor) -> Pilots:
    """Send the pilots through the true ``channels``, with the atoms at ``points`` [B or 1, ·]."""
    surface, system, drops, index = (
        config.surface,
        system_for(config),
        len(channels),
        channels.indices(),
    )
    users = channels.replace(**dict.fromkeys(LISTENER_ARRAY.values())).scaled(surface.transmission)
    probes = _probes(config, channels)
    observed, transfer = [], []
    for phases in patterns(config, channels.device)[:, None]:
        built = dict(
            zip(("points", "phases"), as_built(config, index, points, phases), strict=True)
        )
        observed.append(broadcast(system(built, users), drops))
        transfer.append(system({"points": points, "phases": phases}, probes))
    exact, known = (torch.stack(each, 1) for each in (observed, transfer))
    if config.system.subcarriers == 1:
        exact, known = exact[:, :, None], known[:, :, None]
    noisy = with_noise(config, "pilot noise", index, exact)

    # A displacement turns a typical wave by 2π/λ times about 0.8 of its length.
    turn = 0.8 * TURN * surface.position_error_m / config.system.wavelength_m
    share = surface.layers * (math.radians(surface.phase_error_deg) ** 2 + turn**2)
    variance = noise_variance(config) + share * channels.has_surface * power(noisy).mean((1, 2, 4))
    positions = broadcast(geometry.to_positions(config, points), drops)
    unknown = tuple(name for name in LISTENER_ARRAY if name in channels.tensors())
    band = tuple(frequencies_hz(config, channels).tolist())
    return Pilots(noisy, variance, broadcast(known, drops), positions, band, unknown)


def _probes(config: Config, channels: Channels) -> Channels:
    """Return channels with the same feed, and a receiver at each atom of the last layer."""
    arrays = {name: value for name, value in channels.tensors().items() if name in _FEED}
    like = next(iter(channels.tensors().values())).real
    eye = identity(config.surface.atoms, like)[None] * config.surface.transmission
    if channels.gains is not None:  # Dipoles that send waves reflect some, so there must be a wave.
        arrays |= {"directions": identity(3, like)[None, 1:2], "gains": 0 * eye[..., :1]}
    return Channels(**arrays, user_channel=eye, frequencies_hz=channels.frequencies_hz)  # type: ignore[arg-type]
