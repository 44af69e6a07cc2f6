"""What a user's objective of the link sees."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.config import Config
from torchfsim.model.scenario import geometry
from torchfsim.objectives.base import Signals
from torchfsim.records import Batch, broadcast, cast


@dataclass(frozen=True, eq=False)
class WholeLink(Batch):
    """B designs on their channels, in SI units and double precision. All is differentiable.

    With subcarriers, the channels, the precoder and ``overheard`` have an axis F after B.

    Attributes:
        rates: [B, K], in bit/s/Hz, without weights and net of any pilots.
        weights: [B, K].
        channel: [B, K·R, M], from the antennas to the users, in linear amplitude.
        listener_channel: [B, E, M], the same to the listeners. E may be 0.
        precoder: [B, M, K·D], in √W.
        power: [B], the transmit power in W.
        overheard: [B, E, K·D], each stream's power at each listener, in W.
        positions: [B, L, N, 3], in metres.
        config: The run's settings.
        rest_positions: [B, L, N, 3], in metres: the shared layout, or else the atoms' start.
        drop: [B], the index of each row's drop.
    """

    rates: Tensor
    weights: Tensor
    channel: Tensor
    listener_channel: Tensor
    precoder: Tensor
    power: Tensor
    overheard: Tensor
    positions: Tensor
    config: Config
    rest_positions: Tensor = None  # type: ignore[assignment]
    drop: Tensor = None  # type: ignore[assignment]


def whole_link(
    config: Config, weights: Tensor, signals: Signals, rest: Tensor, index: Tensor
) -> WholeLink:
    """With the candidates of all drops as rows."""
    assert signals.channel is not None and signals.precoder is not None
    assert signals.points is not None
    system, batch = config.system, signals.rates.shape[:-1]

    def rows(value: Tensor, axes: int) -> Tensor:
        return cast(value, torch.float64).expand(*batch, *value.shape[-axes:]).flatten(0, -axes - 1)

    axes, users = 2 + (system.subcarriers > 1), system.users * system.user_antennas
    channel = rows(signals.channel, axes) / system.gain
    precoder = rows(signals.precoder, axes) * system.power_w**0.5
    return WholeLink(
        rates=config.data_share * rows(signals.rates, 1),
        weights=rows(weights, 1),
        channel=channel[..., :users, :],
        listener_channel=channel[..., users:, :],
        precoder=precoder,
        power=power(precoder).flatten(1).sum(1),
        overheard=power(channel[..., users:, :] @ precoder),
        positions=geometry.to_positions(config, rows(broadcast(signals.points, batch[-1]), 3)),
        config=config,
        rest_positions=geometry.to_positions(config, rows(rest, 3)),
        drop=index.expand(batch).flatten(),
    )
