"""The matrices of all subcarriers, for atoms that stand still.

Each subcarrier is treated as a narrowband drop: subcarrier f of drop b is *row* b·F + f of a
``StackMatrices``, whose methods these are. On each subcarrier,

    H = direct + users · Φ_L · hops_(L−1) ⋯ Φ_1 · feed

where Φ_l holds layer l's phase shifts, and a *hop* is the diffraction from one layer to the next.
There are B drops, F subcarriers, M antennas, K users, and L layers of N atoms. The hops depend only
on the *layout*, the places of all atoms, of which there are G.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchfsim.model.elements.shifts import Amplitude, shifts
from torchfsim.model.stack import PhaseGradient, StackMatrices
from torchfsim.records import Batch


def in_blocks(layout: Tensor, layouts: int) -> tuple[Tensor, Tensor]:
    """Sort B drops into blocks of one size, so that those of a block stand on the same layout.

    The last block of each layout is filled up with copies. Nothing is read back from a GPU.

    Args:
        layout: [B], each drop's layout.
        layouts: How many there are.

    Returns:
        The drops [blocks, size] in each block, and each drop's place [B] in that table, flattened.
    """
    drops = len(layout)
    numbers = torch.arange(drops, device=layout.device)
    if layouts == 1:
        return numbers[None], numbers
    # Larger blocks share more, but need more copies to fill them.
    size = math.ceil(math.sqrt(drops / layouts))
    stands_on = layout[:, None] == torch.arange(layouts, device=layout.device)
    counts = stands_on.cumsum(0)
    rank = counts.gather(1, layout[:, None])[:, 0] - 1  # among the drops on its layout
    block_counts = (counts[-1] + size - 1) // size  # of each layout, rounded up
    first_block = block_counts.cumsum(0) - block_counts
    places = size * first_block[layout] + rank
    # On a GPU, an upper bound saves reading the count.
    needed = int(block_counts.sum()) if layout.is_cpu else drops // size + layouts
    members = numbers.new_zeros(needed * size).scatter(0, places, numbers)
    return members.view(needed, size), places


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A band's rows in another order, in which consecutive ones share their hops."""

    stack: StackMatrices
    drop: Tensor  # the drop of each row of the stack
    row: Tensor  # and its row b·F + f of the band
    place: Tensor  # [B, F], the inverse: where each drop's subcarriers are in the stack


@dataclass(frozen=True, eq=False)
class BandStack(Batch):
    """``StackMatrices`` for all subcarriers. Its H is [B, F, K, M].

    Drops on the same layout share their hops, which one matrix product then serves.
    """

    feed: Tensor  # [B, F, N, M]
    hops: Tensor  # [G, F, L − 1, N, N]
    users: Tensor  # [B, F, K, N]
    direct: Tensor | None  # [B, F, K, M]
    amplitude: Amplitude | None
    layout: Tensor | None  # [B], each drop's entry of ``hops``, or None if each has its own
    is_one_product: ClassVar[bool] = False  # H has a product of matrices for each subcarrier.

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply ``change`` along the drops. Shared hops have no such axis, and stay as they are."""
        arrays = self.tensors()
        if self.layout is not None:
            del arrays["hops"]
        return self.replace(**{name: change(value) for name, value in arrays.items()})

    def apart(self, value: Tensor) -> Tensor:
        """Return ``value`` [B·F, ...] as [B, F, ...]."""
        return value.unflatten(0, (-1, self.users.shape[1]))

    def each(self, phases: Tensor) -> Tensor:
        """Return the phases [B·F, L, N] of each drop's subcarriers."""
        return phases.repeat_interleave(self.users.shape[1], 0)

    def shifts(self, phases: Tensor) -> Tensor:
        return shifts(phases, self.amplitude)

    @functools.cached_property
    def rows(self) -> StackMatrices:
        """The matrices with subcarrier f of drop b as row b·F + f."""
        return self._stack(self.hops if self.layout is None else self.hops[self.layout])

    def _stack(self, hops: Tensor, rows: Tensor | slice = slice(None)) -> StackMatrices:
        feed = self.feed.flatten(0, 1)[rows]
        users = self.users.flatten(0, 1)[rows]
        direct = None if self.direct is None else self.direct.flatten(0, 1)[rows]
        return StackMatrices(feed, hops.flatten(0, 1), users, direct, amplitude=self.amplitude)

    @functools.cached_property
    def _blocks(self) -> _Blocks:
        assert self.layout is not None
        subcarriers = self.users.shape[1]
        members, places = in_blocks(self.layout, len(self.hops))
        size = members.shape[1]
        subcarrier = torch.arange(subcarriers, device=members.device)
        # The stack's rows run over the blocks, then the subcarriers, then a block's drops.
        row = (subcarriers * members[:, None] + subcarrier[:, None]).flatten()
        block = places[:, None] // size
        place = (block * subcarriers + subcarrier) * size + places[:, None] % size
        stack = self._stack(self.hops[self.layout[members[:, 0]]], row)
        return _Blocks(stack, row // subcarriers, row, place)

    def field(self, phases: Tensor) -> Tensor:
        if self.layout is None:
            return self.apart(self.rows.field(self.each(phases)))
        blocks = self._blocks
        return blocks.stack.field(phases[blocks.drop])[blocks.place]

    def channel(self, phases: Tensor) -> Tensor:
        if self.layout is None:
            return self.apart(self.rows.channel(self.each(phases)))
        blocks = self._blocks
        return blocks.stack.channel(phases[blocks.drop])[blocks.place]

    def vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        """Return H, and the function from its derivative to the phases' gradient."""
        if self.layout is not None:
            return self._vjp_in_blocks(phases)
        channel, backward_of_rows = self.rows.vjp(self.each(phases))

        def backward(derivative: Tensor) -> Tensor:
            gradients = backward_of_rows(derivative.flatten(0, 1))
            return self.apart(gradients).sum(1)

        return self.apart(channel), backward

    def _vjp_in_blocks(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        blocks = self._blocks
        channel, backward_of_rows = blocks.stack.vjp(phases[blocks.drop])

        def backward(derivative: Tensor) -> Tensor:
            gradients = backward_of_rows(derivative.flatten(0, 1)[blocks.row])
            return gradients[blocks.place].sum(1)

        return channel[blocks.place], backward

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``StackMatrices.sensitivity``. ``after`` and ``before`` are [B, L, 1, F, ·, N]."""
        channel, after, before = map(self.apart, self.rows.sensitivity(self.each(phases)))
        return channel, after.movedim(1, 3), before.movedim(1, 3)
