"""The channel as a function of points and phases, for autograd, with a hand-written backward.

The backward is the cascade's adjoint: the users' slopes travel back through the same hops. It keeps
no graph, and is several times faster than autograd through ``propagation``.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import phasor
from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.kernels import switch
from torchfsim.kernels.loop import can_fuse
from torchfsim.model import fused
from torchfsim.model.band import over_the_band
from torchfsim.model.elements.diffraction import Hop, Waves
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.stack import (
    build_stack,
    cascade,
    feed_matrix,
    phase_gradient,
    user_matrix,
    with_direct,
)
from torchfsim.records import broadcast, by_layout, is_traced, is_transformed
from torchfsim.shapes import check_drops, checked
from torchfsim.support import check_model

Pull = Callable[[Tensor], Any]


def _feed(config: Config, channels: Channels, points: Tensor, flat: bool) -> tuple[Tensor, Pull]:
    """W_1ᵀ [·, M, N], and the way from its slope to the gradient of the first layer's points."""
    if config.channel.link == "wired" or channels.feed is not None:
        return feed_matrix(config, channels, points).mT, lambda _: 0
    if channels.feed_directions is not None and channels.feed_gains is not None:
        waves = Waves(channels.feed_directions, channels.feed_gains, points, flat)
        return waves.field, waves.backward
    antennas = broadcast(geometry.antenna_points(config, points)[None], len(points))
    hop = Hop(
        points, antennas, geometry.gaps(config)[0], config.surface.atom_area_wavelengths2, flat
    )
    eye = torch.eye(config.system.antennas, dtype=points.dtype.to_complex(), device=points.device)
    each = broadcast(eye[None], len(points))  # each antenna sends alone
    return hop.forward(each), lambda slope: hop.backward(by_layout(slope, len(points)), each)[1]


def _users(config: Config, channels: Channels, points: Tensor, flat: bool) -> tuple[Tensor, Pull]:
    """The users' matrix [·, K, N], and the same for the last layer's points."""
    if channels.directions is None or channels.gains is None:
        return user_matrix(config, channels, points), lambda _: 0
    waves = Waves(channels.directions, channels.gains, points, flat)
    matrix = waves.field.conj_physical()
    matrix = matrix if channels.user_channel is None else matrix + channels.user_channel
    return matrix, lambda slope: waves.backward(slope.conj_physical())


def _vjp_by_hops(
    config: Config, channels: Channels, points: Tensor, phases: Tensor, flat: bool
) -> tuple[Tensor, Pull]:
    """H, and the function that turns its slope into the gradients of the points and the phases."""
    form = geometry.gaps(config)[1], config.surface.atom_area_wavelengths2, flat
    layers, shifts = points.unbind(1), phasor(phases)[:, :, None].unbind(1)
    hops = [Hop(to, source, *form) for to, source in zip(layers[1:], layers, strict=False)]
    feed, pull_feed = _feed(config, channels, layers[0], flat)
    users, pull_users = _users(config, channels, layers[-1], flat)
    fields = [broadcast(feed, len(phases)) * shifts[0]]
    for hop, shift in zip(hops, shifts[1:], strict=True):
        fields.append(hop.forward(fields[-1]) * shift)
    channel = users @ fields[-1].mT

    def pull(slope: Tensor) -> tuple[Tensor, Tensor]:
        gradient, slopes = torch.zeros_like(points), [slope.mT @ users]
        gradient[:, -1] += pull_users(slope @ fields[-1])
        for layer in range(len(hops), 0, -1):
            sent, to, source = hops[layer - 1].backward(
                slopes[0] * shifts[layer], fields[layer - 1]
            )
            slopes.insert(0, sent)
            gradient[:, layer] += to
            gradient[:, layer - 1] += source
        gradient[:, 0] += pull_feed(slopes[0] * shifts[0])
        return gradient, phase_gradient(slopes, fields)

    return with_direct(channel, channels.direct), pull


@functools.lru_cache(16)
def _constants(config: Config, dtype: torch.dtype) -> tuple[Tensor, float, float, float]:
    antennas = geometry.antenna_points(config, torch.empty(0, dtype=dtype, device="cpu"))
    return antennas[None], *geometry.gaps(config), config.surface.atom_area_wavelengths2


