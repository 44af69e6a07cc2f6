"""Where the subcarriers lie, and which of them stands for the carrier.

There are B drops and F subcarriers. A subcarrier is *unused* where a channel has no power on it.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.model.scenario.channels import ESTIMATED_BY_SUBCARRIER, Channels

_UNUSED = 1e-12  # a subcarrier with less than this share of the strongest one's power


@dataclass(frozen=True)
class Grid:
    """The settings' subcarriers, which lie at the centres of equal parts of the band."""

    carrier_hz: float
    relative_bandwidth: float
    subcarriers: int

    @staticmethod
    def of(config: Config) -> "Grid":
        system = config.system
        width = 1e-3 * system.bandwidth_mhz / system.frequency_ghz
        return Grid(1e9 * system.frequency_ghz, width, system.subcarriers)

    def offsets(self, channels: Channels | None) -> np.ndarray:
        """Return (f − carrier) / carrier [F], of the channels' own frequencies if given."""
        if channels is not None and channels.frequencies_hz:
            return np.array(channels.frequencies_hz) / self.carrier_hz - 1
        middles = (np.arange(self.subcarriers) + 0.5) / self.subcarriers - 0.5
        return middles * self.relative_bandwidth

    def offsets_like(self, channels: Channels, like: Tensor) -> Tensor:
        """Return the ``offsets`` on the device of ``like``. An even grid needs no upload."""
        if channels.frequencies_hz:
            return torch.from_numpy(self.offsets(channels)).to(like)
        numbers = torch.arange(self.subcarriers, dtype=torch.float64, device=like.device)
        middles = (numbers + 0.5) / self.subcarriers - 0.5
        return (middles * self.relative_bandwidth).to(like.dtype)


def frequencies_hz(config: Config, channels: Channels | None = None) -> np.ndarray:
    """Return the subcarriers [F]: the channels' own, or the centres of equal parts of the band."""
    if channels is not None and channels.frequencies_hz:
        return np.array(channels.frequencies_hz)
    return 1e9 * config.system.frequency_ghz * (1 + Grid.of(config).offsets(channels))


def nearest_used(config: Config, channels: Channels, powers: Tensor) -> Tensor:
    """Return the index [B, 1, ·] nearest the carrier at which ``powers`` [B, F, ·] is not 0."""
    count = config.system.subcarriers
    distances = np.abs(Grid.of(config).offsets(channels)).round(14)
    from_middle = np.abs(np.arange(count) - count / 2)  # breaks ties
    rank = np.lexsort((from_middle, distances)).argsort()  # 0 for the one nearest the carrier
    rank_of_each = torch.from_numpy(rank).to(powers.device)[:, None]
    unused = powers <= _UNUSED * powers.amax(1, keepdim=True)
    used_first = torch.where(unused, rank_of_each + count, rank_of_each)
    return used_first.argmin(1, keepdim=True)


def at_carrier(config: Config, channels: Channels) -> Channels:
    """Return narrowband channels: of each subcarrier's matrices, the used one nearest the carrier.

    Receivers may use different subcarriers, so each of their rows is chosen on its own.
    """
    narrow = {}
    for name, value in channels.tensors().items():
        if name in ESTIMATED_BY_SUBCARRIER and value.dim() == 4:  # It is [B, F, rows, ·].
            powers = power(value).sum(3)
            if name == "feed":  # whose rows are atoms, which all take the same subcarrier
                powers = powers.sum(2, keepdim=True)
            chosen = nearest_used(config, channels, powers)
            narrow[name] = value.take_along_dim(chosen[..., None], 1)[:, 0]
    return channels.replace(delays=None, frequencies_hz=None, **narrow)
