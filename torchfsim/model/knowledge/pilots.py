"""Sounding the channel through *patterns*: random phases that the stack takes one after another.

The *stack* is the metasurface, with L layers of N atoms, whose *points* are their places in
wavelengths. Its *feed*, from the M antennas, is known. There are B drops, T patterns,
F subcarriers, and K users with R antennas.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, power
from torchfsim.config import Config
from torchfsim.model.building import system_for
from torchfsim.model.hardware_errors import as_built
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.subcarriers import frequencies_hz
from torchfsim.randomness import complex_normal, uniform
from torchfsim.records import Batch, broadcast

_FEED = ("feed", "feed_directions", "feed_gains")  # which the base station knows
# An atom that is displaced by d changes a typical wave's phase by about 0.8·2π·d/λ.
_TURN_PER_DISPLACEMENT = 0.8 * TURN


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
        unknown: Which of ``gains`` (of plane waves), ``user_channel`` and ``direct`` there are.
    """

    observed: Tensor
    variance: Tensor
    transfer: Tensor
    positions: Tensor
    frequencies_hz: tuple[float, ...]
    unknown: tuple[str, ...]


def noise_variance(config: Config) -> float:
    """Return the noise on an entry of H that orthogonal pilots measure: σ² / (K·pilot power).

    A user's antennas and subcarriers share its power, and its pilots are R times as long.
    """
    pilot_w = 10 ** (config.channel.pilot_power_dbm / 10 - 3)
    return config.system.noise_w / (config.system.users * pilot_w)


def with_noise(
    config: Config, stream: str, index: Tensor, channel: Tensor, gain: float = 1
) -> Tensor:
    """Return a measurement of ``channel`` [B, ...], which is H times ``gain``.

    The noise depends only on the seed, the name ``stream`` and each drop's ``index``.
    """
    noise = complex_normal(config.run.seed, stream, index, *channel.shape[1:])
    return channel + gain * math.sqrt(noise_variance(config)) * noise


def patterns(config: Config, device: torch.device) -> Tensor:
    """Return random phases [T, L, N] that the shifters can set. All drops get the same."""
    surface = config.surface
    index = torch.arange(config.channel.pilot_patterns, device=device)
    turns = uniform(config.run.seed, "pilot patterns", index, surface.layers, surface.atoms)
    if surface.phase_bits:
        levels = 2**surface.phase_bits
        turns = (turns * levels).floor() / levels
    return TURN * turns


def sound(config: Config, channels: Channels, points: Tensor) -> Pilots:
    """Send the pilots through the true ``channels``, with the atoms at ``points`` [B or 1, ·]."""
    drops = len(channels)
    index = channels.indices()
    commanded = patterns(config, channels.device)[:, None]  # [T, 1, L, N]
    exact = _channel_as_built(config, channels, points, commanded)
    transfer = _transfer(config, channels, points, commanded)
    if config.system.subcarriers == 1:
        exact = exact[:, :, None]
        transfer = transfer[:, :, None]
    noisy = with_noise(config, "pilot noise", index, exact)

    variance = noise_variance(config) + _hardware_variance(config, channels, noisy)
    positions = broadcast(geometry.to_positions(config, points), drops)
    # The keys of ``LISTENER_ARRAY`` name the users' arrays, and its values the listeners'.
    unknown = tuple(name for name in LISTENER_ARRAY if name in channels.tensors())
    band = tuple(frequencies_hz(config, channels).tolist())
    return Pilots(noisy, variance, broadcast(transfer, drops), positions, band, unknown)


def _channel_as_built(
    config: Config, channels: Channels, points: Tensor, commanded: Tensor
) -> Tensor:
    """Return the users' H [B, T, ...] under each pattern, with the hardware's errors."""
    drops = len(channels)
    without_listeners = channels.replace(**dict.fromkeys(LISTENER_ARRAY.values()))
    users = without_listeners.scaled(config.surface.transmission)
    points, built = as_built(config, channels.indices(), points, commanded)
    stack = system_for(config).stack(points, users)
    return torch.stack([stack.channel(broadcast(phases, drops)) for phases in built], 1)


def _transfer(config: Config, channels: Channels, points: Tensor, commanded: Tensor) -> Tensor:
    """Return what leaves the last layer [B or 1, T, ..., N, M] under each pattern."""
    feed = _feed_alone(config, channels)
    drops = max(len(feed), len(points))
    stack = system_for(config).stack(points, feed)
    fields = [stack.field(broadcast(phases, drops)).mT for phases in commanded]
    return config.surface.transmission * torch.stack(fields, 1)


def _feed_alone(config: Config, channels: Channels) -> Channels:
    """Return channels with the same feed, and one user who receives nothing."""
    arrays = {name: value for name, value in channels.tensors().items() if name in _FEED}
    like = next(iter(channels.tensors().values())).real
    nothing = like.new_zeros(1, 1, config.surface.atoms)
    feed = Channels(**arrays, user_channel=nothing, frequencies_hz=channels.frequencies_hz)  # type: ignore[arg-type]
    # Dipoles couple at their last face only if there are paths, so keep a path if there were any.
    return feed if channels.gains is None else feed.with_a_silent_path()


def _hardware_variance(config: Config, channels: Channels, observed: Tensor) -> Tensor:
    """Return what the hardware's errors are expected to add to each user's entries, [B, K·R].

    It is L times the phase variance that both errors give an atom, times the power that is
    received through the stack.
    """
    surface = config.surface
    if not channels.has_surface:
        return torch.zeros_like(observed.real[:, 0, 0, :, 0])
    turn = _TURN_PER_DISPLACEMENT * surface.position_error_m / config.system.wavelength_m
    share = surface.layers * (math.radians(surface.phase_error_deg) ** 2 + turn**2)
    if channels.direct is not None and observed.shape[1] > 1:
        # The errors do not touch the direct link, which is the same under all patterns.
        return share * observed.var(1).mean((1, 3))
    return share * power(observed).mean((1, 2, 4))
