"""From the antennas through the layers to the users. Everything here is differentiable."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import phasor, times
from torchfsim.config import Config
from torchfsim.kernels.loop import can_fuse
from torchfsim.kernels.switch import fusing
from torchfsim.model import fused
from torchfsim.model.elements.diffraction import TURN as TURN
from torchfsim.model.elements.diffraction import Hop
from torchfsim.model.elements.shifts import Amplitude, shifts
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins import registry
from torchfsim.records import Batch, broadcast, is_traced, take

if TYPE_CHECKING:
    from torchfsim.model.band import AnyStack

_FEW_DROPS = 8


@dataclass(frozen=True, eq=False)
class Stack(Batch):
    """The matrices of G layouts. Each serves B/G consecutive drops, so G = 1 is one for all."""

    feed: Tensor  # [B or 1, N, M]
    hops: Tensor  # [G, L − 1, N, N], to by from
    users: Tensor  # [B, K, N]
    direct: Tensor | None  # [B, K, M]
    amplitude: Amplitude | None = dataclasses.field(default=None, kw_only=True)
    plain: ClassVar[bool] = True  # whether H is just the product of these and the phase shifts

    def shifts(self, phases: Tensor) -> Tensor:
        return shifts(phases, self.amplitude)

    def turning(self, phases: Tensor) -> Tensor | complex:
        """The derivative of the ``shifts`` over the shifts."""
        return 1j if self.amplitude is None else 1j + self.amplitude.growth(phases)

    def onwards(self, layer: int, field: Tensor) -> Tensor:
        """What arrives at ``layer``, [B, M, N], if the one before it sends ``field``."""
        return times(field, self.hops[:, layer - 1].mT)

    def back(self, layer: int, rows: Tensor) -> Tensor:
        """The transpose of ``onwards``."""
        return times(rows, self.hops[:, layer - 1])

    def field(self, phases: Tensor) -> Tensor:
        """What each antenna makes the last layer radiate, [B, M, N]."""
        return radiated(self, self.shifts(phases))[-1]

    def channel(self, phases: Tensor) -> Tensor:
        """H [B, K, M]. Only M columns go through the stack; its N×N response is never formed."""
        if (layers := self.layers(phases)) and (found := layers.forward(phases)):
            return with_direct(found[0], self.direct)
        return received(self, self.field(phases))

    def vjp(self, phases: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """H, and the function that turns its slope into the phases' gradient [B, L, N]."""
        layers = self.layers(phases)
        if not (layers and (found := layers.forward(phases))):
            return self._vjp_by_hops(phases)

        def pull(slope: Tensor) -> Tensor:
            gradient = layers.backward(slope, found[1], phases)
            return gradient[0] if gradient else self._vjp_by_hops(phases)[1](slope)

        return with_direct(found[0], self.direct), pull

    def layers(self, phases: Tensor) -> fused.Layers | None:
        """This stack for the loops over a whole cascade, if they suit it."""
        # A few drops leave the lanes empty, and on a large surface matrix products then win.
        few = phases.shape[0] < _FEW_DROPS and phases.shape[-1] > fused.MANY_ATOMS
        if few or not self.plain or self.amplitude:
            return None
        if not self.hops.shape[1]:
            return fused.Layers(self.users, self.feed)
        return fused.Layers(self.users, self.feed, hops=self.hops) if len(self.hops) == 1 else None

    def _vjp_by_hops(self, phases: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        shifts = self.shifts(phases)
        fields = radiated(self, shifts)

        def pull(slope: Tensor) -> Tensor:
            slopes = [slope.mT @ self.users]
            for layer in range(phases.shape[1] - 1, 0, -1):
                slopes.insert(0, self.back(layer, slopes[0] * shifts[:, layer, None]))
            return phase_gradient(slopes, fields, self.turning(phases))

        return received(self, fields[-1]), pull

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, ``after`` [B, L, ways, K, N] and ``before`` [B, L, ways, M, N], such that

        ∂H_km / ∂θ_ln = turning_ln · Σ_ways after_lkn · before_lmn
        """
        shifts = self.shifts(phases)
        fields, after = radiated(self, shifts), [broadcast(self.users, len(phases))]
        for layer in range(phases.shape[1] - 1, 0, -1):
            after.insert(0, self.back(layer, after[0] * shifts[:, layer, None]))
        ways = (torch.stack(waves, 1)[:, :, None] for waves in (after, fields))
        return received(self, fields[-1]), next(ways), next(ways)


@dataclass(frozen=True, eq=False)
class StackOfPoints(Stack):
    """For the fused loops, which need no N×N matrix: ``hops`` is built only if it is read."""

    hops: Tensor = dataclasses.field(init=False, repr=False)
    points: Tensor  # [G, L, N, 3]
    gap: float
    area: float
    _built: list[Tensor] = dataclasses.field(default_factory=list, init=False, repr=False)

    def __getattr__(self, name: str) -> Any:
        if name != "hops":
            raise AttributeError(name)
        if not self._built:
            to, source = self.points[:, 1:], self.points[:, :-1]
            self._built.append(diffraction(to, source, self.gap, self.area))
        return self._built[0]

    def _hop(self, to: int, source: int, field: Tensor) -> Tensor | None:
        if len(field) % len(self.points):
            return None
        ends = self.points[:, to].mT, self.points[:, source].mT
        columns = field.reshape(len(self.points), -1, field.shape[-1])
        found = fused.hop(*ends, columns, self.gap, self.area, to - source)
        return found[0].view(field.shape) if found else None

    def onwards(self, layer: int, field: Tensor) -> Tensor:
        found = self._hop(layer, layer - 1, field)
        return super().onwards(layer, field) if found is None else found

    def back(self, layer: int, rows: Tensor) -> Tensor:
        found = self._hop(layer - 1, layer, rows)
        return super().back(layer, rows) if found is None else found

    def layers(self, phases: Tensor) -> fused.Layers | None:
        if phases.shape[-1] > fused.MANY_ATOMS or self.amplitude:
            return None
        return fused.Layers(self.users, self.feed, points=self.points, gap=self.gap, area=self.area)


@dataclass(frozen=True, eq=False)
class StackOfChoices(StackOfPoints):
    """Drops that each chose one of a few layouts. Those on one layout share its hops."""

    choice: Tensor  # [B]

    @functools.cached_property
    def _groups(self) -> tuple[list[Tensor], list[Stack], Tensor]:
        """Each layout's drops, their stack, and each drop's place in the groups end to end."""
        groups = [(self.choice == layout).nonzero()[:, 0] for layout in self.choice.unique()]
        stacks = [
            take(Stack(self.feed, take(self, rows[:1]).hops, self.users, self.direct), rows)
            for rows in groups
        ]
        return groups, stacks, torch.cat(groups).argsort()

    def vjp(self, phases: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        if not self.layers(phases):
            return super().vjp(phases)
        groups, stacks, order = self._groups
        found = [stack.vjp(phases[rows]) for rows, stack in zip(groups, stacks, strict=True)]
        parts, pulls = zip(*found, strict=True)

        def pull(slope: Tensor) -> Tensor:
            return torch.cat([f(slope[rows]) for f, rows in zip(pulls, groups, strict=True)])[order]

        return torch.cat(parts)[order], pull


def diffraction(to: Tensor, source: Tensor, gap: float, area: float) -> Tensor:
    """Rayleigh-Sommerfeld coefficients [..., to, source], with all lengths in wavelengths.

        w = area · Δy/d² · (1/(2πd) − j) · exp(j·2πd)

    Each set of points [..., 3] counts y from its own plane, and the planes are ``gap`` apart.
    """
    if can_fuse(to, source) and source.shape[:-2] in (to.shape[:-2], ()):
        rows, sources = to.flatten(0, -2), source[None].flatten(0, -3)
        if found := fused.diffraction(rows, sources, gap, area):
            return found[0].unflatten(0, to.shape[:-1])
    if not (is_traced(to) or is_traced(source)):  # half the memory traffic
        with fusing(False):  # too rare to repay compiling
            return Hop(to, source, gap, area, False).matrix
    dx, dy, dz = (to[..., :, None, axis] - source[..., None, :, axis] for axis in range(3))
    dy = dy + gap
    square = dx * dx + dy * dy + dz * dz
    angle = TURN * square.sqrt()
    size, cos, sin = area * dy / square, angle.cos(), angle.sin()
    return torch.complex(size * (cos / angle + sin), size * (sin / angle - cos))


def wave_field(directions: Tensor, gains: Tensor, points: Tensor, sign: int = 1) -> Tensor:
    """gains [B, K, P] @ exp(j·2π · directions [B, P, 3] · points [G, N, 3]), as [B, K, N].

    A ``sign`` of −1 conjugates it.
    """
    if found := fused.waves(directions, gains, points, sign):
        return found[0]
    total = gains @ phasor(times(directions, (TURN * points).mT))
    return total if sign > 0 else total.conj_physical()


def spherical_field(directions: Tensor, reach: Tensor, gains: Tensor, points: Tensor) -> Tensor:
    """``wave_field`` of waves that converge at ``reach`` [B, P], and are 1 at the origin.

    A reach of infinity or 0 is a plane wave.
    """
    points = broadcast(points, max(len(directions), len(reach), len(gains), len(points)))
    curvature = reach.where(reach > 0, torch.inf).reciprocal()[..., None]
    # With d an atom's distance from the focus, this is (reach² − d²) / reach, free of cancellation.
    excess = 2 * directions @ points.mT - curvature * points.square().sum(-1)[:, None]
    ratio = (1 - curvature * excess).sqrt()
    angle = TURN * excess / (1 + ratio)
    return gains @ torch.complex(angle.cos() / ratio, angle.sin() / ratio)


def feed_matrix(config: Config, channels: Channels, points: Tensor) -> Tensor:
    """W_1 [B, N, M] for first-layer points [B, N, 3]."""
    if channels.feed is not None:
        return channels.feed
    if config.channel.link == "wired":
        return torch.eye(config.surface.atoms, dtype=points.dtype, device=points.device)[None] + 0j
    if channels.feed_directions is not None and channels.feed_gains is not None:
        return wave_field(channels.feed_directions, channels.feed_gains, points).mT
    antennas, area = geometry.antenna_points(config, points), config.surface.atom_area_wavelengths2
    return diffraction(points, antennas, geometry.gaps(config)[0], area)


def user_matrix(
    config: Config, channels: Channels, points: Tensor, atoms: slice = slice(None)
) -> Tensor:
    """Last layer to users, [B, K, N], with the last layer's ``atoms`` at ``points`` [B, N, 3]."""
    if channels.directions is None or channels.gains is None:
        if channels.user_channel is None:  # no surface
            assert channels.direct is not None
            return channels.direct.new_zeros(*channels.direct.shape[:-1], points.shape[1])
        return channels.user_channel[..., atoms]
    if channels.distances is None:
        waves = wave_field(channels.directions, channels.gains, points, -1)
    else:
        reach = channels.distances / config.system.wavelength_m
        waves = spherical_field(channels.directions, reach, channels.gains, points).conj_physical()
    return waves if channels.user_channel is None else waves + channels.user_channel[..., atoms]


def hop_matrix(config: Config, to: Tensor, source: Tensor) -> Tensor:
    return diffraction(to, source, geometry.gaps(config)[1], config.surface.atom_area_wavelengths2)


def build_stack(
    config: Config, channels: Channels, points: Tensor, choice: Tensor | None = None
) -> Stack:
    """The matrices at ``points`` [G, L, N, 3]. ``choice`` [B] picks each drop's layout."""
    return registry.load(registry.ATOMS[config.surface.atom])(config, channels, points, choice)


def build(config: Config, channels: Channels, points: Tensor, choice: Tensor | None) -> Stack:
    """The paper's atoms: small apertures that pass waves forwards only."""
    chosen = points if choice is None else points[choice]
    feed, users = (
        feed_matrix(config, channels, chosen[:, 0]),
        user_matrix(config, channels, chosen[:, -1]),
    )
    feed = broadcast(feed, len(channels)) if 1 < len(feed) < len(channels) else feed
    amplitude = Amplitude.of(config.surface)
    if len(chosen) > 1 and can_fuse(chosen):
        form = geometry.gaps(config)[1], config.surface.atom_area_wavelengths2
        arrays = feed.contiguous(), users, channels.direct, chosen
        if choice is None:
            return StackOfPoints(*arrays, *form, amplitude=amplitude)
        return StackOfChoices(*arrays, *form, choice, amplitude=amplitude)
    hops = hop_matrix(config, points[:, 1:], points[:, :-1])
    hops = hops if choice is None else hops[choice]
    return Stack(feed, hops, users, channels.direct, amplitude=amplitude)


def radiated(stack: Stack, shifts: Tensor) -> list[Tensor]:
    """Each antenna's field just behind each layer, [B, M, N], for the ``shifts`` [B, L, N]."""
    fields = [stack.feed.mT.contiguous() * shifts[:, 0, None]]
    for layer in range(1, shifts.shape[1]):
        fields.append(stack.onwards(layer, fields[-1]) * shifts[:, layer, None])
    return fields


def phase_gradient(
    slopes: list[Tensor], fields: list[Tensor], turning: Tensor | complex = 1j
) -> Tensor:
    """[B, L, N], from the ``radiated`` fields and their slopes."""
    sums = [(slope * field).sum(1) for slope, field in zip(slopes, fields, strict=True)]
    return (torch.stack(sums, 1) * turning).real


def received(stack: Stack, field: Tensor) -> Tensor:
    """H [B, K, M] from the field behind the last layer."""
    return with_direct(stack.users @ field.mT, stack.direct)


def with_direct(channel: Tensor, direct: Tensor | None) -> Tensor:
    return channel if direct is None else channel + direct


def cascade(stack: "AnyStack", phases: Tensor) -> Tensor:
    return stack.channel(phases)


def around_layer(stack: Stack, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
    """``after`` [B, K, N] and ``before`` [B, N, M] with H = direct + after Φ_layer before."""
    shifts = stack.shifts(phases)
    after = stack.users
    for later in range(phases.shape[1] - 1, layer, -1):
        after = stack.back(later, after * shifts[:, later, None])
    before = radiated(stack, shifts[:, : layer + 1])[-1] / shifts[:, layer, None]
    return after, before.mT


def layer_terms(stack: Stack, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
    """T [B, n, K, M] and v [B, 1, n] with H = Σ_n T_n v_n. A direct link adds a v_n of 1."""
    after, before = around_layer(stack, phases, layer)
    terms, vector = after.mT[..., None] * before[:, :, None], stack.shifts(phases[:, layer, None])
    if stack.direct is not None:
        terms = torch.cat([terms, broadcast(stack.direct, len(terms))[:, None]], 1)
        vector = torch.nn.functional.pad(vector, (0, 1), value=1)
    return terms, vector
