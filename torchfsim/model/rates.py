"""The public functions for SINR and rates, which check their arguments and work in SI units.

There are B drops (draws of the channels), F subcarriers, M antennas, L layers of N atoms, and
K users with R antennas and D streams each.
"""

import math

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.model.building import effective_channel
from torchfsim.model.receivers import Receivers, signal_and_interference
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import cast
from torchfsim.shapes import checked


def _received(
    channel: Tensor, precoder: Tensor, noise_w: float, antennas: int, subcarriers: int
) -> Tensor:
    """Check the shapes, and return channel @ precoder / √(the noise power of one subcarrier)."""
    if not noise_w > 0 or antennas < 1 or subcarriers < 1:
        raise InputError("noise_w, user_antennas and subcarriers must be above 0")
    band = {"F": subcarriers} if subcarriers > 1 else {}
    channel = checked("channel", channel, {"...": None, **band, "K·R": None, "M": None})
    users, spare_rows = divmod(channel.shape[-2], antennas)
    if spare_rows or not users:
        raise InputError(f"channel has {channel.shape[-2]} rows for {antennas} antennas a user")
    columns = {"K": users} if antennas == 1 else {"K·D": None}
    precoder = checked("precoder", precoder, {"...": None, "M": channel.shape[-1], **columns})
    if precoder.shape[-1] % users or not precoder.shape[-1]:
        raise InputError(f"precoder has {precoder.shape[-1]} columns for {users} users")
    leading_sizes = zip(reversed(channel.shape[:-2]), reversed(precoder.shape[:-2]), strict=False)
    if any(ours != theirs and 1 not in (ours, theirs) for ours, theirs in leading_sizes):
        raise InputError(
            f"channel {list(channel.shape)} and precoder {list(precoder.shape)} differ in their "
            "drops or subcarriers"
        )
    dtype = torch.promote_types(channel.dtype, precoder.dtype).to_complex()
    return channel.to(dtype) @ precoder.to(dtype) / math.sqrt(noise_w / subcarriers)


def sinr(channel: Tensor, precoder: Tensor, noise_w: float) -> Tensor:
    """Return |h_k p_k|² / (Σ_{j≠k} |h_k p_j|² + noise) as a linear ratio, [B, K].

    Args:
        channel: H, [B, K, M], in linear amplitude.
        precoder: [B, M, K], in √W.
        noise_w: The noise power in W.
    """
    received = _received(channel, precoder, noise_w, antennas=1, subcarriers=1)
    signal, interference = signal_and_interference(received)
    return signal / (interference + 1)


def user_rates(
    channel: Tensor,
    precoder: Tensor,
    noise_w: float,
    *,
    user_antennas: int = 1,
    subcarriers: int = 1,
) -> Tensor:
    """Return each user's unweighted rate in bit/s/Hz, [B, K]. Other users' streams are noise.

    It is log2(1 + SINR), or with several antennas the log-det rate.

    Args:
        channel: H, [B, K·R, M], in linear amplitude.
        precoder: [B, M, K·D], in √W.
        noise_w: The noise power in W at each antenna, over the whole band.
        user_antennas: R.
        subcarriers: F. If it is above 1, both arrays are [B, F, ·, ·] and the rate is the mean.
    """
    received = _received(channel, precoder, noise_w, user_antennas, subcarriers)
    users = received.shape[-2] // user_antennas
    streams = received.shape[-1] // users
    return Receivers(users, user_antennas, streams, subcarriers).rates(received)


def rates_under(config: Config, channel: Tensor, precoder: Tensor) -> Tensor:
    """Return ``user_rates`` with the noise, the antennas and the subcarriers of the settings."""
    system = config.system
    sizes = {"user_antennas": system.user_antennas, "subcarriers": system.subcarriers}
    return user_rates(channel, precoder.to(channel.dtype), system.noise_w, **sizes)


def weighted_rate(channel: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sum rate [...] at unit noise."""
    return (Receivers(channel.shape[-2]).rates(channel @ precoder) * weights).sum(-1)


def sum_rate(
    config: Config, channels: Channels, positions: Tensor, phases: Tensor, precoder: Tensor
) -> Tensor:
    """Return the (weighted) sum rate in bit/s/Hz, [B]; differentiable in every tensor.

    Args:
        config: The scenario.
        channels: B drops, perhaps with weights.
        positions: [B, L, N, 3], in metres.
        phases: [B, L, N], in radians.
        precoder: [B, M, K·D] in √W, or with subcarriers [B, F, M, K·D].
    """
    channel = effective_channel(config, channels, positions, phases)
    system = config.system
    axes = {"...": None, "M": system.antennas, "K·D": None}
    precoder = checked("precoder", precoder, axes).to(channel.device)
    if system.subcarriers > 1 and precoder.dim() == 3 and len(precoder) != 1:
        raise InputError(f"precoder has shape {list(precoder.shape)}, but must be [B, F, M, K·D]")
    rates = rates_under(config, channel, precoder)
    if channels.weights is not None:
        rates = rates * cast(channels.weights, rates.dtype).to(rates.device)
    return rates.sum(-1)
