"""The multiport model: atoms are pairs of dipoles, coupled within layers and reflecting between.

It follows Yahya, Nerini, Clerckx and Debbah (arXiv:2503.09777), with the feed and the radiating
face added; docs/model.md has the equations. Every matrix here that relates a face to itself is
symmetric, because the network is reciprocal.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, phasor
from torchfsim.model.elements import Variables, impedance
from torchfsim.model.elements.feed import Feed
from torchfsim.model.elements.waves import Paths
from torchfsim.model.scenario.channels import WAVES, Channels
from torchfsim.model.stack import PhaseGradient, StackMatrices
from torchfsim.records import broadcast

# Relative errors of the impedances: in a result, in a search, and for the gradient of the points.
_EXACT, _SINGLE, _MOVING = 1e-10, 1e-6, 1e-4


@dataclass(frozen=True, eq=False)
class DipoleStack(StackMatrices):
    """``feed`` and ``hops`` are the transmissions of the gaps, and these their reflections."""

    inner: Tensor  # [G, L, N, N], as each layer's face towards the feed sees its gap
    outer: Tensor  # [G, L, N, N], and its face towards the users
    plain: ClassVar[bool] = False

    def _forward(self, shifts: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return each layer's outgoing field without any incoming wave, and its reflection matrix.

        Both include all multiple reflections between the layer and the gap beyond.
        """
        eye = identity(shifts.shape[-1], shifts)
        arriving, behind, layers = self.feed, self.inner[:, 0], []
        for layer in range(shifts.shape[1]):
            shift = shifts[:, layer, :, None]
            reflection = shift * behind * shift.mT
            bounces = inverse(eye - reflection @ self.outer[:, layer])
            layers.append((bounces @ (shift * arriving), bounces @ reflection))
            if layer + 1 < shifts.shape[1]:
                hop = self.hops[:, layer]
                arriving = hop @ layers[-1][0]
                behind = self.inner[:, layer + 1] + hop @ layers[-1][1] @ hop.mT
        return layers

    def leaving(self, shifts: Tensor) -> Tensor:
        """Return the field [B, N, M] that the last face sends, for complex ``shifts`` [B, L, N]."""
        outgoing, _ = self._forward(shifts)[-1]
        return outgoing - self.outer[:, -1] @ outgoing

    def field(self, phases: Tensor) -> Tensor:
        return self.leaving(phasor(phases)).mT

    def vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        channel, after, before = self.sensitivity(phases)

        def backward(derivative: Tensor) -> Tensor:
            return -((derivative.mT[:, None, None] @ after) * before).sum((2, 3)).imag

        return channel, backward

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``StackMatrices.sensitivity`` for waves that pass each shifter both ways.

        By reciprocity, a wave's gain to the users is the field there when the users transmit.
        """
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
                channel = self.received((leaving - returned)[..., :antennas].mT)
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
    """Return S = (z + I)⁻¹(z − I) of matched dipoles, for z = I + ``coupling``."""
    eye = identity(coupling.shape[-1], coupling)
    return eye - inverse(eye + coupling / 2)


def _gap(first: Tensor, across: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the blocks S₁₁, S₂₁ and S₂₂ of the scattering matrix of a gap between two faces."""
    size = first.shape[-1]
    rows = [torch.cat([first, across.mT], -1), torch.cat([across, second], -1)]
    matrix = scattering(torch.cat(rows, -2))
    return matrix[..., :size, :size], matrix[..., size:, :size], matrix[..., size:, size:]


@dataclass(frozen=True)
class Dipoles:
    """The whole network of dipoles, from the antennas to the receivers, with its reflections."""

    feed: Feed
    paths: Paths
    gap: float  # between layers
    length: float
    efficiency: float
    spacing: float  # the least between the centres of two atoms in a layer
    in_columns: bool  # whether atoms lie above one another, tip to tip
    flexible: bool  # whether they move along y, and so come closer than the gaps

    def with_pattern(self, channels: Channels) -> Channels:
        """Return the channels with each wave's gain times the dipoles' pattern in its direction."""
        arrays, scaled = channels.tensors(), {}
        for directions, gains in (*WAVES, ("directions", "listener_gains")):
            if gains in arrays:
                pattern = impedance.pattern(arrays[directions], self.length, self.efficiency)
                scaled[gains] = arrays[gains] * pattern[:, None]
        return channels.replace(**scaled)

    def __call__(self, _: None, variables: Variables, channels: Channels) -> Tensor:
        return self.stack(variables["points"], channels, None).channel(variables["phases"]).mT

    def stack(self, points: Tensor, channels: Channels, layout: Tensor | None) -> DipoleStack:
        """Return the matrices at ``points`` [G, L, N, 3]; ``layout`` [B] picks each drop's."""
        channels, single = self.with_pattern(channels), _MOVING if points.requires_grad else _SINGLE
        error = _EXACT if points.dtype == torch.float64 else single

        def within(points: Tensor, closest: float) -> Tensor:
            nodes = impedance.rule(self.length, closest, error)
            return self.efficiency * impedance.among(points, nodes)

        def across(to: Tensor, source: Tensor, gap: float) -> Tensor:
            closest = min(self.spacing, gap / 2) if self.flexible else gap
            nodes = impedance.rule(self.length, closest, error)
            return self.efficiency * impedance.mutual(to, source, gap, nodes)

        def each(value: Tensor) -> Tensor:  # one for all drops, or one for each
            if layout is not None:
                return value[layout]
            return broadcast(value, len(channels)) if 1 < len(value) < len(channels) else value

        own = within(points, self.spacing - self.length * self.in_columns)
        between = across(points[:, 1:], points[:, :-1], self.gap)
        outer, hops, inner = _gap(own[:, :-1], between, own[:, 1:])
        first = torch.zeros_like(own[:, 0])
        last = first if channels.gains is None else scattering(own[:, -1])
        if self.feed.diffracts(channels):
            antennas = self.feed.antenna_points(points)
            array = broadcast(within(antennas, self.feed.spacing)[None], len(points))
            _, feed, first = _gap(array, across(points[:, 0], antennas, self.feed.gap), own[:, 0])
            feed = each(feed)
        else:
            feed = self.feed.matrix(each(points)[:, 0], channels)
        inner, outer = torch.cat([first[:, None], inner], 1), torch.cat([outer, last[:, None]], 1)
        users = self.paths.matrix(each(points)[:, -1], channels)
        return DipoleStack(feed, each(hops), users, channels.direct, each(inner), each(outer))
