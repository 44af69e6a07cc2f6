"""Which link serves which precoder and objective."""

from torch import Tensor

from torchfsim.links import precoding
from torchfsim.links.base import Link
from torchfsim.links.beams import FixedBeams
from torchfsim.links.channel_only import ChannelOnly
from torchfsim.links.digital import Digital
from torchfsim.links.downlink import GivenBeams, Steered
from torchfsim.links.dual import Dual
from torchfsim.links.levelling import Levelling
from torchfsim.links.power_control import PowerControl
from torchfsim.objectives.base import Levelled, Needs, Objective
from torchfsim.objectives.custom import ChannelObjective


def link_for(
    objective: Objective,
    precoder: Tensor,
    per_antenna: bool,
    free: bool = True,
    variances: Tensor | None = None,
    listeners: int = 0,
) -> Link:
    """Unless it is ``free``, ``precoder`` stays. ``variances`` are those of a robust design."""
    if isinstance(objective, ChannelObjective):
        return ChannelOnly(objective, per_antenna, None if free else precoder)
    beams = precoding.diagonal(precoder.mT) * precoder.shape[-1] ** 0.5 if per_antenna else None
    beams = beams if free else precoder
    if objective.needs > Needs.RATES or not objective.receivers.scalar:
        if beams is not None:
            return GivenBeams(objective, beams, free)
        if objective.needs >= Needs.LISTENERS:
            return Steered(objective, precoder.shape[-2], listeners)
        return Dual(objective)
    if not free:
        return FixedBeams(objective, precoder, False, variances)
    if isinstance(objective, Levelled):
        no_errors = objective.weights[..., None][..., :0]
        return Levelling(objective, no_errors if variances is None else variances, beams)
    if beams is not None:
        return FixedBeams(objective, beams, True, variances)
    return Digital(objective) if variances is None else PowerControl(objective, variances, None)
