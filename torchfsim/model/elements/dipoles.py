"""The multiport model: atoms are pairs of dipoles, coupled within layers and reflecting between.

It follows Yahya, Nerini, Clerckx and Debbah (arXiv:2503.09777), with the feed and the radiating
face added; docs/model.md has the equations. Every matrix here that relates a face to itself is
symmetric, because the network is reciprocal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, phasor
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model.elements import impedance
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import WAVES, Channels
from torchfsim.model.stack import Stack, feed_matrix, received, user_matrix
from torchfsim.records import broadcast

# Relative errors of the impedances: in a result, in a search, and for the gradient of the points.
_EXACT, _SINGLE, _MOVING = 1e-10, 1e-6, 1e-4
_THICKNESS = 1 / 50  # of a wire, over its length; any closer, the quadrature would fail too


@dataclass(frozen=True, eq=False)
class DipoleStack(Stack):
    """``feed`` and ``hops`` are the transmissions of the gaps, and these their reflections."""

    inner: Tensor  # [G, L, N, N], as each layer's face towards the feed sees its gap
    outer: Tensor  # [G, L, N, N], and its face towards the users
    plain: ClassVar[bool] = False

    def _forward(self, shifts: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each layer, what leaves it outwards: if nothing comes back, and for what does.

        Both include all bounces between it and the gap beyond.
        """
        eye = identity(shifts.shape[-1], shifts)
        arriving, echo, layers = self.feed, self.inner[:, 0], []
        for layer in range(shifts.shape[1]):
            shift = shifts[:, layer, :, None]
            reflection = shift * echo * shift.mT
            bounces = inverse(eye - reflection @ self.outer[:, layer])
            layers.append((bounces @ (shift * arriving), bounces @ reflection))
            if layer + 1 < shifts.shape[1]:
                hop = self.hops[:, layer]
                arriving = hop @ layers[-1][0]
                echo = self.inner[:, layer + 1] + hop @ layers[-1][1] @ hop.mT
        return layers

    def field(self, phases: Tensor) -> Tensor:
        leaving = self._forward(phasor(phases))[-1][0]
        return (leaving - self.outer[:, -1] @ leaving).mT

    def vjp(self, phases: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        channel, after, before = self.sensitivity(phases)
        return channel, lambda slope: -((slope.mT[:, None, None] @ after) * before).sum((2, 3)).imag

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Waves pass each shifter both ways. By reciprocity, what they give the users is what
        arrives there when the users send."""
        shifts, antennas = phasor(phases), self.feed.shape[-1]
        layers, pad = self._forward(shifts), torch.nn.functional.pad
        sent = broadcast(self.users.mT - self.outer[:, -1] @ self.users.mT, len(phases))
        coming, users = pad(sent, (antennas, 0)), sent.shape[-1]  # columns: antennas, then users
        from_outside: list[Tensor] = []
        from_inside: list[Tensor] = []
        for layer in reversed(range(len(layers))):
            leaving = pad(layers[layer][0], (0, users)) + layers[layer][1] @ coming
            returned = self.outer[:, layer] @ leaving
            if layer + 1 == len(layers):
                channel = received(self, (leaving - returned)[..., :antennas].mT)
            shift = shifts[:, layer, :, None]
            from_outside.insert(0, coming + returned)
            from_inside.insert(0, leaving * shift.conj())
            if layer:
                coming = self.hops[:, layer - 1].mT @ (shift * from_outside[0])
        outside, inside = (torch.stack(waves, 1).mT for waves in (from_outside, from_inside))
        after = torch.stack([outside[:, :, antennas:], inside[:, :, antennas:]], 2)
        before = torch.stack([inside[:, :, :antennas], outside[:, :, :antennas]], 2)
        return channel, after, before * shifts[:, :, None, None]


def scattering(coupling: Tensor) -> Tensor:
    """S = (z + I)⁻¹(z − I) of matched dipoles, for z = I + ``coupling``."""
    eye = identity(coupling.shape[-1], coupling)
    return eye - inverse(eye + coupling / 2)


def _gap(first: Tensor, across: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first face's reflection, the transmission from it to the second, and that one's."""
    size = first.shape[-1]
    matrix = scattering(
        torch.cat([torch.cat([first, across.mT], -1), torch.cat([across, second], -1)], -2)
    )
    return matrix[..., :size, :size], matrix[..., size:, :size], matrix[..., size:, size:]


def check_room(config: Config) -> None:
    """Refuse dipoles that stand closer side by side than a wire is thick."""
    surface, (feed_gap, hop_gap) = config.surface, geometry.gaps(config)
    near, least = config.channel.link == "near", _THICKNESS * surface.dipole_length_wavelengths
    distances = {
        "surface.thickness_wavelengths": (hop_gap, surface.layers > 1),
        "surface.min_spacing_wavelengths": (surface.min_spacing_wavelengths, surface.columns > 1),
        "surface.feed_gap_m": (feed_gap, near),
        "system.antenna_spacing_wavelengths": (
            config.system.antenna_spacing_wavelengths,
            near and config.system.antennas > 1,
        ),
    }
    for key, (distance, applies) in distances.items():
        if surface.atom == "dipole" and applies and distance < least:
            raise InputError(
                f"{key} leaves {distance:.3g} λ between dipoles, so they overlap; at their length "
                f"they need {least:.3g} λ"
            )


def with_pattern(config: Config, channels: Channels) -> Channels:
    """Each plane wave's gain times the pattern of the dipoles that send or receive it."""
    form = config.surface.dipole_length_wavelengths, config.surface.dipole_efficiency
    arrays = channels.tensors()
    return channels.replace(
        **{
            gains: arrays[gains] * impedance.pattern(arrays[directions], *form)[:, None]
            for directions, gains in (*WAVES, ("directions", "listener_gains"))
            if gains in arrays
        }
    )


def build(config: Config, channels: Channels, points: Tensor, choice: Tensor | None) -> Stack:
    channels = with_pattern(config, channels)
    surface, (feed_gap, hop_gap) = config.surface, geometry.gaps(config)
    length, efficiency = surface.dipole_length_wavelengths, surface.dipole_efficiency
    error = (
        _EXACT if points.dtype == torch.float64 else _MOVING if points.requires_grad else _SINGLE
    )
    spacing = surface.min_spacing_wavelengths

    def nodes(gap: float) -> impedance.Rule:
        closest = min(spacing, gap / 2) if surface.mobility == "flexible" else gap
        return impedance.rule(length, closest, error)

    beside = impedance.rule(length, spacing - length * (surface.rows > 1), error)
    own = efficiency * impedance.among(points, beside)
    across = efficiency * impedance.mutual(points[:, 1:], points[:, :-1], hop_gap, nodes(hop_gap))
    outer, hops, inner = _gap(own[:, :-1], across, own[:, 1:])
    nothing, feed = torch.zeros_like(own[:, 0]), None
    first, last = nothing, nothing if channels.gains is None else scattering(own[:, -1])
    if config.channel.link == "near" and channels.feed is None and channels.feed_gains is None:
        antennas = geometry.antenna_points(config, points)
        apart = impedance.rule(length, config.system.antenna_spacing_wavelengths, error)
        array = broadcast(efficiency * impedance.among(antennas, apart)[None], len(points))
        across = efficiency * impedance.mutual(points[:, 0], antennas, feed_gap, nodes(feed_gap))
        _, feed, first = _gap(array, across, own[:, 0])
    inner, outer = torch.cat([first[:, None], inner], 1), torch.cat([outer, last[:, None]], 1)

    def each(value: Tensor) -> Tensor:  # one for all drops, or one for each
        if choice is not None:
            return value[choice]
        return broadcast(value, len(channels)) if 1 < len(value) < len(channels) else value

    points = each(points)
    feed = feed_matrix(config, channels, points[:, 0]) if feed is None else each(feed)
    users = user_matrix(config, channels, points[:, -1])
    return DipoleStack(feed, each(hops), users, channels.direct, each(inner), each(outer))
