"""Subcarriers, each as a narrowband drop of its own.

Lengths in metres stay fixed, so in its own wavelengths a subcarrier sees the whole geometry scaled
by its frequency over the carrier's. Subcarrier f of drop b is row b·F + f.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import phasor, power
from torchfsim.config import Config
from torchfsim.model.bounds.spectra import singular_values
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import BY_SUBCARRIER, Channels
from torchfsim.model.stack import TURN, Stack, build_stack, diffraction, feed_matrix
from torchfsim.records import Batch, broadcast

_UNUSED = 1e-12  # a subcarrier with less than this share of the strongest one's power


def frequencies_hz(config: Config, channels: Channels | None = None) -> np.ndarray:
    """The subcarriers [F]: the channels' own, or else the centres of F equal parts of the band."""
    if channels is not None and channels.frequencies_hz:
        return np.array(channels.frequencies_hz)
    return 1e9 * config.system.frequency_ghz * (1 + _offsets(config, channels))


def _offsets(config: Config, channels: Channels | None) -> np.ndarray:
    """Each subcarrier's distance from the carrier, over the carrier."""
    system = config.system
    if channels is not None and channels.frequencies_hz:
        return np.array(channels.frequencies_hz) / (1e9 * system.frequency_ghz) - 1
    middles = (np.arange(system.subcarriers) + 0.5) / system.subcarriers - 0.5
    return middles * (1e-3 * system.bandwidth_mhz / system.frequency_ghz)


def nearest_used(config: Config, channels: Channels, powers: Tensor) -> Tensor:
    """For ``powers`` [B, F, ·], the subcarrier [B, 1, ·] with power that is nearest the carrier."""
    count = config.system.subcarriers
    distances = np.abs(_offsets(config, channels)).round(14)
    rank = np.lexsort((np.abs(np.arange(count) - count / 2), distances)).argsort()
    unused = powers <= _UNUSED * powers.amax(1, keepdim=True)
    return (torch.from_numpy(rank).to(powers.device)[:, None] + count * unused).argmin(1, True)


def at_carrier(config: Config, channels: Channels) -> Channels:
    """Narrowband channels. A matrix for each subcarrier gives the used one nearest the carrier.

    Receivers may use different subcarriers, so each of their rows is chosen on its own.
    """
    narrow = {}
    for name, value in channels.tensors().items():
        if name in BY_SUBCARRIER and value.dim() == 4:
            powers = power(value).sum(3)
            powers = powers.sum(2, keepdim=True) if name == "feed" else powers
            chosen = nearest_used(config, channels, powers)
            narrow[name] = value.take_along_dim(chosen[..., None], 1)[:, 0]
    return channels.replace(delays=None, frequencies_hz=None, **narrow)


def _feed(config: Config, channels: Channels, points: Tensor, offset: Tensor) -> Tensor:
    """W_1 of each row, for the first layer's scaled ``points``."""
    if config.channel.link == "wired" or channels.tensors().keys() & {"feed", "feed_gains"}:
        return feed_matrix(config, channels, points)
    gap, area = geometry.gaps(config)[0], config.surface.atom_area_wavelengths2
    further = torch.nn.functional.pad(gap * offset, (1, 1))
    antennas = geometry.antenna_points(config, points) * (1 + offset) - further
    return diffraction(points, antennas, gap, area) * (1 + offset) ** 2


