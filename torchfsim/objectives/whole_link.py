"""The argument of a registered objective that reads the channels, the precoder and the positions.

There are F subcarriers, M antennas, L layers of N atoms, K users with R antennas and D streams
each, and E *listeners*, which receive without being served. A *drop* is one draw of the channels.
"""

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
    """Convert the solvers' ``signals`` to SI units, with one row for each candidate of each drop.

    The solvers scale H by ``system.gain``, so that the power budget and the noise are 1. ``rest``
    [B, L, N, 3] is where the atoms rest, in wavelengths, and ``index`` [B] numbers the drops.
    """
    assert signals.channel is not None and signals.precoder is not None
    assert signals.points is not None
    system = config.system
    batch = signals.rates.shape[:-1]

    def rows(value: Tensor, axes: int) -> Tensor:
        """Flatten all but the last ``axes`` axes of ``value``, repeating what is shared."""
        expanded = cast(value, torch.float64).expand(*batch, *value.shape[-axes:])
        return expanded.flatten(0, -axes - 1)

    axes = 3 if system.subcarriers > 1 else 2  # of one design's channel or precoder
    user_rows = system.users * system.user_antennas
    channel = rows(signals.channel, axes) / system.gain
    precoder = rows(signals.precoder, axes) * system.power_w**0.5
    points = broadcast(signals.points, batch[-1])
    return WholeLink(
        rates=config.data_share * rows(signals.rates, axes=1),
        weights=rows(weights, axes=1),
        channel=channel[..., :user_rows, :],
        listener_channel=channel[..., user_rows:, :],
        precoder=precoder,
        power=power(precoder).flatten(1).sum(1),
        overheard=power(channel[..., user_rows:, :] @ precoder),
        positions=geometry.to_positions(config, rows(points, axes=3)),
        config=config,
        rest_positions=geometry.to_positions(config, rows(rest, axes=3)),
        drop=index.expand(batch).flatten(),
    )
