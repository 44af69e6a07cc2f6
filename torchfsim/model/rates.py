"""SINR and rates."""

import math

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.model.adjoint import effective_channel
from torchfsim.model.channels import Channels
from torchfsim.records import cast

LN2 = math.log(2)


def signal_and_interference(amplitudes: Tensor) -> tuple[Tensor, Tensor]:
    """Both [..., K], from the amplitude [..., K, K] of each stream (column) at each user (row).

    The interference is summed directly: total minus signal cancels in float32.
    """
    powers = power(amplitudes)
    others = 1 - torch.eye(powers.shape[-1], dtype=powers.dtype, device=powers.device)
    return powers.diagonal(dim1=-2, dim2=-1), (powers * others).sum(-1)


def sinr(channel: Tensor, precoder: Tensor, noise_w: float) -> Tensor:
    """|h_k p_k|² / (Σ_{j≠k} |h_k p_j|² + noise) as a linear ratio, [B, K].

    Args:
        channel: H, [B, K, M], in linear amplitude.
        precoder: [B, M, K], in √W.
        noise_w: The noise power in W.
    """
    signal, interference = signal_and_interference(channel @ precoder / math.sqrt(noise_w))
    return signal / (interference + 1)


def user_rates(channel: Tensor, precoder: Tensor, noise_w: float) -> Tensor:
    """log2(1 + SINR) in bit/s/Hz, [B, K], without weights. The arguments are those of ``sinr``."""
    return sinr(channel, precoder, noise_w).log1p() / LN2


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
        precoder: [B, M, K], in √W.
    """
    channel = effective_channel(config, channels, positions, phases)
    rates = user_rates(channel, precoder.to(channel.dtype), config.system.noise_w)
    if channels.weights is not None:
        rates = rates * cast(channels.weights, rates.dtype).to(rates.device)
    return rates.sum(-1)
