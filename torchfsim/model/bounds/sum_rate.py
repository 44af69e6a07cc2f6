"""Proven upper bounds on the sum rate, at unit power and noise. docs/bounds.md derives them.

In H = direct + users · Φ_L W_L ⋯ Φ_1 W_1, no phase shift Φ amplifies. So the singular values of
the other factors bound those of H, and water-filling over these bounds the rate.

W_1 is the *feed* from the M antennas, and each later W_l the *hop* from one of the L layers of
N atoms to the next. A *layout* is the places of all atoms, and *mode* i is the product of the
factors' i-th singular values. There are B drops and K users, whose rates have the ``weights`` w.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import TURN, power, tiny
from torchfsim.config import Config
from torchfsim.model.bounds.spectra import singular_values
from torchfsim.model.mobility.layouts import limits_of
from torchfsim.model.receivers import LN2
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.stack import StackMatrices


@dataclass(frozen=True, eq=False)
class Spectra:
    """The leading singular values of each matrix of a stack, [B, ..., min(K, M, N)]."""

    feed: Tensor
    hops: Tensor
    users: Tensor

    @staticmethod
    def of(stack: StackMatrices) -> "Spectra":
        count = min(stack.users.shape[1], *stack.feed.shape[1:])
        return Spectra(
            feed=singular_values(stack.feed, count),
            hops=singular_values(stack.hops, count),
            users=singular_values(stack.users, count),
        )


def water_filling(gains: Tensor, weights: Tensor) -> Tensor:
    """Return max Σ w log2(1 + p·gain) [B] over powers with Σ p = 1, as its least dual value.

    Each multiplier ν gives the upper bound ν + Σ w (log(1 + x) − x/(1 + x)) in nats, with the SNRs
    x = max(w·gain/ν − 1, 0). One ν is tried for each number of channels that may get power.
    """
    gains = tiny(gains)
    weights = tiny(weights).expand_as(gains)
    order = (weights * gains).argsort(-1, descending=True)
    gains = gains.gather(-1, order)
    weights = weights.gather(-1, order)
    multiplier = (weights.cumsum(-1) / (1 + (1 / gains).cumsum(-1)))[..., None]
    weights = weights[:, None]  # The axes are now [B, multiplier, channel].
    snrs = (weights * gains[:, None] / multiplier - 1).clamp_min(0)
    rates = (weights * (snrs.log1p() - snrs / (1 + snrs))).sum(-1)
    return (rates + multiplier[..., 0]).amin(-1) / LN2


def _modes_with_direct(modes: Tensor, direct: Tensor) -> Tensor:
    """Return Weyl's bounds σ_r(H) ≤ σ_1(direct) + (Π_{i≤r} modes_i)^(1/r)."""
    rank = torch.arange(1, modes.shape[1] + 1, device=modes.device)
    geometric_means = (tiny(modes).log().cumsum(1) / rank).exp()
    direct_only = min(direct.shape[1:]) - modes.shape[1]  # modes beyond the surface's rank
    padded = torch.nn.functional.pad(geometric_means, (0, direct_only))
    return padded + singular_values(direct, 1)


def _bound(spectra: Spectra, row_norms: Tensor, direct: Tensor | None, weights: Tensor) -> Tensor:
    """Return the lesser of two bounds: for users that never interfere, and that cooperate.

    ``row_norms`` [B, K] bounds the norm of each user's channel through the surface.
    """
    modes = spectra.users * spectra.hops.prod(1) * spectra.feed  # by Horn's inequality
    if direct is not None:
        row_norms = row_norms + power(direct).sum(-1).sqrt()
        modes = _modes_with_direct(modes, direct)
    without_interference = water_filling(row_norms.square().expand_as(weights), weights)
    mode_gains = modes.square().expand(len(weights), -1)
    with_cooperation = water_filling(mode_gains, weights.amax(1, keepdim=True))
    return without_interference.minimum(with_cooperation)


def layout_bound(stack: StackMatrices, spectra: Spectra, weights: Tensor) -> Tensor:
    """Return a bound [B] on the sum rate over all phases and precoders, at this layout."""
    # Two bounds on each user's ‖h_k‖: the product of the norms, and all paths adding in phase
    norms = power(stack.users).sum(-1).sqrt()
    by_norms = norms * spectra.hops[..., :1].prod(1) * spectra.feed[:, :1]
    strongest = power(stack.feed).sum(-1, keepdim=True).sqrt()
    for hop in power(stack.hops).sqrt().unbind(1):
        strongest = hop @ strongest
    by_paths = (power(stack.users).sqrt() @ strongest)[..., 0]
    return _bound(spectra, by_norms.minimum(by_paths), stack.direct, weights)


