"""The precoders of ``precoding``, for any ``Receivers``: several streams and subcarriers too.

With R antennas, a user's D streams aim at its D strongest eigenchannels, each as at a user of its
own. The budget of 1 is for the whole band.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import eigenvectors, identity, normalised, power, root, tiny
from torchfsim.links import precoding
from torchfsim.model.receivers import Receivers
from torchfsim.records import cast, pick

_SILENT = 1e-13  # of a user's strongest eigenchannel; below is rounding


def eigenfilters(receivers: Receivers, channel: Tensor) -> Tensor:
    """Return each user's D strongest receive filters [..., F, K, D, R], in double precision."""
    blocks = cast(receivers.by_user(channel), torch.float64)
    if receivers.antennas == 1:
        return torch.ones_like(blocks[..., :1])
    return eigenvectors(blocks @ blocks.mH).flip(-1)[..., : receivers.streams].mH.resolve_conj()


def eigenchannels(receivers: Receivers, channel: Tensor) -> Tensor:
    """A row for each stream, [..., F, K·D, M]."""
    blocks = receivers.by_user(channel)
    if receivers.antennas > 1:
        rows = eigenfilters(receivers, channel) @ cast(blocks, torch.float64)
        gains = power(rows).sum(-1, keepdim=True)
        blocks = (rows * (gains > _SILENT * gains[..., :1, :])).to(channel.dtype)
    return blocks.flatten(-3, -2)


def full_power(receivers: Receivers, precoder: Tensor) -> Tensor:
    return receivers.unbanded(normalised(receivers.banded(precoder), (-3, -2, -1)))


def by_rule(rule: Callable[[Tensor], Tensor], receivers: Receivers, channel: Tensor) -> Tensor:
    """A narrowband ``rule`` on each subcarrier, with equal shares of the power."""
    if receivers.scalar:
        return rule(channel[..., : receivers.users, :])
    each = rule(eigenchannels(receivers, channel) / receivers.subcarriers**0.5)
    return full_power(receivers, receivers.unbanded(each))


def default(receivers: Receivers, channel: Tensor, per_antenna: bool) -> Tensor:
    return by_rule(lambda rows: precoding.default(rows, per_antenna), receivers, channel)


def allowed(receivers: Receivers, precoder: Tensor, per_antenna: bool, full: bool = True) -> Tensor:
    """The nearest that may be sent: at ``full`` power, or else at no more."""
    scaled = precoding.allowed(precoder, True) if per_antenna else full_power(receivers, precoder)
    if full:
        return scaled
    share = root(receivers.spent(precoder).clamp_max(1))[..., None, None, None]
    return receivers.unbanded(receivers.banded(scaled) * share)


def decoupled(receivers: Receivers, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Receive filters [B, F, K, D, R] of unit norm, and a precoder [B, F, M, K·D] with the same
    rates, under which a user's streams do not disturb each other."""
    own, filters = receivers.whitened(channel @ precoder)
    turn = eigenvectors(own.mH @ filters)
    beams = receivers.banded(precoder).unflatten(-1, (receivers.users, -1)).transpose(-3, -2)
    filters = normalised((filters @ turn).mH, -1).resolve_conj()
    # A stream without power has no filter, and would never be received again.
    spare = identity(receivers.streams, channel, receivers.antennas)
    filters = filters.where(power(filters).sum(-1, keepdim=True) > 0.5, spare)
    return filters, (beams @ turn).transpose(-3, -2).flatten(-2)


def wmmse(
    receivers: Receivers,
    channel: Tensor,
    precoder: Tensor,
    weights: Tensor,
    steps: int,
    per_antenna: bool = False,
) -> Tensor:
    """Return the result of ``wmmse_steps``, or ``precoder`` where they do not improve it."""
    found = wmmse_steps(receivers, channel, precoder, weights, steps, per_antenna)
    new, old = ((receivers.rates(channel @ each) * weights).sum(1) for each in (found, precoder))
    return pick(new > old, found, precoder)


def wmmse_steps(
    receivers: Receivers,
    channel: Tensor,
    precoder: Tensor,
    weights: Tensor,
    steps: int,
    per_antenna: bool,
) -> Tensor:
    """Take weighted-MMSE steps (Shi et al., 2011), with one price of power for all subcarriers."""
    if receivers.scalar:
        return precoding.wmmse_steps(channel, precoder, weights, steps, per_antenna)
    blocks = receivers.by_user(channel)
    worth = weights[:, None, :, None, None]
    for _ in range(steps):
        own, filters = receivers.whitened(channel @ precoder)
        precision = precoding.plus_identity(own.mH @ filters)  # of the streams' estimates
        mmse = precoding.solve(precision, filters.mH)  # the receivers, [B, F, K, D, R]
        targets = (worth * filters.mH @ blocks).flatten(2, 3)
        price = (worth * filters.mH * mmse.conj()).real.sum((1, 2, 3, 4))[:, None, None, None]
        gram = precoding.plus_identity(targets.mH @ (mmse @ blocks).flatten(2, 3), tiny(price))
        precoder = full_power(receivers, receivers.unbanded(precoding.solve(gram, targets.mH)))
    return precoder
