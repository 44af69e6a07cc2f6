"""The precoders of ``precoding``, for any ``Receivers``: several streams and subcarriers too.

With R antennas, a user's D streams aim at its D strongest *eigenchannels*: the rows uᴴH_k, for left
singular vectors u of its channel H_k. Each eigenchannel is treated as a single-antenna user.

The power budget of 1 is for the whole band. There are B drops, F subcarriers, K users and
M antennas. Channels and precoders have the axis F only if F > 1; ``receivers.banded`` adds the
axis where it is missing, and ``unbanded`` undoes that.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import eigenvectors, identity, normalised, power, root, tiny
from torchfsim.links import precoding
from torchfsim.model.receivers import Receivers
from torchfsim.records import cast, pick

_SILENT = 1e-13  # a smaller share of a user's strongest gain is rounding error, and counts as 0


def eigenfilters(receivers: Receivers, channel: Tensor) -> Tensor:
    """Return each user's D strongest receive filters [..., F, K, D, R], in double precision."""
    blocks = cast(receivers.by_user(channel), torch.float64)
    if receivers.antennas == 1:
        return torch.ones_like(blocks[..., :1])
    strongest_first = eigenvectors(blocks @ blocks.mH).flip(-1)
    return strongest_first[..., : receivers.streams].mH.resolve_conj()


def eigenchannels(receivers: Receivers, channel: Tensor) -> Tensor:
    """A row for each stream, [..., F, K·D, M]."""
    blocks = receivers.by_user(channel)
    if receivers.antennas > 1:
        rows = eigenfilters(receivers, channel) @ cast(blocks, torch.float64)
        gains = power(rows).sum(-1, keepdim=True)
        audible = gains > _SILENT * gains[..., :1, :]
        blocks = (rows * audible).to(channel.dtype)
    return blocks.flatten(-3, -2)


def full_power(receivers: Receivers, precoder: Tensor) -> Tensor:
    """Return ``precoder`` scaled to a power of 1 over the whole band."""
    return receivers.unbanded(normalised(receivers.banded(precoder), (-3, -2, -1)))


def by_rule(rule: Callable[[Tensor], Tensor], receivers: Receivers, channel: Tensor) -> Tensor:
    """A narrowband ``rule`` on each subcarrier, with equal shares of the power."""
    if receivers.scalar:  # one antenna for each user, and one subcarrier
        return rule(channel[..., : receivers.users, :])
    precoder = rule(eigenchannels(receivers, channel) / receivers.subcarriers**0.5)
    return full_power(receivers, receivers.unbanded(precoder))


def default(receivers: Receivers, channel: Tensor, per_antenna: bool) -> Tensor:
    return by_rule(lambda rows: precoding.default(rows, per_antenna), receivers, channel)


def allowed(receivers: Receivers, precoder: Tensor, per_antenna: bool, full: bool = True) -> Tensor:
    """Return the nearest precoder that may be sent: at ``full`` power, or else at no more."""
    scaled = (
        precoding.allowed(precoder, per_antenna=True)
        if per_antenna
        else full_power(receivers, precoder)
    )
    if full:
        return scaled
    share = root(receivers.spent(precoder).clamp_max(1))[..., None, None, None]
    return receivers.unbanded(receivers.banded(scaled) * share)


def decoupled(receivers: Receivers, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate each user's streams so that they do not disturb each other. The rates stay.

    Returns receive filters [B, F, K, D, R] of unit norm, and the precoder [B, F, M, K·D].
    """
    # Each user's received streams S, and C⁻¹S for its noise plus interference C: [B, F, K, R, D]
    signal, filters = receivers.whitened(channel @ precoder)
    rotation = eigenvectors(signal.mH @ filters)
    # Each user's columns of the precoder, [B, F, K, M, D]
    beams = receivers.banded(precoder).unflatten(-1, (receivers.users, -1)).transpose(-3, -2)
    filters = normalised((filters @ rotation).mH, -1).resolve_conj()
    # A stream without power has no filter, and would never be received again. So such a stream d
    # is received on antenna d.
    spare = identity(receivers.streams, channel, receivers.antennas)
    has_filter = power(filters).sum(-1, keepdim=True) > 0.5  # Its norm is either 1 or 0.
    filters = filters.where(has_filter, spare)
    return filters, (beams @ rotation).transpose(-3, -2).flatten(-2)


def wmmse(
    receivers: Receivers,
    channel: Tensor,
    precoder: Tensor,
    weights: Tensor,
    steps: int,
    per_antenna: bool = False,
) -> Tensor:
    """Return the result of ``wmmse_steps``, or ``precoder`` where its sum rate is no lower."""
    stepped = wmmse_steps(receivers, channel, precoder, weights, steps, per_antenna)
    new = (receivers.rates(channel @ stepped) * weights).sum(1)
    old = (receivers.rates(channel @ precoder) * weights).sum(1)
    return pick(new > old, stepped, precoder)


def wmmse_steps(
    receivers: Receivers,
    channel: Tensor,
    precoder: Tensor,
    weights: Tensor,
    steps: int,
    per_antenna: bool,
) -> Tensor:
    """Take weighted-MMSE steps (Shi et al., 2011), with one price of power for all subcarriers.

    User k has the weight w_k and the MMSE receiver U_k. W_k is the inverse covariance of the errors
    in its streams:

        precoder_k ∝ (Σ_j w_j H_jᴴ U_jᴴ W_j U_j H_j + price·I)⁻¹ w_k H_kᴴ U_kᴴ W_k

    The price is Σ w_k tr(U_kᴴ W_k U_k) over all users and subcarriers.
    """
    if receivers.scalar:
        return precoding.wmmse_steps(channel, precoder, weights, steps, per_antenna)
    blocks = receivers.by_user(channel)
    user_weights = weights[:, None, :, None, None]
    for _ in range(steps):
        signal, filters = receivers.whitened(channel @ precoder)  # S and C⁻¹S, as in ``decoupled``
        precision = precoding.plus_identity(signal.mH @ filters)  # W_k = I + SᴴC⁻¹S
        mmse = precoding.solve(precision, filters.mH)  # U_k, [B, F, K, D, R]
        targets = (user_weights * filters.mH @ blocks).flatten(2, 3)  # w_k W_k U_k H_k
        price = (user_weights * filters.mH * mmse.conj()).real.sum((1, 2, 3, 4))
        gram = targets.mH @ (mmse @ blocks).flatten(2, 3)
        gram = precoding.plus_identity(gram, tiny(price[:, None, None, None]))
        precoder = full_power(receivers, receivers.unbanded(precoding.solve(gram, targets.mH)))
    return precoder
