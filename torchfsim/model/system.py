"""The channel as a sequence of *elements*, such as a layer's phase shifts or the gap behind it.

Each element maps a *field* [B, M, N], the wave at N atoms when each of the M antennas sends alone,
to the next field. The last one returns Hᵀ for the K users. ``variables`` holds the ``phases``
[B, L, N] of the L layers in B drops, and the atoms' ``points`` [G, L, N, 3] in wavelengths, for
G *layouts*. The paper's own sequence, ``PaperChain``, also has a faster compiled form, ``fused``.
"""

from torch import Tensor

from torchfsim.model.elements import Element, Variables
from torchfsim.model.elements.dipoles import Dipoles
from torchfsim.model.paper_chain import PaperChain
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.stack import StackMatrices
from torchfsim.records import broadcast


class System:
    """The elements that a wave passes from the antennas to the receivers, at one frequency.

    Example:
        ``System(Feed(...), Shifts(0), Hop(1, ...), Shifts(1), Paths(...))``
    """

    def __init__(self, *elements: Element) -> None:
        self.elements = elements
        self.paper_chain = PaperChain.of(elements)

    def __call__(self, variables: Variables, channels: Channels) -> Tensor:
        """Return H [B, K, M], differentiable in every tensor."""
        drops = max(len(channels), *map(len, variables.values()))
        variables = {**variables, "phases": broadcast(variables["phases"], drops)}
        if self.paper_chain:
            channel = self.paper_chain.fused(variables, channels, self.plain)
            if channel is not None:
                return channel
        return self.plain(variables, channels)

    def plain(self, variables: Variables, channels: Channels) -> Tensor:
        """Return H by passing the field through each element, in plain PyTorch."""
        field = None
        for element in self.elements:
            field = element(field, variables, channels)
        assert field is not None
        return field.mT

    def stack(
        self, points: Tensor, channels: Channels, layout: Tensor | None = None, drops: int = 1
    ) -> StackMatrices:
        """Return the matrices for atoms at ``points`` [G, L, N, 3], to reuse with many phases.

        Drop b stands on ``layout[b]``. Without that index, each layout serves B/G drops in turn.
        ``drops`` is B. It is unused here, and keeps the signature of the wideband ``Band.stack``.
        """
        source = self.paper_chain or self.elements[0]
        assert isinstance(source, PaperChain | Dipoles), "other elements have no matrices"
        return source.stack(points, channels, layout)
