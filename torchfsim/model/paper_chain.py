"""The paper's chain of elements: a feed, phase shifts with hops between them, and the paths.

    H = direct + users · Φ_L · W_L ⋯ W_2 · Φ_1 · W_1

Φ_l holds layer l's phase shifts. W_1 is the *feed* from the antennas, each later W_l is the *hop*
(diffraction) to layer l, and ``users`` sums the *paths* from the last layer to the users. There are
B drops and L layers of N atoms, whose *points* are their places in wavelengths, in G *layouts*.

It is the one chain that has a *fused loop*, compiled for the CPU, which computes H in one call.
For atoms that stand still, it also gives the matrices W_l, which many phases can then share.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.kernels import calls
from torchfsim.kernels.loop import can_fuse
from torchfsim.model.adjoint import with_adjoint
from torchfsim.model.elements import Element, Variables
from torchfsim.model.elements.diffraction import Hop
from torchfsim.model.elements.feed import Feed
from torchfsim.model.elements.shifts import Shifts
from torchfsim.model.elements.waves import Paths, with_direct
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.stack import StackMatrices
from torchfsim.records import broadcast, by_layout

_FEW_LAYOUTS = 16  # up to so many, the drops on each are solved as a group


@dataclass(frozen=True)
class PaperChain:
    """The constants of that chain. Its layers are all alike."""

    feed: Feed
    shifts: Shifts  # of the first layer; the others are alike
    hop: Hop  # to the second layer; likewise
    paths: Paths
    layers: int

    def elements(self) -> tuple[Element, ...]:
        inner: list[Element] = [self.shifts]
        for layer in range(1, self.layers):
            inner += [replace(self.hop, layer=layer), replace(self.shifts, layer=layer)]
        return self.feed, *inner, self.paths

    @staticmethod
    def of(elements: Sequence[Element]) -> "PaperChain | None":
        """Return the chain that ``elements`` make, or None if they make anything else."""
        match elements:
            case [Feed() as feed, Shifts(layer=0) as shifts, *rest, Paths() as paths]:
                # A single layer has no hop, so any will do.
                hop = Hop(layer=1, gap=1.0, area=feed.area)
                if rest and isinstance(rest[0], Hop):
                    hop = rest[0]
                chain = PaperChain(feed, shifts, hop, paths, 1 + len(rest) // 2)
                if chain.elements() == tuple(elements) and hop.area == feed.area:
                    return chain
        return None

    def stack(self, points: Tensor, channels: Channels, layout: Tensor | None) -> StackMatrices:
        """Return the matrices at ``points`` [G, L, N, 3]; ``layout`` [B] picks each drop's."""
        drop_points = points if layout is None else points[layout]
        feed = self.feed.matrix(drop_points[:, 0], channels)
        users = self.paths.matrix(drop_points[:, -1], channels)
        if 1 < len(feed) < len(channels):
            feed = broadcast(feed, len(channels))
        hops = self.hop.matrix(points[:, 1:], points[:, :-1])
        return StackMatrices(
            feed,
            hops if layout is None else hops[layout],
            users,
            channels.direct,
            amplitude=self.shifts.amplitude,
            layout=layout if len(points) <= _FEW_LAYOUTS else None,
        )

    def fused(
        self,
        variables: Variables,
        channels: Channels,
        plain: Callable[[Variables, Channels], Tensor],
    ) -> Tensor | None:
        """Return H by the fused loop and its backward loop, or None if only ``plain`` can run."""
        points = variables["points"]
        phases = variables["phases"]
        if self.shifts.amplitude or phases.shape[-1] > calls.MANY_ATOMS:
            return None
        if phases.shape[1] != self.layers or not can_fuse(points.detach()):
            return None

        # The loop either diffracts from the antennas itself, or takes the feed as a matrix.
        antennas = None
        feed = None
        if self.feed.diffracts(channels):
            antennas = _antennas(self.feed, points.dtype)
        else:
            feed = self.feed.matrix(points[:, 0], channels)
        users = self.paths.matrix(points[:, -1], channels)
        lengths = self.feed.gap, self.hop.gap, self.hop.area
        with torch.no_grad():  # None stands for the hops' matrices: the loop uses the points.
            outputs = calls.cascade(phases, feed, antennas, None, points, users, *lengths)
        if not outputs:
            return None
        channel, fields = outputs
        inputs = [phases, points, users] if feed is None else [phases, points, users, feed]

        def backward(derivative: Tensor) -> list[Tensor] | None:
            arrays = derivative, fields, phases, antennas, points, users
            by_drop = calls.cascade_moving_backward(
                *arrays, *lengths, self.feed.planar, wanted=len(inputs)
            )
            if not by_drop:
                return None
            # An input that several drops share gets the sum of their derivatives.
            pairs = zip(by_drop, inputs, strict=False)
            return [by_layout(of_drops, len(given)) for of_drops, given in pairs]

        def twin(
            phases: Tensor, points: Tensor, users: Tensor, feed: Tensor | None = None
        ) -> Tensor:
            """Compute ``channel`` by plain operators, for higher derivatives."""
            given = Channels(user_channel=users, feed=feed)
            return plain({"points": points, "phases": phases}, given)

        return with_direct(with_adjoint(channel, backward, twin, *inputs), channels.direct)


@functools.lru_cache(16)
def _antennas(feed: Feed, dtype: torch.dtype) -> Tensor:
    return feed.antenna_points(torch.empty(0, dtype=dtype, device="cpu"))[None]
