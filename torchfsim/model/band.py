"""Subcarriers, each as a narrowband drop of its own.

Lengths in metres stay fixed, so in its own wavelengths a subcarrier sees the whole geometry scaled
by its frequency over the carrier's. Subcarrier f of drop b is row b·F + f.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchfsim.algebra import TURN, phasor
from torchfsim.model.bounds.spectra import singular_values
from torchfsim.model.elements import Variables
from torchfsim.model.elements.diffraction import diffraction
from torchfsim.model.paper_chain import PaperChain
from torchfsim.model.scenario.channels import ESTIMATED_BY_SUBCARRIER, Channels
from torchfsim.model.scenario.subcarriers import Grid
from torchfsim.model.stack import PhaseGradient, StackMatrices
from torchfsim.model.system import System
from torchfsim.records import Batch, broadcast


@dataclass(frozen=True, eq=False)
class BandStack(Batch):
    """A ``StackMatrices`` for all subcarriers. Its H is [B, F, K, M]."""

    rows: StackMatrices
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

    def vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        channel, pull = self.rows.vjp(self.each(phases))
        return self.apart(channel), lambda slope: self.apart(pull(slope.flatten(0, 1))).sum(1)

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the axis F after that of the ways."""
        channel, after, before = map(self.apart, self.rows.sensitivity(self.each(phases)))
        return channel, after.movedim(1, 3), before.movedim(1, 3)


AnyStack = StackMatrices | BandStack


def narrowband(stack: AnyStack) -> StackMatrices:
    """For code that the settings only let run at one frequency."""
    assert isinstance(stack, StackMatrices)
    return stack


@dataclass(frozen=True)
class Band:
    """A ``System`` of the paper's chain on every subcarrier. Its H is [B, F, K, M]."""

    system: System
    grid: Grid

    @property
    def paper_chain(self) -> PaperChain:
        assert self.system.paper_chain
        return self.system.paper_chain

    def __call__(self, variables: Variables, channels: Channels) -> Tensor:
        drops, count = max(len(channels), *map(len, variables.values())), self.grid.subcarriers
        points, rows = self.as_rows(variables["points"], channels, drops)
        phases = broadcast(variables["phases"], drops).repeat_interleave(count, 0)
        return self.system({"points": points, "phases": phases}, rows).unflatten(0, (drops, count))

    def stack(
        self, points: Tensor, channels: Channels, layout: Tensor | None = None, drops: int = 1
    ) -> BandStack:
        points = points if layout is None else points[layout]
        rows = self.as_rows(points, channels, max(len(points), len(channels), drops))
        return BandStack(self.system.stack(*rows), self.grid.subcarriers)

    def feed(self, points: Tensor, channels: Channels) -> Tensor:
        """Return W_1 [B, F, N, M] at ``points`` [B, L, N, 3]."""
        scaled, rows, offset = self.scaled(points, channels, len(points))
        return self._feed(scaled[:, 0], rows, offset).unflatten(0, (len(points), -1))

    def largest_gain(self, points: Tensor, channels: Channels) -> Tensor:
        """Return the largest ‖W‖₂ [G] of a diffraction hop, at the two outermost subcarriers."""
        feed, hop, offsets = (
            self.paper_chain.feed,
            self.paper_chain.hop,
            self.grid.offsets(channels),
        )
        hops = [(points[:, 1:], points[:, :-1], hop.gap)]
        if feed.diffracts(channels):
            hops.append((points[:, :1], feed.antenna_points(points), feed.gap))
        gains = [points.new_zeros(len(points), 1)]
        for ratio in (1 + float(offsets.min()), 1 + float(offsets.max())):
            for to, source, gap in hops:
                matrix = diffraction(ratio * to, ratio * source, ratio * gap, ratio**2 * hop.area)
                gains.append(singular_values(matrix, 1)[..., 0])
        return torch.cat(gains, 1).amax(1)

    def _feed(self, points: Tensor, rows: Channels, offset: Tensor) -> Tensor:
        """Return W_1 of each row, for the first layer's scaled ``points``."""
        feed = self.paper_chain.feed
        if not feed.diffracts(rows):
            return feed.matrix(points, rows)
        further = torch.nn.functional.pad(feed.gap * offset, (1, 1))
        antennas = feed.antenna_points(points) * (1 + offset) - further
        return diffraction(points, antennas, feed.gap, feed.area) * (1 + offset) ** 2

    def scaled(
        self, points: Tensor, channels: Channels, drops: int
    ) -> tuple[Tensor, Channels, Tensor]:
        """Return each row's points and channels in its wavelengths, and its offset [B·F, 1, 1]."""
        offset = torch.from_numpy(self.grid.offsets(channels)).to(points).repeat(drops)
        offset = offset[:, None, None]

        def each(value: Tensor, banded: bool = False) -> Tensor:
            value = broadcast(value, drops)
            return (
                value.flatten(0, 1) if banded else value.repeat_interleave(len(offset) // drops, 0)
            )

        arrays = channels.tensors().items()
        rows = {
            name: each(x, name in ESTIMATED_BY_SUBCARRIER and x.dim() == 4) for name, x in arrays
        }
        if "delays" in rows:
            cycles = self.grid.carrier_hz * offset * rows.pop("delays")[:, None]
            rows["gains"] = rows["gains"] * phasor(-TURN * cycles)
        if "distances" in rows:
            rows["distances"] = rows["distances"] * (1 + offset[:, 0])
        return each(points) * (1 + offset[..., None]), Channels(**rows), offset  # type: ignore[arg-type]

    def as_rows(self, points: Tensor, channels: Channels, drops: int) -> tuple[Tensor, Channels]:
        """Return points [B·F, L, N, 3] and channels for which ``system`` gives each subcarrier's H.

        The system knows one gap and one atom area. So the points take up the change of the gaps,
        and the feed, as a matrix, that of the area.
        """
        (points, rows, offset), layers = self.scaled(points, channels, drops), points.shape[1]
        if rows.has_surface:
            feed = self._feed(points[:, 0], rows, offset) * (1 + offset) ** (2 * (layers - 1))
            rows = rows.replace(feed=feed, feed_directions=None, feed_gains=None)
        before_last = torch.arange(1 - layers, 1, dtype=points.dtype, device=points.device)
        depths = offset[..., None] * (self.paper_chain.hop.gap * before_last)[:, None, None]
        return points + torch.nn.functional.pad(depths, (1, 1)), rows
