"""Mutual impedances of equal, z-directed dipoles with sinusoidal currents, by the induced EMF.

Lengths are in wavelengths. With h half a dipole's length, one dipole's field along another is that
of three point sources, at its tips and its centre. Integrating it against the other's current gives

    Z(ρ, Δz) ∝ ∫ c(t) · (sin 2πR − j·cos 2πR) / R dt,   R² = ρ² + (Δz + t)²,   |t| ≤ 2h
    c(t) = I(t − h) + I(t + h) − 2·cos(2πh)·I(t),   I(t) = sin 2π(h − |t|) for |t| ≤ h, else 0

The dipoles' centres are ρ apart sideways and Δz along z, and I is a dipole's current. c is smooth
on each of four intervals of length h, so a Gauss quadrature *rule* integrates them one by one.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import TURN, tiny

Rule = tuple[tuple[float, float], ...]  # nodes t, with weights over the radiation resistance
_MOST_NODES = 48  # on an interval; enough for dipoles that touch


def _nodes_and_weights(length: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``count`` Gauss nodes t on each of four intervals, and their weights times c(t)."""
    half = length / 2
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(count)
    centres = np.array([-1.5, -0.5, 0.5, 1.5])  # of the intervals, in units of h
    nodes = (half * (unit_nodes[:, None] / 2 + centres)).ravel()

    def current_around(source: float) -> np.ndarray:
        return np.sin(TURN * (half - abs(nodes - source)).clip(0))

    from_tips = current_around(half) + current_around(-half)
    from_centre = 2 * np.cos(TURN * half) * current_around(0)
    return nodes, unit_weights.repeat(4) * (from_tips - from_centre)


@functools.cache
def _rule(length: float, count: int) -> Rule:
    nodes, weights = _nodes_and_weights(length, _MOST_NODES)
    resistance = weights @ (TURN * np.sinc(2 * nodes))  # Re Z of a dipole with itself
    nodes, weights = _nodes_and_weights(length, count)
    return tuple(zip(nodes.tolist(), (weights / resistance).tolist(), strict=True))


def rule(length: float, distance: float, error: float) -> Rule:
    """Return Gauss nodes for a relative ``error``, for dipoles at least ``distance`` apart."""
    ratio = 4 * distance / length  # how far the integrand's pole lies from an interval
    # The nodes that the error needs near the pole, and for the wave's oscillation along a dipole
    for_pole = -math.log(error) / max(2 * math.asinh(ratio), 1e-9)
    for_wave = -math.log10(error) / 3 * (1 + 2 * length)
    return _rule(length, math.ceil(min(max(for_pole, for_wave), _MOST_NODES)))


class _Mutual(torch.autograd.Function):
    """Z(ρ², Δz). The derivatives are summed along with Z, so no node's arrays are kept."""

    @staticmethod
    def forward(ctx: Any, radial_square: Tensor, along: Tensor, nodes: Rule) -> Tensor:
        needs_slopes = any(ctx.needs_input_grad)
        # The real and the imaginary part of Z, then of ∂Z/∂ρ², then of ∂Z/∂Δz
        sums = radial_square.new_zeros(6 if needs_slopes else 2, *radial_square.shape)
        for node, weight in nodes:
            offset = along + node
            square = radial_square.addcmul(offset, offset)
            near = square.rsqrt()  # 1/R
            angle = square.mul_(near).mul_(TURN)
            cos = angle.cos().mul_(near)
            sin = angle.sin_().mul_(near)
            sums[0].add_(sin, alpha=weight)
            sums[1].add_(cos, alpha=-weight)
            if needs_slopes:
                # (1/R)·d/dR of both parts
                real = (cos * TURN).addcmul_(sin, near, value=-1).mul_(near)
                imag = (sin * TURN).addcmul_(cos, near).mul_(near)
                sums[2].add_(real, alpha=weight / 2)
                sums[3].add_(imag, alpha=weight / 2)
                sums[4].addcmul_(real, offset, value=weight)
                sums[5].addcmul_(imag, offset, value=weight)
        ctx.save_for_backward(sums[2:])
        return torch.complex(sums[0], sums[1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        (slopes,) = ctx.saved_tensors
        real = upstream.real
        imag = upstream.imag
        radial = real * slopes[0] + imag * slopes[1]
        axial = real * slopes[2] + imag * slopes[3]
        return radial, axial, None


def mutual(to: Tensor, source: Tensor, gap: float, nodes: Rule) -> Tensor:
    """Return Z / radiation resistance [..., to, source], for points on planes ``gap`` apart."""
    dx = to[..., :, None, 0] - source[..., None, :, 0]
    dy = to[..., :, None, 1] - source[..., None, :, 1]
    dz = to[..., :, None, 2] - source[..., None, :, 2]
    return _Mutual.apply(dx.square() + (dy + gap).square(), dz, nodes)


def among(points: Tensor, nodes: Rule) -> Tensor:
    """Return ``mutual`` within one set of points, with a zero diagonal and each pair done once."""
    count = points.shape[-2]
    first, second = torch.triu_indices(count, count, 1, device=points.device)
    offsets = points[..., first, :] - points[..., second, :]
    dx, dy, dz = offsets.unbind(-1)
    pairs = _Mutual.apply(dx.square() + dy.square(), dz.contiguous(), nodes)
    zeros = pairs.new_zeros(*pairs.shape[:-1], count * count)
    upper = zeros.index_copy(-1, first * count + second, pairs).unflatten(-1, (count, count))
    return upper + upper.mT


@functools.cache
def _mean_square(length: float) -> float:
    """Return the mean square of the unscaled ``pattern`` over the sphere."""
    cos, weights = np.polynomial.legendre.leggauss(_MOST_NODES)
    tips = np.sinc(length * (1 + cos) / 2) * np.sinc(length * (1 - cos) / 2)
    return float(tips**2 * (1 - cos**2) @ weights) / 2


def pattern(directions: Tensor, length: float, efficiency: float) -> Tensor:
    """Return a dipole's amplitude gain [...] over isotropic, along unit ``directions`` [..., 3].

    Its square is the directivity times the efficiency. The shape is written as a product that
    is proportional to (cos(πℓ·cos θ) − cos πℓ) / sin θ, but has no 0/0 along the dipole. Here ℓ is
    the ``length``, and θ the angle from z.
    """
    cos = directions[..., 2]
    tips = torch.sinc(length * (1 + cos) / 2) * torch.sinc(length * (1 - cos) / 2)
    return tips * tiny(1 - cos.square()).sqrt() * math.sqrt(efficiency / _mean_square(length))
