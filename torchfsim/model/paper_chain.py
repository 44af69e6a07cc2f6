"""The paper's chain of elements: a feed, phase shifts with hops between them, and the paths.

It is the one chain that has a fused loop, and matrices for atoms that stand still.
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
                hop = rest[0] if rest and isinstance(rest[0], Hop) else Hop(1, 1.0, feed.area)
                chain = PaperChain(feed, shifts, hop, paths, 1 + len(rest) // 2)
                if chain.elements() == tuple(elements) and hop.area == feed.area:
                    return chain
        return None

    def stack(self, points: Tensor, channels: Channels, layout: Tensor | None) -> StackMatrices:
        """Return the matrices at ``points`` [G, L, N, 3]; ``layout`` [B] picks each drop's."""
        own = points if layout is None else points[layout]
        feed, users = self.feed.matrix(own[:, 0], channels), self.paths.matrix(own[:, -1], channels)
        feed = broadcast(feed, len(channels)) if 1 < len(feed) < len(channels) else feed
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
        """Return H by one fused loop each way, or None if only its twin ``plain`` can run."""
        points, phases, feed, hop = variables["points"], variables["phases"], self.feed, self.hop
        if self.shifts.amplitude or phases.shape[-1] > calls.MANY_ATOMS:
            return None
        if phases.shape[1] != self.layers or not can_fuse(points.detach()):
            return None
        matrix = None if feed.diffracts(channels) else feed.matrix(points[:, 0], channels)
        antennas = _antennas(feed, points.dtype) if matrix is None else None
        users, lengths = self.paths.matrix(points[:, -1], channels), (feed.gap, hop.gap, hop.area)
        with torch.no_grad():
            found = calls.cascade(phases, matrix, antennas, None, points, users, *lengths)
        if not found:
            return None
        inputs, fields = (phases, points, users, matrix), found[1]

        def backward(derivative: Tensor) -> list[Tensor | None] | None:
            arrays, wanted = (phases, antennas, points, users), 3 + (matrix is not None)
            each = calls.cascade_moving_backward(
                derivative, fields, *arrays, *lengths, feed.planar, wanted=wanted
            )
            sums = [by_layout(x, len(inputs[n])) for n, x in enumerate(each or ())]  # type: ignore[arg-type]
            return [*sums, None][:4] if each else None

        def twin(phases: Tensor, points: Tensor, users: Tensor, matrix: Tensor | None) -> Tensor:
            given = Channels(user_channel=users, feed=matrix)
            return plain({"points": points, "phases": phases}, given)

        return with_direct(with_adjoint(found[0], backward, twin, *inputs), channels.direct)


@functools.lru_cache(16)
def _antennas(feed: Feed, dtype: torch.dtype) -> Tensor:
    return feed.antenna_points(torch.empty(0, dtype=dtype, device="cpu"))[None]
