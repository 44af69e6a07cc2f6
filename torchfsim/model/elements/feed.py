"""From the antennas to the first layer."""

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
    spacing: float
    gap: float
    area: float
    wired: bool = False  # whether the first layer's atoms are the antennas
    planar: bool = False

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
            waves = channels.feed_directions, channels.feed_gains
            return plane_field(*waves, points, False, self.planar).mT
        return diffraction(points, self.antenna_points(points), self.gap, self.area)

    def __call__(self, _: None, variables: Variables, channels: Channels) -> Tensor:
        points = variables["points"][:, 0]
        if not (self.diffracts(channels) and can_use_adjoint(points)):
            return self.matrix(points, channels).mT
        alone = torch.eye(self.antennas, dtype=points.dtype.to_complex(), device=points.device)
        alone, array = (
            broadcast(x[None], len(points)) for x in (alone, self.antenna_points(points))
        )
        return diffracted(alone, points, array, self.gap, self.area, self.planar)
