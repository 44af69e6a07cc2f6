"""An objective of the channel H alone, in the form of a ``Link``.

A *link* is a family of precoders, of which some real ``parameters`` pick one. Here the score does
not depend on the precoder, so the parameters are ignored.
"""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.links import streams
from torchfsim.links.base import Link
from torchfsim.objectives.custom import ChannelObjective


@dataclass(frozen=True, eq=False)
class ChannelOnly(Link):
    """The precoder that is returned is ``fixed_precoder``, or else the default one."""

    objective: ChannelObjective
    per_antenna: bool
    fixed_precoder: Tensor | None  # if the solver may not change it

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        return self.objective.of_channel(channel)

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        if self.fixed_precoder is not None:
            return self.fixed_precoder
        return streams.default(self.objective.receivers, channel, self.per_antenna)

    def scored(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        return precoder, self.objective.of_channel(channel)
