"""The fused loops of the channel, as functions of tensors. None says: run the plain twin."""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.kernels.loop import Loop

# Beyond so many atoms in a layer, a hop at a time with the atoms in the lanes is faster.
MANY_ATOMS = 100

diffraction = Loop("hop.diffraction", "real[B,3] real[g,M,3] float float -> complex[B,M]")
hop = Loop(
    "hop.forward", "real[B,3,T] real[B,3,S] complex[B,C,S] float float float -> complex[B,C,T]"
)
hop_backward = Loop(
    "hop.backward",
    "real[B,3,T] real[B,3,S] complex[B,C,T] complex[B,C,S] float float float "
    "-> complex[B,C,S] real[B,3,T] real[B,3,S]",
)
waves = Loop("waves.forward", "real[d,P,3] complex[a,K,P] real[g,N,3] float -> complex[B,K,N]")
waves_backward = Loop(
    "waves.backward",
    "complex[B,K,N] real[d,P,3] complex[a,K,P] real[g,N,3] float float real[B,N,3]! ->",
)
_FORWARD = Loop(
    "cascade.forward",
    "real[B,L,N] complex[f,N,M] real[1,M,3] complex[1,H,N,N] real[g,L,N,3] complex[u,K,N] "
    "float float float -> complex[B,K,M] lanes[B,L,N,M]",
)
_BACKWARD = Loop(
    "cascade.backward",
    "complex[B,K,M] lanes[B,L,N,M] real[B,L,N] complex[1,H,N,N] real[g,L,N,3] complex[u,K,N] "
    "float float -> real[B,L,N]",
)
_MOVING_BACKWARD = Loop(
    "cascade.moving_backward",
    "complex[B,K,M] lanes[B,L,N,M] real[B,L,N] real[1,M,3] real[g,L,N,3] complex[u,K,N] "
    "float float float float -> real[B,L,N] real[B,L,N,3] complex[B,K,N] complex[B,N,M]",
)


@dataclass
class Layers:
    """A stack as the loops take it. They compute a hop from the points as they go.

    It needs a ``feed`` or the ``antennas``, and with several layers ``hops`` or the ``points``.
    """

    users: Tensor  # [B, K, N]
    feed: Tensor | None = None  # [B or 1, N, M]
    antennas: Tensor | None = None  # [1, M, 3]
    hops: Tensor | None = None  # [1, L − 1, N, N]
    points: Tensor | None = None  # [G, L, N, 3]
    feed_gap: float = 0.0
    gap: float = 0.0
    area: float = 0.0

    def forward(self, phases: Tensor) -> list[Tensor] | None:
        """H without the direct link, and the fields for a backward pass."""
        hops = 0 if self.hops is None else self.hops.shape[1]
        if self.points is None and phases.shape[1] != hops + 1:
            return None
        arrays = self.feed, self.antennas, self.hops, self.points, self.users
        return _FORWARD(phases, *arrays, self.feed_gap, self.gap, self.area)

    def backward(self, slope: Tensor, fields: Tensor, phases: Tensor) -> list[Tensor] | None:
        """The phases' gradient."""
        arrays = self.hops, self.points, self.users
        return _BACKWARD(slope, fields, phases, *arrays, self.gap, self.area)

    def moving_backward(
        self, slope: Tensor, fields: Tensor, phases: Tensor, flat: bool
    ) -> list[Tensor] | None:
        """The gradients of the phases and of each drop's points, as far as these shape the hops
        and the antennas' feed. Then the slopes of ``users`` and of any given ``feed``."""
        arrays, lengths = (self.antennas, self.points, self.users), (self.feed_gap, self.gap)
        wanted = 3 if self.feed is None else 4
        return _MOVING_BACKWARD(
            slope, fields, phases, *arrays, *lengths, self.area, flat, wanted=wanted
        )