def _vjp(
    config: Config, channels: Channels, points: Tensor, phases: Tensor, flat: bool
) -> tuple[Tensor, Pull]:
    """``_vjp_by_hops`` in one fused loop for each direction, where that can serve."""
    by_hops = functools.partial(_vjp_by_hops, config, channels, points, phases, flat)
    if phases.shape[-1] > fused.MANY_ATOMS or not can_fuse(points, phases):
        return by_hops()
    antennas, *form = _constants(config, points.dtype)
    last, feed = points[:, -1], None
    given = config.channel.link == "wired" or channels.feed is not None
    if given or channels.feed_gains is not None:
        feed = feed_matrix(config, channels, points[:, 0])
    users = user_matrix(config, channels, last)
    layers = fused.Layers(users, feed, antennas if feed is None else None, None, points, *form)
    found = layers.forward(phases)
    if not found:
        return by_hops()

    def pull(slope: Tensor) -> tuple[Tensor, Tensor]:
        parts = layers.moving_backward(slope, found[1], phases, flat)
        if not parts:
            return by_hops()[1](slope)
        phase_gradient, gradient, users_slope, *feed_slope = parts
        faces: list[tuple[Any, ...]] = []
        if channels.gains is not None:
            faces.append((users_slope, channels.directions, channels.gains, last, -1, -1))
        if feed is not None and not given:
            waves = channels.feed_directions, channels.feed_gains
            faces.append((feed_slope[0].mT, *waves, points[:, 0], 1, 0))
        for *face, layer in faces:
            if fused.waves_backward(*face, flat, gradient[:, layer]) is None:
                return by_hops()[1](slope)
        return by_layout(gradient, len(points)), phase_gradient

    return with_direct(found[0], channels.direct), pull


class Cascade(torch.autograd.Function):
    """H from points and phases. Where the adjoint cannot serve, the backward is the plain one."""

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, phases: Tensor, config: Config, channels: Channels, flat: bool
    ) -> Tensor:
        ctx.save_for_backward(points, phases)
        ctx.form = config, channels, flat
        channel, ctx.pull = _vjp(config, channels, points.detach(), phases.detach(), flat)
        return channel

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (points, phases), (config, channels, flat) = ctx.saved_tensors, ctx.form
        # A graph frees its buffers after one backward. If it was retained, they are made again.
        pull, ctx.pull = ctx.pull, None
        again = torch.is_grad_enabled()  # whether the gradient will be differentiated in turn
        if not (again or is_transformed(upstream)):
            pull = pull or _vjp(config, channels, points.detach(), phases.detach(), flat)[1]
            return *pull(upstream.conj().resolve_conj()), None, None, None
        with torch.enable_grad():
            # Views, or the points would get the phases' share twice if these depend on them.
            points, phases = points.view_as(points), phases.view_as(phases)
            channel = _plain(config, channels, points, phases)
        leaves = (points, phases) if phases.requires_grad else (points,)
        found = torch.autograd.grad(
            channel, leaves, upstream, create_graph=again, materialize_grads=True
        )
        return *found, *[None] * (5 - len(found))


def _plain(config: Config, channels: Channels, points: Tensor, phases: Tensor) -> Tensor:
    return cascade(build_stack(config, channels, points), phases)


def has_adjoint(config: Config, channels: Channels) -> bool:
    """Whether the model is the paper's, for which ``Cascade`` is written."""
    lossless, narrow = config.surface.min_amplitude == 1, config.system.subcarriers == 1
    return config.surface.plain and lossless and narrow and channels.distances is None


def channel_at(
    config: Config, channels: Channels, points: Tensor, phases: Tensor, flat: bool = False
) -> Tensor:
    """H [B, K, M] for ``phases`` [B, L, N], with each of G layouts serving B/G consecutive drops.

    ``flat`` says that all y are 0, and that their gradient is of no interest.
    """
    if config.system.subcarriers > 1:
        return over_the_band(_plain, config, channels, points, phases)
    beyond = any(map(is_traced, channels.tensors().values())) or any(
        map(is_transformed, (points, phases))
    )
    if beyond or not has_adjoint(config, channels) or not is_traced(points):
        return _plain(config, channels, points, phases)
    drops = max(len(channels), len(points), len(phases))
    return Cascade.apply(points, broadcast(phases, drops), config, channels, flat)


def effective_channel(
    config: Config,
    channels: Channels,
    positions: Tensor,
    phases: Tensor,
    *,
    listeners: bool = False,
) -> Tensor:
    """The channel H from the antennas to the users; differentiable in every tensor.

    Args:
        config: The scenario.
        channels: B drops.
        positions: [B, L, N, 3], in metres.
        phases: [B, L, N], in radians. Their device and precision are those of the result.
        listeners: Whether to give the channel to the E listeners instead.

    Returns:
        [B, K·R, M], complex, in linear amplitude with path loss and insertion loss. With
        subcarriers it is [B, F, K·R, M].
    """
    check_model(config)
    channels.check_shapes(config)
    atoms = {"B": None, "L": config.surface.layers, "N": config.surface.atoms}
    phases = checked("phases", phases, atoms, real=True)
    positions = checked("positions", positions, atoms | {"3": 3}, real=True).to(phases.device)
    drops = check_drops(channels=len(channels), phases=len(phases))
    if drops % len(positions):  # else each layout serves as many consecutive drops
        check_drops(channels=len(channels), phases=len(phases), positions=len(positions))
    if listeners and not channels.listeners:
        raise InputError("listeners=True, but the channels have no listeners")
    channels = channels.to(phases.device, phases.dtype).scaled(config.surface.transmission)
    points = geometry.to_points(config, positions).to(phases.dtype)
    with switch.as_set(config.run.compile):
        if not listeners:
            return channel_at(config, channels, points, phases)
        everyone = channel_at(config, channels.with_listeners_as_users(), points, phases)
        return everyone[..., everyone.shape[-2] - channels.listeners :, :]
