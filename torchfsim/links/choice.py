"""Choosing the *link*: the family of precoders, with a few real parameters, that a solver searches.

There are B drops, F subcarriers, M antennas, and K users with D streams each.
"""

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
    """Return the link that optimises ``objective``.

    Args:
        objective: What is maximised.
        precoder: The present precoder, [B, M, K·D] or with subcarriers [B, F, M, K·D].
        per_antenna: Whether each stream must be sent from an antenna of its own.
        free: Whether the precoder may change. Otherwise it stays as it is.
        variances: [B, K, probes], in a robust design: the variance of the error in each of a user's
            estimated coefficients. The channel has an extra row, a *probe*, for each coefficient.
        listeners: How many rows of the channel belong to receivers that are not served.
    """
    if isinstance(objective, ChannelObjective):
        return ChannelOnly(objective, per_antenna, None if free else precoder)
    beams = None  # which stands for a digital precoder
    if not free:
        beams = precoder
    elif per_antenna:
        beams = precoding.diagonal(precoder.mT) * precoder.shape[-1] ** 0.5  # each of unit norm

    # The objective reads more than the rates, or users have several antennas or subcarriers.
    if objective.needs > Needs.RATES or not objective.receivers.scalar:
        if beams is not None:
            return GivenBeams(objective, beams, free)
        if objective.needs >= Needs.LISTENERS:
            return Steered(objective, antennas=precoder.shape[-2], listeners=listeners)
        return Dual(objective)

    # From here on, each user has one SINR, and only the rates count.
    if not free:
        return FixedBeams(objective, precoder, free=False, variances=variances)
    if isinstance(objective, Levelled):  # max-min or min-power, whose optimum balances the SINRs
        if variances is None:
            variances = objective.weights[..., None][..., :0]  # [B, K, 0]: no probes
        return Levelling(objective, variances, beams)
    if beams is not None:
        return FixedBeams(objective, beams, free=True, variances=variances)
    if variances is not None:
        return PowerControl(objective, variances, beams=None)
    return Digital(objective)
