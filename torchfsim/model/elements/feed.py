"""The feed: the matrix W_1 from the M antennas to the first layer's N atoms.

Lengths are in wavelengths. The ``points`` are the atoms' places, in G layouts. In order of
precedence, W_1 is the channels' own matrix, the identity if ``wired``, the channels' plane waves
at the atoms, or the diffraction from the antennas.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import identity
from torchfsim.model.adjoint import can_use_adjoint
from torchfsim.model.elements import Variables
from torchfsim.model.elements.diffraction import diffracted, diffraction
from torchfsim.model.elements.waves import plane_field
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.geometry import linear_array
from torchfsim.records import broadcast


@dataclass(frozen=True)
class Feed:
    """Diffraction from a linear array, unless the feed is ``wired`` or the channels bring one."""

    antennas: int
    spacing: float  # between the antennas
    gap: float  # from the antennas to the first layer
    area: float  # of an atom
    wired: bool = False  # whether the first layer's atoms are the antennas
    planar: bool = False  # whether all atoms keep y = 0

    def diffracts(self, channels: Channels) -> bool:
        return not self.wired and channels.feed is None and channels.feed_gains is None

    def antenna_points(self, like: Tensor) -> Tensor:
        """Return the antennas' points [M, 3], with the device and precision of ``like``."""
        return linear_array(self.antennas, self.spacing, like)

    def matrix(self, points: Tensor, channels: Channels) -> Tensor:
        """Return W_1 [·, N, M] for the first layer's ``points`` [G, N, 3]."""
        if channels.feed is not None:
            return channels.feed
        if self.wired:
            return identity(self.antennas, points)[None] + 0j
        if channels.feed_directions is not None and channels.feed_gains is not None:
            waves = plane_field(
                channels.feed_directions,
                channels.feed_gains,
                points,
                conjugated=False,
                planar=self.planar,
            )
            return waves.mT
        return diffraction(points, self.antenna_points(points), self.gap, self.area)

    def __call__(self, _: None, variables: Variables, channels: Channels) -> Tensor:
        """Return the field [·, M, N] that reaches the first layer, which is W_1ᵀ."""
        points = variables["points"][:, 0]
        if not (self.diffracts(channels) and can_use_adjoint(points)):
            return self.matrix(points, channels).mT
        # For atoms that move, ``diffracted`` gives the same with a hand-written backward pass.
        one_at_a_time = torch.eye(
            self.antennas, dtype=points.dtype.to_complex(), device=points.device
        )
        sent = broadcast(one_at_a_time[None], len(points))
        array = broadcast(self.antenna_points(points)[None], len(points))
        return diffracted(sent, points, array, self.gap, self.area, self.planar)
