"""The multiport model: atoms are pairs of dipoles, coupled within layers and reflecting between.

It follows Yahya, Nerini, Clerckx and Debbah (arXiv:2503.09777), with the feed and the radiating
face added; docs/model.md has the equations. Every matrix here that relates a face to itself is
symmetric, because the network is reciprocal.

A layer's *inner* face of dipoles looks towards the feed, and its *outer* face towards the users.
A phase shifter joins each pair. z is the impedance matrix over a dipole's own resistance. A *gap*
is the space between two faces, with the scattering matrix S = (z + I)⁻¹(z − I).

There are B drops, M antennas, K users and L layers of N atoms. *Points* are the atoms' places in
wavelengths, in G *layouts*. A *shift* is exp(jθ).
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, phasor
from torchfsim.model.adjoint import can_use_adjoint
from torchfsim.model.elements import Variables, impedance
from torchfsim.model.elements.currents import channel_of_currents
from torchfsim.model.elements.feed import Feed
from torchfsim.model.elements.waves import Paths, with_direct
from torchfsim.model.scenario.channels import WAVES, Channels
from torchfsim.model.stack import PhaseGradient, StackMatrices
from torchfsim.records import broadcast

# The relative error allowed in the impedances: in double precision, in single precision, and in
# single precision while the points need a gradient.
_EXACT = 1e-10
_SINGLE = 1e-6
_MOVING = 1e-4


@dataclass(frozen=True, eq=False)
class DipoleStack(StackMatrices):
    """``feed`` and ``hops`` are the gaps' transmissions; ``inner`` and ``outer`` reflect."""

    inner: Tensor  # [G, L, N, N], as each layer's face towards the feed sees its gap
    outer: Tensor  # [G, L, N, N], and its face towards the users
    is_one_product: ClassVar[bool] = False  # With reflections, H is not a product of the matrices.

    def _forward(self, shifts: Tensor, sent: Tensor) -> list[Tensor]:
        """Return what leaves each layer's shifters towards the users, [B, N, M + C].

        That includes all reflections. The first M columns are for the antennas, if no wave comes
        from beyond. The others are for a unit wave from each shifter of the next layer, and in the
        last layer for the waves ``sent`` [B or 1, N, C].
        """
        drops, layer_count, _ = shifts.shape
        antennas = self.feed.shape[-1]
        arriving = self.feed
        behind = self.inner[:, 0]  # the reflection of all that lies towards the feed
        layers = []
        for layer in range(layer_count):
            is_last = layer + 1 == layer_count
            coming = sent if is_last else self.hops[:, layer].mT
            shift = shifts[:, layer, :, None]
            reflection = shift * behind * shift.mT
            round_trip = reflection @ self.outer[:, layer]
            round_trip.diagonal(dim1=-2, dim2=-1).sub_(1)  # minus I, hence the sign below
            first_pass = torch.cat([broadcast(shift * arriving, drops), reflection @ coming], -1)
            # All round trips sum to (I − reflection · outer)⁻¹.
            layers.append(-torch.linalg.solve_ex(round_trip, first_pass).result)
            if not is_last:
                beyond = self.hops[:, layer] @ layers[-1]
                arriving = beyond[..., :antennas]
                behind = self.inner[:, layer + 1] + beyond[..., antennas:]
        return layers

    def leaving(self, shifts: Tensor) -> Tensor:
        """Return the field [B, N, M] that the last face sends, for complex ``shifts`` [B, L, N]."""
        nothing_sent = self.feed[..., :0]
        outgoing = self._forward(shifts, nothing_sent)[-1]
        return outgoing - self.outer[:, -1] @ outgoing

    def field(self, phases: Tensor) -> Tensor:
        return self.leaving(phasor(phases)).mT

    def vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        channel, after, before = self.sensitivity(phases)

        def backward(derivative: Tensor) -> Tensor:
            adjoint = derivative.mT[:, None, None] @ after
            return -(adjoint * before).sum((2, 3)).imag

        return channel, backward

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``StackMatrices.sensitivity`` for waves that pass each shifter both ways.

        By reciprocity, a wave's gain to the users is the field there when the users transmit.
        """
        shifts = phasor(phases)
        antennas = self.feed.shape[-1]
        from_users = self.users.mT
        sent = broadcast(from_users - self.outer[:, -1] @ from_users, len(phases))
        layers = self._forward(shifts, sent)
        # From here on, the columns are for the antennas, and then for the users.
        leaving = layers[-1]
        coming = torch.nn.functional.pad(sent, (antennas, 0))
        # The waves that enter each layer's shifters from its outer face, and from its inner one
        from_outside: list[Tensor] = []
        from_inside: list[Tensor] = []
        for layer in reversed(range(len(layers))):
            returned = self.outer[:, layer] @ leaving
            if layer + 1 == len(layers):
                channel = self.received((leaving - returned)[..., :antennas].mT)
            shift = shifts[:, layer, :, None]
            from_outside.insert(0, coming + returned)
            from_inside.insert(0, leaving * shift.conj())
            if layer:
                inwards = shift * from_outside[0]
                coming = self.hops[:, layer - 1].mT @ inwards
                leaving = layers[layer - 1][..., antennas:] @ inwards
                leaving[..., :antennas] += layers[layer - 1][..., :antennas]
        outside = torch.stack(from_outside, 1).mT  # [B, L, M + K, N]
        inside = torch.stack(from_inside, 1).mT
        of_antennas = slice(None, antennas)
        of_users = slice(antennas, None)
        after = torch.stack([outside[:, :, of_users], inside[:, :, of_users]], 2)
        before = torch.stack([inside[:, :, of_antennas], outside[:, :, of_antennas]], 2)
        return channel, after, before * shifts[:, :, None, None]


def scattering(coupling: Tensor) -> Tensor:
    """Return S = (z + I)⁻¹(z − I) of matched dipoles, for z = I + ``coupling``."""
    eye = identity(coupling.shape[-1], coupling)
    return eye - inverse(eye + coupling / 2)


def _gap(first: Tensor, across: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the blocks S₁₁, S₂₁ and S₂₂ of the scattering matrix of a gap between two faces.

    ``first`` and ``second`` are z − I within each face, and ``across`` is z from first to second.
    """
    top = torch.cat([first, across.mT], -1)
    bottom = torch.cat([across, second], -1)
    matrix = scattering(torch.cat([top, bottom], -2))
    one = slice(None, first.shape[-1])
    two = slice(first.shape[-1], None)
    return matrix[..., one, one], matrix[..., two, one], matrix[..., two, two]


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
        arrays = channels.tensors()
        scaled = {}
        for directions, gains in (*WAVES, ("directions", "listener_gains")):
            if gains in arrays:
                pattern = impedance.pattern(arrays[directions], self.length, self.efficiency)
                scaled[gains] = arrays[gains] * pattern[:, None]
        return channels.replace(**scaled)

    def __call__(self, _: None, variables: Variables, channels: Channels) -> Tensor:
        """Return Hᵀ [B, M, K]: from the currents if the atoms move, and otherwise by ``stack``."""
        points = variables["points"]
        phases = variables["phases"]
        if can_use_adjoint(points):
            return self._channel_of_moving_atoms(points, phases, channels).mT
        return self.stack(points, channels, layout=None).channel(phases).mT

    def _channel_of_moving_atoms(
        self, points: Tensor, phases: Tensor, channels: Channels
    ) -> Tensor:
        """Return H [B, K, M] by ``channel_of_currents``, which takes half of each impedance."""
        channels = self.with_pattern(channels)
        drops = len(phases)
        within = self._within(points, self._closest_in_layer) / 2
        across = self._across(points[:, 1:], points[:, :-1], self.gap) / 2
        uncoupled = torch.zeros_like(within[:, :1])
        outer = within
        if channels.gains is None:  # The last face couples only if the channels have paths.
            outer = torch.cat([within[:, :-1], uncoupled], 1)
        if self.feed.diffracts(channels):
            array, to_first = self._feed_couplings(points)
            # The antennas' currents are their drive, less what the first layer induces in them.
            response = inverse(identity(self.feed.antennas, array) + array / 2)
            feed = to_first @ (response / 2)
            first = (within[:, 0] - feed @ to_first.mT / 2)[:, None]
        else:
            feed = self.feed.matrix(broadcast(points[:, 0], drops), channels)
            first = uncoupled
        inner = torch.cat([first, within[:, 1:]], 1)
        users = self.paths.matrix(points[:, -1], channels)
        feed = broadcast(feed, drops)
        users = broadcast(users, drops)
        channel = channel_of_currents(phases, inner, outer, across, feed, users)
        return with_direct(channel, channels.direct)

    def stack(self, points: Tensor, channels: Channels, layout: Tensor | None) -> DipoleStack:
        """Return the matrices at ``points`` [G, L, N, 3]; ``layout`` [B] picks each drop's."""
        channels = self.with_pattern(channels)

        def per_drop(value: Tensor) -> Tensor:  # one for all drops, or one for each
            if layout is not None:
                return value[layout]
            return broadcast(value, len(channels)) if 1 < len(value) < len(channels) else value

        within = self._within(points, self._closest_in_layer)
        between = self._across(points[:, 1:], points[:, :-1], self.gap)
        outer, hops, inner = _gap(within[:, :-1], between, within[:, 1:])
        first = torch.zeros_like(within[:, 0])
        last = first if channels.gains is None else scattering(within[:, -1])
        if self.feed.diffracts(channels):
            array, to_first = self._feed_couplings(points)
            _, feed, first = _gap(broadcast(array, len(points)), to_first, within[:, 0])
            feed = per_drop(feed)
        else:
            feed = self.feed.matrix(per_drop(points)[:, 0], channels)
        inner = torch.cat([first[:, None], inner], 1)
        outer = torch.cat([outer, last[:, None]], 1)
        users = self.paths.matrix(per_drop(points)[:, -1], channels)
        return DipoleStack(
            feed, per_drop(hops), users, channels.direct, per_drop(inner), per_drop(outer)
        )

    @property
    def _closest_in_layer(self) -> float:
        """The least distance between two wires of a layer: tip to tip, or side by side."""
        return self.spacing - self.length if self.in_columns else self.spacing

    def _feed_couplings(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return z − I among the antennas [1, M, M], and from them to the first layer [G, N, M]."""
        antennas = self.feed.antenna_points(points)
        array = self._within(antennas, self.feed.spacing)[None]
        return array, self._across(points[:, 0], antennas, self.feed.gap)

    def _within(self, points: Tensor, closest: float) -> Tensor:
        """Return z − I among ``points``, whose dipoles are at least ``closest`` apart."""
        nodes = impedance.rule(self.length, closest, _allowed_error(points))
        return self.efficiency * impedance.among(points, nodes)

    def _across(self, to: Tensor, source: Tensor, gap: float) -> Tensor:
        """Return z between the dipoles of two planes that are ``gap`` apart."""
        closest = min(self.spacing, gap / 2) if self.flexible else gap
        nodes = impedance.rule(self.length, closest, _allowed_error(to))
        return self.efficiency * impedance.mutual(to, source, gap, nodes)


def _allowed_error(points: Tensor) -> float:
    if points.dtype == torch.float64:
        return _EXACT
    return _MOVING if points.requires_grad else _SINGLE
