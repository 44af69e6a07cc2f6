"""Subcarriers, each as a narrowband drop of its own.

Lengths in metres stay fixed, so in its own wavelengths a subcarrier sees the whole geometry scaled
by its frequency over the carrier's. That ratio is 1 + *offset*. Subcarrier f of drop b is *row*
b·F + f of a narrowband batch, and ``rows`` are the channels of that batch.

There are B drops, F subcarriers, M antennas, K users and L layers of N atoms. *Points* are the
atoms' places in wavelengths, in G *layouts*. The *feed* W_1 leads from the antennas to the first
layer, and a *hop* from one layer to the next, across a *gap* along y.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, identity, phasor
from torchfsim.model.adjoint import can_use_adjoint
from torchfsim.model.band_stack import BandStack
from torchfsim.model.bounds.spectra import singular_values
from torchfsim.model.elements import Variables
from torchfsim.model.elements.diffraction import diffracted, diffraction
from torchfsim.model.paper_chain import PaperChain
from torchfsim.model.scenario.channels import ESTIMATED_BY_SUBCARRIER, Channels
from torchfsim.model.scenario.subcarriers import Grid
from torchfsim.model.stack import StackMatrices
from torchfsim.model.system import System
from torchfsim.records import broadcast

_FEWEST_SHARING = 4  # drops on a layout; for fewer, sharing their hops does not pay

AnyStack = StackMatrices | BandStack


def narrowband(stack: AnyStack) -> StackMatrices:
    """Narrow the type of ``stack``, in code that the settings allow only at one frequency."""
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
        drops = max(len(channels), *map(len, variables.values()))
        subcarriers = self.grid.subcarriers
        points, rows = self.as_rows(variables["points"], channels, drops)
        phases = broadcast(variables["phases"], drops).repeat_interleave(subcarriers, 0)
        channel = self.system({"points": points, "phases": phases}, rows)
        return channel.unflatten(0, (drops, subcarriers))

    def stack(
        self, points: Tensor, channels: Channels, layout: Tensor | None = None, drops: int = 1
    ) -> BandStack:
        """Return the matrices at ``points`` [G, L, N, 3], as ``System.stack`` does."""
        drop_points = points if layout is None else points[layout]
        drops = max(len(drop_points), len(channels), drops)
        row_points, rows = self.as_rows(drop_points, channels, drops)
        chain = self.paper_chain
        feed = broadcast(chain.feed.matrix(row_points[:, 0], rows), len(row_points))
        users = chain.paths.matrix(row_points[:, -1], rows)

        # The hops are computed for each row, or once for each layout if enough drops share it.
        hop_points = row_points
        if len(points) * _FEWEST_SHARING > drops:
            layout = None
        else:
            scaled, offset = self._scaled_points(points, channels)
            hop_points = self._with_scaled_gaps(scaled, offset)
            if layout is None:
                layout = torch.arange(drops, device=points.device) // (drops // len(points))
        hops = chain.hop.matrix(hop_points[:, 1:], hop_points[:, :-1])

        def by_subcarrier(value: Tensor) -> Tensor:
            return value.unflatten(0, (-1, self.grid.subcarriers))

        direct = None if rows.direct is None else by_subcarrier(rows.direct)
        amplitude = chain.shifts.amplitude
        return BandStack(
            by_subcarrier(feed),
            by_subcarrier(hops),
            by_subcarrier(users),
            direct,
            amplitude,
            layout,
        )

    def feed(self, points: Tensor, channels: Channels) -> Tensor:
        """Return W_1 [B, F, N, M] at ``points`` [B, L, N, 3]."""
        scaled, rows, offset = self.scaled(points, channels, len(points))
        return self._feed(scaled[:, 0], rows, offset).unflatten(0, (len(points), -1))

    def largest_gain(self, points: Tensor, channels: Channels) -> Tensor:
        """Return the largest ‖W‖₂ [G] of a diffraction hop, at the two outermost subcarriers."""
        feed = self.paper_chain.feed
        hop = self.paper_chain.hop
        offsets = self.grid.offsets(channels)
        # Each hop as its receiving atoms, its sources and its gap
        hops = [(points[:, 1:], points[:, :-1], hop.gap)]
        if feed.diffracts(channels):
            hops.append((points[:, :1], feed.antenna_points(points), feed.gap))
        gains = [points.new_zeros(len(points), 1)]
        for ratio in (1 + float(offsets.min()), 1 + float(offsets.max())):
            for to, source, gap in hops:
                matrix = diffraction(ratio * to, ratio * source, ratio * gap, ratio**2 * hop.area)
                gains.append(singular_values(matrix, count=1)[..., 0])
        return torch.cat(gains, 1).amax(1)

    def _feed(self, points: Tensor, rows: Channels, offset: Tensor) -> Tensor:
        """Return W_1 of each row, for the first layer's scaled ``points``."""
        feed = self.paper_chain.feed
        if not feed.diffracts(rows):
            return feed.matrix(points, rows)
        # ``feed.gap`` is the gap at the carrier, so the antennas move back along y by its growth.
        extra_gap = torch.nn.functional.pad(feed.gap * offset, (1, 1))
        antennas = feed.antenna_points(points) * (1 + offset) - extra_gap
        if can_use_adjoint(points):  # the same matrix, with a hand-written backward pass
            one_at_a_time = identity(feed.antennas, points).to(points.dtype.to_complex())
            one_at_a_time = broadcast(one_at_a_time[None], len(points))
            matrix = diffracted(
                one_at_a_time, points, antennas, feed.gap, feed.area, planar=False
            ).mT
        else:
            matrix = diffraction(points, antennas, feed.gap, feed.area)
        return matrix * (1 + offset) ** 2  # for the atoms' area

    def scaled(
        self, points: Tensor, channels: Channels, drops: int
    ) -> tuple[Tensor, Channels, Tensor]:
        """Return each row's points and channels in its wavelengths, and its offset [B·F, 1, 1]."""
        points, offset = self._scaled_points(broadcast(points, drops), channels)

        arrays = {}
        for name, value in channels.tensors().items():
            value = broadcast(value, drops)
            if name in ESTIMATED_BY_SUBCARRIER and value.dim() == 4:  # It is [B, F, ·, ·].
                arrays[name] = value.flatten(0, 1)
            else:
                arrays[name] = value.repeat_interleave(self.grid.subcarriers, 0)
        if "delays" in arrays:
            cycles = self.grid.carrier_hz * offset * arrays.pop("delays")[:, None]
            arrays["gains"] = arrays["gains"] * phasor(-TURN * cycles)
        if "distances" in arrays:
            arrays["distances"] = arrays["distances"] * (1 + offset[:, 0])
        return points, Channels(**arrays), offset  # type: ignore[arg-type]

    def _scaled_points(self, points: Tensor, channels: Channels) -> tuple[Tensor, Tensor]:
        """Return ``points`` [G, ...] in each subcarrier's wavelengths, and offsets [G·F, 1, 1]."""
        offset = self.grid.offsets_like(channels, points).repeat(len(points))[:, None, None]
        repeated = points.repeat_interleave(self.grid.subcarriers, 0)
        return repeated * (1 + offset[..., None]), offset

    def _with_scaled_gaps(self, points: Tensor, offset: Tensor) -> Tensor:
        """Return scaled ``points``, moved along y by the change of the gaps to the last layer."""
        layers = points.shape[1]
        before_last = torch.arange(1 - layers, 1, dtype=points.dtype, device=points.device)
        depths = offset[..., None] * (self.paper_chain.hop.gap * before_last)[:, None, None]
        return points + torch.nn.functional.pad(depths, (1, 1))

    def as_rows(self, points: Tensor, channels: Channels, drops: int) -> tuple[Tensor, Channels]:
        """Return points [B·F, L, N, 3] and channels for which ``system`` gives each subcarrier's H.

        ``system`` has only the carrier's gap and atom area. So the points move along y to scale the
        gaps, and the feed becomes a matrix that includes the scaling of every hop's area.
        """
        layers = points.shape[1]
        points, rows, offset = self.scaled(points, channels, drops)
        if rows.has_surface:
            feed = self._feed(points[:, 0], rows, offset)
            feed = feed * (1 + offset) ** (2 * (layers - 1))  # each hop's area grows as the square
            rows = rows.replace(feed=feed, feed_directions=None, feed_gains=None)
        return self._with_scaled_gaps(points, offset), rows
