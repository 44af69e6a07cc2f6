"""Plane and spherical waves at the atoms, and the paths from the last layer to the receivers."""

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
            waves = plane_field(channels.directions, channels.gains, points, True, self.planar)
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
    """Return gains [B, K, P] @ exp(j·2π · directions [B, P, 3] · points [G, N, 3]), [B, K, N]."""
    sign = -1 if conjugated else 1

    def response(points: Tensor) -> Tensor:
        drops = (
            max(len(directions), len(gains), len(points)) if len(points) > 1 else len(directions)
        )
        return phasor(times(broadcast(directions, drops), (TURN * points).mT))

    def summed(response: Tensor) -> Tensor:
        return (gains @ response).conj().resolve_conj() if conjugated else gains @ response

    def plain(points: Tensor) -> Tensor:
        return summed(response(points))

    if is_traced(directions) or is_traced(gains) or not can_use_adjoint(points):
        found = calls.waves(directions, gains, points, sign)
        return found[0] if found else plain(points)
    still = points.detach()
    found = calls.waves(directions, gains, still, sign)
    phasors = None if found else response(still)

    def backward(derivative: Tensor) -> list[Tensor] | None:
        if phasors is None:
            each = still.new_zeros(len(derivative), *still.shape[1:])
            done = calls.waves_backward(derivative, directions, gains, still, sign, planar, each)
            return None if done is None else [by_layout(each, len(still))]
        along = directions.mT[:, :: 1 + planar, None] * gains[:, None]
        fields = (along.flatten(1, 2) @ phasors).unflatten(1, along.shape[1:3])
        derivative = derivative.conj() if conjugated else derivative
        total = by_layout((fields * derivative[:, None]).sum(2).imag, len(still))
        gradient = torch.zeros_like(still)
        gradient[..., :: 1 + planar] = total.mT * -TURN
        return [gradient]

    return with_adjoint(found[0] if found else summed(phasors), backward, plain, points)  # type: ignore[arg-type]


def spherical_field(directions: Tensor, distances: Tensor, gains: Tensor, points: Tensor) -> Tensor:
    """Return ``plane_field`` for waves that converge at ``distances`` [B, P] and are 1 at 0.

    A distance of infinity or 0 gives a plane wave.
    """
    points = broadcast(points, max(len(directions), len(distances), len(gains), len(points)))
    curvature = distances.where(distances > 0, torch.inf).reciprocal()[..., None]
    # For an atom at d from the focus, this is (distance² − d²) / distance, free of cancellation.
    excess = 2 * directions @ points.mT - curvature * points.square().sum(-1)[:, None]
    ratio = (1 - curvature * excess).sqrt()
    angle = TURN * excess / (1 + ratio)
    return gains @ torch.complex(angle.cos() / ratio, angle.sin() / ratio)
