"""The channel for autograd, one operator at a time, for the models that ``adjoint`` leaves out.

Only the hops and the plane waves have a hand-written backward here, so whatever lies between them
is free to change. It serves the solvers, which need first derivatives alone.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsim.config import Config
from torchfsim.model.band import over_the_band
from torchfsim.model.elements.diffraction import Hop, Waves
from torchfsim.model.elements.shifts import Amplitude, shifts
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.stack import feed_matrix, user_matrix, with_direct
from torchfsim.records import broadcast


def _slope(upstream: Tensor) -> Tensor:
    """Autograd's gradient of a complex array is the conjugate of its slope."""
    return upstream.conj().resolve_conj()


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, to: Tensor, source: Tensor, field: Tensor, form: Any) -> Tensor:
        ctx.hop, ctx.field = Hop(to.detach(), source.detach(), *form), field.detach().contiguous()
        return ctx.hop.forward(ctx.field)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        sent, to, source = ctx.hop.backward(_slope(upstream), ctx.field)
        return to, source, sent.conj(), None


class _Received(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, directions: Tensor, gains: Tensor, flat: bool) -> Tensor:
        ctx.waves = Waves(directions, gains, points.detach(), flat)
        return ctx.waves.field.conj_physical()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.waves.backward(upstream.resolve_conj()), None, None, None


def _users(config: Config, channels: Channels, points: Tensor, flat: bool) -> Tensor:
    if channels.gains is None or channels.distances is not None:
        return user_matrix(config, channels, points)
    matrix = _Received.apply(points, channels.directions, channels.gains, flat)
    return matrix if channels.user_channel is None else matrix + channels.user_channel


def channel_by_hops(
    config: Config, channels: Channels, points: Tensor, phases: Tensor, flat: bool
) -> Tensor:
    """H, with the arguments of ``adjoint.channel_at``."""
    if config.system.subcarriers > 1:  # its points are off their planes
        return over_the_band(_by_hops, config, channels, points, phases)
    return _by_hops(config, channels, points, phases, flat)


def _by_hops(
    config: Config, channels: Channels, points: Tensor, phases: Tensor, flat: bool = False
) -> Tensor:
    form = geometry.gaps(config)[1], config.surface.atom_area_wavelengths2, flat
    layers = points.unbind(1)
    turned = shifts(phases, Amplitude.of(config.surface))[:, :, None].unbind(1)
    field = broadcast(feed_matrix(config, channels, layers[0]).mT, len(phases)) * turned[0]
    for to, source, shift in zip(layers[1:], layers, turned[1:], strict=False):
        field = _Through.apply(to, source, field, form) * shift
    return with_direct(_users(config, channels, layers[-1], flat) @ field.mT, channels.direct)