def _scaled(
    config: Config, channels: Channels, points: Tensor, drops: int
) -> tuple[Channels, Tensor, Tensor]:
    """Each row's channels and points in its own wavelengths, and its offset [B·F, 1, 1]."""
    offset = torch.from_numpy(_offsets(config, channels)).to(points).repeat(drops)[:, None, None]

    def each(value: Tensor, banded: bool = False) -> Tensor:
        value = broadcast(value, drops)
        return value.flatten(0, 1) if banded else value.repeat_interleave(len(offset) // drops, 0)

    rows = {k: each(v, k in BY_SUBCARRIER and v.dim() == 4) for k, v in channels.tensors().items()}
    if "delays" in rows:
        cycles = 1e9 * config.system.frequency_ghz * offset * rows.pop("delays")[:, None]
        rows["gains"] = rows["gains"] * phasor(-TURN * cycles)
    if "distances" in rows:
        rows["distances"] = rows["distances"] * (1 + offset[:, 0])
    narrow = Channels(**rows)  # type: ignore[arg-type]
    return narrow, each(points) * (1 + offset[..., None]), offset


def feed_by_subcarrier(config: Config, channels: Channels, points: Tensor) -> Tensor:
    """W_1 [B, F, N, M] at ``points`` [B, L, N, 3]."""
    rows, scaled, offset = _scaled(config, channels, points, len(points))
    return _feed(config, rows, scaled[:, 0], offset).unflatten(0, (len(points), -1))


def as_rows(
    config: Config, channels: Channels, points: Tensor, drops: int
) -> tuple[Channels, Tensor]:
    """Channels and points [B·F, L, N, 3] from which the narrowband model gives each subcarrier's H.

    That model knows one gap and one atom area. So the points take up the change of the gaps, and
    the feed, as a matrix, that of the area.
    """
    (rows, points, offset), layers = _scaled(config, channels, points, drops), config.surface.layers
    if rows.has_surface:
        feed = _feed(config, rows, points[:, 0], offset) * (1 + offset) ** (2 * (layers - 1))
        rows = rows.replace(feed=feed, feed_directions=None, feed_gains=None)
    depths = geometry.gaps(config)[1] * torch.arange(
        1 - layers, 1, dtype=points.dtype, device=points.device
    )
    return rows, points + torch.nn.functional.pad(offset[..., None] * depths[:, None, None], (1, 1))


@dataclass(frozen=True, eq=False)
class BandStack(Batch):
    """A ``Stack`` for all subcarriers. Its H is [B, F, K, M]."""

    rows: Stack
    subcarriers: int
    plain: ClassVar[bool] = False

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        def by_drop(value: Tensor) -> Tensor:
            return change(self.apart(value)).flatten(0, 1) if len(value) > 1 else change(value)

        return self.replace(rows=self.rows._map(by_drop))

    def apart(self, value: Tensor) -> Tensor:
        return value.unflatten(0, (-1, self.subcarriers))

    def each(self, phases: Tensor) -> Tensor:
        return phases.repeat_interleave(self.subcarriers, 0)

    def shifts(self, phases: Tensor) -> Tensor:
        return self.rows.shifts(phases)

    def field(self, phases: Tensor) -> Tensor:
        return self.apart(self.rows.field(self.each(phases)))

    def channel(self, phases: Tensor) -> Tensor:
        return self.apart(self.rows.channel(self.each(phases)))

    def vjp(self, phases: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        channel, pull = self.rows.vjp(self.each(phases))
        return self.apart(channel), lambda slope: self.apart(pull(slope.flatten(0, 1))).sum(1)

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the axis F after that of the ways."""
        channel, after, before = map(self.apart, self.rows.sensitivity(self.each(phases)))
        return channel, after.movedim(1, 3), before.movedim(1, 3)


AnyStack = Stack | BandStack


def narrowband(stack: AnyStack) -> Stack:
    """For code that the settings only let run at one frequency."""
    assert isinstance(stack, Stack)
    return stack


def stack_at(
    config: Config, channels: Channels, points: Tensor, drops: int, choice: Tensor | None = None
) -> AnyStack:
    """``build_stack`` for any number of subcarriers."""
    if config.system.subcarriers == 1:
        return build_stack(config, channels, points, choice)
    rows = as_rows(config, channels, points if choice is None else points[choice], drops)
    return BandStack(build_stack(config, *rows), config.system.subcarriers)


def over_the_band(
    channel_at: Callable[[Config, Channels, Tensor, Tensor], Tensor],
    config: Config,
    channels: Channels,
    points: Tensor,
    phases: Tensor,
) -> Tensor:
    """H [B, F, K, M] by a function for one frequency."""
    count, drops = config.system.subcarriers, max(len(channels), len(points), len(phases))
    phases = broadcast(phases, drops).repeat_interleave(count, 0)
    return channel_at(config, *as_rows(config, channels, points, drops), phases).unflatten(
        0, (drops, count)
    )


def largest_gain(config: Config, channels: Channels, points: Tensor, with_feed: bool) -> Tensor:
    """The largest ‖W‖₂ [G] of a diffraction hop, at the two outermost subcarriers."""
    (feed_gap, hop_gap), area = geometry.gaps(config), config.surface.atom_area_wavelengths2
    hops = [(points[:, 1:], points[:, :-1], hop_gap)]
    hops += [(points[:, :1], geometry.antenna_points(config, points), feed_gap)] * with_feed
    gains = [points.new_zeros(len(points), 1)]
    offsets = _offsets(config, channels)
    for ratio in (1 + float(offsets.min()), 1 + float(offsets.max())):
        for to, source, gap in hops:
            matrix = diffraction(ratio * to, ratio * source, ratio * gap, ratio**2 * area)
            gains.append(singular_values(matrix, 1)[..., 0])
    return torch.cat(gains, 1).amax(1)
