"""From the antennas through the layers to the users. Everything here is differentiable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim import registry
from torchfsim.algebra import phasor, times
from torchfsim.config import Config
from torchfsim.fusion import fusing
from torchfsim.model import geometry
from torchfsim.model.channels import Channels
from torchfsim.model.kernel import TURN as TURN
from torchfsim.model.kernel import Hop
from torchfsim.records import Batch, is_traced, spread


@dataclass(frozen=True, eq=False)
class Stack(Batch):
    """The matrices of G layouts. Each serves B/G consecutive drops, so G = 1 is one for all."""

    feed: Tensor  # [B or 1, N, M]
    hops: Tensor  # [G, L − 1, N, N], to by from
    users: Tensor  # [B, K, N]
    direct: Tensor | None  # [B, K, M]
    plain: ClassVar[bool] = True  # whether H is just the product of these and the phase shifts

    def field(self, phases: Tensor) -> Tensor:
        """What each antenna makes the last layer radiate, [B, M, N]."""
        return radiated(self, phasor(phases))[-1]

    def vjp(self, phases: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """H, and the function that turns its slope into the phases' gradient [B, L, N]."""
        shifts = phasor(phases)
        fields = radiated(self, shifts)

        def pull(slope: Tensor) -> Tensor:
            slopes = [slope.mT @ self.users]
            for layer in range(phases.shape[1] - 1, 0, -1):
                slopes.insert(0, times(slopes[0] * shifts[:, layer, None], self.hops[:, layer - 1]))
            return phase_gradient(slopes, fields)

        return received(self, fields[-1]), pull

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, ``after`` [B, L, ways, K, N] and ``before`` [B, L, ways, M, N], such that

        ∂H_km / ∂θ_ln = j · Σ_ways after_lkn · before_lmn
        """
        shifts = phasor(phases)
        fields, after = radiated(self, shifts), [spread(self.users, len(phases))]
        for layer in range(phases.shape[1] - 1, 0, -1):
            after.insert(0, times(after[0] * shifts[:, layer, None], self.hops[:, layer - 1]))
        ways = (torch.stack(waves, 1)[:, :, None] for waves in (after, fields))
        return received(self, fields[-1]), next(ways), next(ways)


def diffraction(to: Tensor, source: Tensor, gap: float, area: float) -> Tensor:
    """Rayleigh-Sommerfeld coefficients [..., to, source], with all lengths in wavelengths.

        w = area · Δy/d² · (1/(2πd) − j) · exp(j·2πd)

    Each set of points [..., 3] counts y from its own plane, and the planes are ``gap`` apart.
    """
    if not (is_traced(to) or is_traced(source)):  # half the memory traffic
        with fusing(False):  # too rare to repay compiling
            return Hop(to, source, gap, area, False).matrix
    dx, dy, dz = (to[..., :, None, axis] - source[..., None, :, axis] for axis in range(3))
    dy = dy + gap
    square = dx * dx + dy * dy + dz * dz
    angle = TURN * square.sqrt()
    size, cos, sin = area * dy / square, angle.cos(), angle.sin()
    return torch.complex(size * (cos / angle + sin), size * (sin / angle - cos))


def wave_field(directions: Tensor, gains: Tensor, points: Tensor) -> Tensor:
    """gains [B, K, P] @ exp(j·2π · directions [B, P, 3] · points [G, N, 3]), as [B, K, N]."""
    return gains @ phasor(times(directions, (TURN * points).mT))


def feed_matrix(config: Config, channels: Channels, points: Tensor) -> Tensor:
    """W_1 [B, N, M] for first-layer points [B, N, 3]."""
    if config.channel.link == "wired":
        return torch.eye(config.surface.atoms, dtype=points.dtype, device=points.device)[None] + 0j
    if channels.feed is not None:
        return channels.feed
    if channels.feed_directions is not None and channels.feed_gains is not None:
        return wave_field(channels.feed_directions, channels.feed_gains, points).mT
    antennas, area = geometry.antenna_points(config, points), config.surface.atom_area_wavelengths2
    return diffraction(points, antennas, geometry.gaps(config)[0], area)


def user_matrix(channels: Channels, points: Tensor, atoms: slice = slice(None)) -> Tensor:
    """Last layer to users, [B, K, N], with the last layer's ``atoms`` at ``points`` [B, N, 3]."""
    if channels.directions is None or channels.gains is None:
        if channels.user_channel is None:  # no surface
            assert channels.direct is not None
            return channels.direct.new_zeros(*channels.direct.shape[:2], points.shape[1])
        return channels.user_channel[..., atoms]
    field = wave_field(channels.directions, channels.gains, points).conj_physical()
    return field if channels.user_channel is None else field + channels.user_channel[..., atoms]