def _coefficient_bounds(config: Config, least_gap: float, most_gap: float) -> np.ndarray:
    """Return bounds [N] on the diffraction coefficients from one point to a layer's atoms.

    They hold for all feasible layouts whose gap along y lies between the two limits.
    The i-th nearest column (from 0) is at least i/2 spacings away, and so is the i-th row.
    """
    surface = config.surface
    columns = np.arange(surface.columns)
    rows = np.arange(surface.rows)[:, None]
    offsets = np.hypot(columns, rows).ravel()
    lateral = offsets * surface.min_spacing_wavelengths / 2
    gap = lateral.clip(least_gap, most_gap)  # gap / (gap² + lateral²) is largest at gap = lateral
    near_field_factor = np.hypot(1, 1 / (TURN * np.hypot(lateral, least_gap)))
    return surface.atom_area_wavelengths2 * gap / (gap**2 + lateral**2) * near_field_factor


def _spectrum(energy: Tensor, largest: float, count: int) -> Tensor:
    """Return values whose running products bound those of the singular values σ of a matrix.

    If Σσ² ≤ ``energy`` and σ₁ ≤ ``largest``, then Π_{i≤r} σ_i ≤ min(largest, √(energy / r))^r.
    """
    rank = torch.arange(1, count + 1, device=energy.device)
    geometric_means = tiny(energy[:, None] / rank).sqrt().clamp_max(largest)
    logs = rank * geometric_means.log()  # of the running products
    return logs.diff(prepend=torch.zeros_like(logs[:, :1])).exp()


def _row_norm_bounds(channels: Channels, atoms: int, weights: Tensor) -> Tensor:
    """Return bounds [B, K] on the norm of each user's channel from the last layer."""
    norms = torch.zeros_like(weights)
    if channels.gains is not None:  # At best, all waves add in phase at every atom.
        norms = norms + math.sqrt(atoms) * power(channels.gains).sqrt().sum(-1)
    if channels.user_channel is not None:
        norms = norms + power(channels.user_channel).sum(-1).sqrt()
    return norms


def _depth_limits(config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most y [L] that each layer's atoms may have, from its plane."""
    limits = limits_of(config)
    return limits.lower[:, 0, 1], limits.upper[:, 0, 1]


def _feed_spectrum(config: Config, channels: Channels, count: int, one: Tensor) -> Tensor:
    """Return the ``_spectrum`` [B or 1, count] of W_1. ``one`` [1] sets device and precision."""
    atoms = config.surface.atoms
    antennas = config.system.antennas
    if config.channel.link == "wired":
        return _spectrum(one * atoms, 1.0, count)
    if channels.feed_gains is not None:
        peaks = power(channels.feed_gains).sqrt().sum(-1)
        return _spectrum(atoms * peaks.square().sum(-1), math.inf, count)
    gap, _ = geometry.gaps(config)
    back, forth = _depth_limits(config)
    sizes = _coefficient_bounds(config, gap + back[0], gap + forth[0])
    energy = one * antennas * float(np.square(sizes).sum())
    largest = math.sqrt(sizes.sum() * antennas * sizes.max())  # by Schur's test
    return _spectrum(energy, largest, count)


def _hops_spectrum(config: Config, count: int, one: Tensor) -> Tensor:
    """Return the product [1, 1, count] of the ``_spectrum`` of each hop between layers."""
    _, gap = geometry.gaps(config)
    back, forth = _depth_limits(config)
    product = one.new_ones(1, 1, count)
    for layer in range(1, config.surface.layers):
        nearest = gap + back[layer] - forth[layer - 1]
        furthest = gap + forth[layer] - back[layer - 1]
        sizes = _coefficient_bounds(config, nearest, furthest)
        energy = one * config.surface.atoms * float(np.square(sizes).sum())
        product = product * _spectrum(energy, sizes.sum(), count)
    return product


def any_layout_bound(config: Config, channels: Channels, weights: Tensor) -> Tensor:
    """Return a bound [B] on the sum rate over all feasible designs, layouts included."""
    count = min(config.system.users, config.system.antennas, config.surface.atoms)
    one = torch.ones_like(weights[:1, 0])
    row_norms = _row_norm_bounds(channels, config.surface.atoms, weights)
    feed = _feed_spectrum(config, channels, count, one)
    hops = _hops_spectrum(config, count, one)
    users = _spectrum(row_norms.square().sum(1), math.inf, count)
    through_stack = row_norms * hops[:, 0, :1] * feed[:, :1]
    return _bound(Spectra(feed, hops, users), through_stack, channels.direct, weights)
