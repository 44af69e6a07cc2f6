"""SINR and rates."""

import math

from torch import Tensor

from torchfsim.config import Config
from torchfsim.model.adjoint import effective_channel
from torchfsim.model.channels import Channels
from torchfsim.model.receivers import LN2 as LN2
from torchfsim.model.receivers import Receivers
from torchfsim.model.receivers import signal_and_interference as signal_and_interference
from torchfsim.records import cast


def sinr(channel: Tensor, precoder: Tensor, noise_w: float) -> Tensor:
    """|h_k p_k|² / (Σ_{j≠k} |h_k p_j|² + noise) as a linear ratio, [B, K].

    Args:
        channel: H, [B, K, M], in linear amplitude.
        precoder: [B, M, K], in √W.
        noise_w: The noise power in W.
    """
    signal, interference = signal_and_interference(channel @ precoder / math.sqrt(noise_w))
    return signal / (interference + 1)


def user_rates(
    channel: Tensor,
    precoder: Tensor,
    noise_w: float,
    *,
    user_antennas: int = 1,
    subcarriers: int = 1,
) -> Tensor:
    """Each user's rate in bit/s/Hz, [B, K], without weights. Other users' streams are noise.

    It is log2(1 + SINR), or with several antennas the log-det rate.

    Args:
        channel: H, [B, K·R, M], in linear amplitude.
        precoder: [B, M, K·D], in √W.
        noise_w: The noise power in W at each antenna, over the whole band.
        user_antennas: R.
        subcarriers: F. If it is above 1, both arrays are [B, F, ·, ·] and the rate is the mean.
    """
    users = channel.shape[-2] // user_antennas
    receivers = Receivers(users, user_antennas, precoder.shape[-1] // users, subcarriers)
    return receivers.rates(channel @ precoder / math.sqrt(noise_w / subcarriers))


def rates_under(config: Config, channel: Tensor, precoder: Tensor) -> Tensor:
    system = config.system
    form = {"user_antennas": system.user_antennas, "subcarriers": system.subcarriers}
    return user_rates(channel, precoder.to(channel.dtype), system.noise_w, **form)


def weighted_rate(channel: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum rate [...] at unit noise."""
    return (user_rates(channel, precoder, 1.0) * weights).sum(-1)


def sum_rate(
    config: Config, channels: Channels, positions: Tensor, phases: Tensor, precoder: Tensor
) -> Tensor:
    """The (weighted) sum rate in bit/s/Hz, [B]; differentiable in every tensor.

    Args:
        config: The scenario.
        channels: B drops, perhaps with weights.
        positions: [B, L, N, 3], in metres.
        phases: [B, L, N], in radians.
        precoder: [B, M, K·D] in √W, or with subcarriers [B, F, M, K·D].
    """
    channel = effective_channel(config, channels, positions, phases)
    rates = rates_under(config, channel, precoder)
    if channels.weights is not None:
        rates = rates * cast(channels.weights, rates.dtype).to(rates.device)
    return rates.sum(-1)