def hop_matrix(config: Config, to: Tensor, source: Tensor) -> Tensor:
    return diffraction(to, source, geometry.gaps(config)[1], config.surface.atom_area_wavelengths2)


def build_stack(
    config: Config, channels: Channels, points: Tensor, choice: Tensor | None = None
) -> Stack:
    """The matrices at ``points`` [G, L, N, 3]. ``choice`` [B] picks each drop's layout."""
    return registry.load(registry.ATOMS[config.surface.atom])(config, channels, points, choice)


def build(config: Config, channels: Channels, points: Tensor, choice: Tensor | None) -> Stack:
    """The paper's atoms: small apertures that pass waves forwards only."""
    hops = hop_matrix(config, points[:, 1:], points[:, :-1])
    if choice is not None:
        hops, points = hops[choice], points[choice]
    feed = feed_matrix(config, channels, points[:, 0])
    return Stack(
        spread(feed, len(channels)) if 1 < len(feed) < len(channels) else feed,
        hops,
        user_matrix(channels, points[:, -1]),
        channels.direct,
    )


def radiated(stack: Stack, shifts: Tensor) -> list[Tensor]:
    """Each antenna's field just behind each layer, [B, M, N], for shifts exp(jθ) [B, L, N]."""
    fields = [stack.feed.mT.contiguous() * shifts[:, 0, None]]
    for layer in range(1, shifts.shape[1]):
        fields.append(times(fields[-1], stack.hops[:, layer - 1].mT) * shifts[:, layer, None])
    return fields


def phase_gradient(slopes: list[Tensor], fields: list[Tensor]) -> Tensor:
    """[B, L, N], from the ``radiated`` fields and their slopes."""
    sums = [(slope * field).sum(1) for slope, field in zip(slopes, fields, strict=True)]
    return -torch.stack(sums, 1).imag


def received(stack: Stack, field: Tensor) -> Tensor:
    """H [B, K, M] from the field behind the last layer."""
    channel = stack.users @ field.mT
    return channel if stack.direct is None else channel + stack.direct


def cascade(stack: Stack, phases: Tensor) -> Tensor:
    """H [B, K, M]. Only M columns go through the stack; its N×N response is never formed."""
    return received(stack, stack.field(phases))


def around_layer(stack: Stack, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
    """``after`` [B, K, N] and ``before`` [B, N, M] with H = direct + after Φ_layer before."""
    shifts = phasor(phases)
    after = stack.users
    for later in range(phases.shape[1] - 1, layer, -1):
        after = times(after * shifts[:, later, None], stack.hops[:, later - 1])
    before = radiated(stack, shifts[:, : layer + 1])[-1] * shifts[:, layer, None].conj()
    return after, before.mT


def layer_terms(stack: Stack, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
    """T [B, n, K, M] and v [B, 1, n] with H = Σ_n T_n v_n. A direct link adds a v_n of 1."""
    after, before = around_layer(stack, phases, layer)
    terms, vector = after.mT[..., None] * before[:, :, None], phasor(phases[:, layer, None])
    if stack.direct is not None:
        terms = torch.cat([terms, spread(stack.direct, len(terms))[:, None]], 1)
        vector = torch.nn.functional.pad(vector, (0, 1), value=1)
    return terms, vector
