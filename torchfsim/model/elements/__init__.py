"""The elements that a channel is made of. Each holds its own constants.

A *field* [B, M, N] is the wave at N atoms when each of the M antennas sends alone. Lengths are in
wavelengths. ``variables`` holds the ``phases`` [B, L, N], the ``points`` [G, L, N, 3], and whatever
further elements need. The points are the atoms' places in each of L layers, in G *layouts*. Each
layout serves B/G consecutive drops, which are draws of the channels.

With ``planar``, all points must have y = 0 and keep it, so no gradient along y is computed.
"""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torchfsim.model.scenario.channels import Channels

Variables = Mapping[str, Tensor]
# From the field that arrives to the one that leaves. The first element of a system gets None.
Element = Callable[[Any, Variables, Channels], Tensor]
