"""Plane and spherical waves at the atoms, and the paths from the last layer to the receivers.

There are B drops, K receivers, P waves and N atoms. The atoms' ``points`` are in wavelengths, and
each of their G layouts serves B/G consecutive drops. With ``planar``, all points keep y = 0.

``calls`` are compiled CPU loops, which return None where plain PyTorch must run. A backward pass
gets the *derivative* in its result A: the Z with df = Re Σ Z·dA, for a real objective f.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import TURN, phasor, times
from torchfsim.kernels import calls
from torchfsim.model.adjoint import can_use_adjoint, with_adjoint
from torchfsim.model.elements import Variables
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast, by_layout, is_traced


@dataclass(frozen=True)
class Paths:
    """From the last layer to the receivers, plus the direct link. The field that leaves is Hᵀ."""

    wavelength_m: float
    planar: bool = False

    def matrix(self, points: Tensor, channels: Channels, atoms: slice = slice(None)) -> Tensor:
        """Return the receivers' matrix [B, K, N], with those ``atoms`` at ``points`` [G, N, 3]."""
        if channels.directions is None or channels.gains is None:
            if channels.user_channel is None:  # no surface
                assert channels.direct is not None
                return channels.direct.new_zeros(*channels.direct.shape[:-1], points.shape[1])
            return channels.user_channel[..., atoms]
        if channels.distances is None:
            waves = plane_field(
                channels.directions, channels.gains, points, conjugated=True, planar=self.planar
            )
        else:
            distances = channels.distances / self.wavelength_m
            waves = spherical_field(channels.directions, distances, channels.gains, points)
            waves = waves.conj_physical()
        return waves if channels.user_channel is None else waves + channels.user_channel[..., atoms]

    def __call__(self, field: Tensor, variables: Variables, channels: Channels) -> Tensor:
        users = self.matrix(variables["points"][:, -1], channels)
        return with_direct(users @ field.mT, channels.direct).mT


def with_direct(channel: Tensor, direct: Tensor | None) -> Tensor:
    return channel if direct is None else channel + direct


def plane_field(
    directions: Tensor, gains: Tensor, points: Tensor, conjugated: bool, planar: bool = False
) -> Tensor:
    """Return gains [B, K, P] @ exp(j·2π · directions [B, P, 3] · points [G, N, 3]), [B, K, N].

    With ``conjugated``, return its conjugate. With ``planar``, no gradient along y is computed.
    """
    if can_use_adjoint(points) and not (is_traced(directions) or is_traced(gains)):
        return _plane_field_with_adjoint(directions, gains, points, conjugated, planar)
    fused = calls.waves(directions, gains, points, -1 if conjugated else 1)
    if fused:
        return fused[0]
    return _summed(gains, _response(directions, gains, points), conjugated)


def _response(directions: Tensor, gains: Tensor, points: Tensor) -> Tensor:
    """Return each wave's phasor at each atom, [B or 1, P, N]."""
    drops = len(directions)
    if len(points) > 1:
        drops = max(drops, len(gains), len(points))
    return phasor(times(broadcast(directions, drops), (TURN * points).mT))


def _summed(gains: Tensor, response: Tensor, conjugated: bool) -> Tensor:
    field = gains @ response
    return field.conj().resolve_conj() if conjugated else field


def _plane_field_with_adjoint(
    directions: Tensor, gains: Tensor, points: Tensor, conjugated: bool, planar: bool
) -> Tensor:
    """Return ``plane_field``, with a hand-written backward pass to the points alone."""
    sign = -1 if conjugated else 1
    still = points.detach()
    layouts = len(still)

    def plain(points: Tensor) -> Tensor:
        return _summed(gains, _response(directions, gains, points), conjugated)

    def fused_backward(derivative: Tensor) -> list[Tensor] | None:
        by_drop = still.new_zeros(len(derivative), *still.shape[1:])  # which the loop fills
        ran = calls.waves_backward(derivative, directions, gains, still, sign, planar, by_drop)
        return None if ran is None else [by_layout(by_drop, layouts)]

    fused = calls.waves(directions, gains, still, sign)
    if fused:
        return with_adjoint(fused[0], fused_backward, plain, points)

    response = _response(directions, gains, still)

    def backward(derivative: Tensor) -> list[Tensor]:
        # Along an axis, the field's slope is j·2π times a field whose gains are each multiplied by
        # their direction's component.
        axes = slice(None, None, 2) if planar else slice(None)  # x and z, or all three
        slope_gains = directions.mT[:, axes, None] * gains[:, None]  # [B, axes, K, P]
        slopes = (slope_gains.flatten(1, 2) @ response).unflatten(1, slope_gains.shape[1:3])
        if conjugated:
            derivative = derivative.conj()
        total = by_layout((slopes * derivative[:, None]).sum(2).imag, layouts)
        gradient = torch.zeros_like(still)
        gradient[..., axes] = total.mT * -TURN
        return [gradient]

    return with_adjoint(_summed(gains, response, conjugated), backward, plain, points)


def spherical_field(directions: Tensor, distances: Tensor, gains: Tensor, points: Tensor) -> Tensor:
    """Return ``plane_field`` for waves that converge on a focus at ``distances`` [B, P].

    At an atom that is d from the focus, a wave is (distance / d)·exp(j·2π·(distance − d)), which
    is 1 at the layer's centre. A distance of infinity or 0 gives a plane wave.
    """
    drops = max(len(directions), len(distances), len(gains), len(points))
    points = broadcast(points, drops)
    curvature = distances.where(distances > 0, torch.inf).reciprocal()[..., None]
    # For an atom at d from the focus, this is (distance² − d²) / distance, free of cancellation.
    excess = 2 * directions @ points.mT - curvature * points.square().sum(-1)[:, None]
    ratio = (1 - curvature * excess).sqrt()  # d / distance
    angle = TURN * excess / (1 + ratio)  # 2π·(distance − d)
    return gains @ torch.complex(angle.cos() / ratio, angle.sin() / ratio)
