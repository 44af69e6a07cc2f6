"""Which link serves which precoder and objective."""

from torch import Tensor

from torchfsim.links import precoding
from torchfsim.links.base import Link
from torchfsim.links.beams import FixedBeams
from torchfsim.links.channel_only import ChannelOnly
from torchfsim.links.digital import Digital
from torchfsim.links.levelling import Levelling
from torchfsim.links.power_control import PowerControl
from torchfsim.objectives.base import Levelled, Objective
from torchfsim.objectives.custom import ChannelObjective


def link_for(
    objective: Objective,
    precoder: Tensor,
    per_antenna: bool,
    free: bool = True,
    variances: Tensor | None = None,
) -> Link:
    """Unless it is ``free``, ``precoder`` stays. ``variances`` are those of a robust design."""
    if isinstance(objective, ChannelObjective):
        return ChannelOnly(objective, per_antenna, None if free else precoder)
    beams = None if free else precoder
    if free and per_antenna:
        beams = precoding.diagonal(precoder.mT) * precoder.shape[-1] ** 0.5
    errors = objective.weights[..., None][..., :0] if variances is None else variances
    if isinstance(objective, Levelled) and free:
        return Levelling(objective, errors, beams, free)
    if variances is not None:
        return PowerControl(objective, errors, beams, free)
    return Digital(objective) if beams is None else FixedBeams(objective, beams, free)
