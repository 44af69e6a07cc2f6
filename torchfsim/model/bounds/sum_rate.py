"""Proven upper bounds on the sum rate, at unit power and noise. docs/bounds.md derives them."""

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
        return Spectra(*(singular_values(x, count) for x in (stack.feed, stack.hops, stack.users)))


def water_filling(gains: Tensor, weights: Tensor) -> Tensor:
    """Return max Σ w log2(1 + p·gain) [B] over powers with Σ p = 1, as its least dual value."""
    gains, weights = tiny(gains), tiny(weights).expand_as(gains)
    order = (weights * gains).argsort(-1, descending=True)
    gains, weights = gains.gather(-1, order), weights.gather(-1, order)
    multiplier = (weights.cumsum(-1) / (1 + (1 / gains).cumsum(-1)))[..., None]
    excess = (weights[:, None] * gains[:, None] / multiplier - 1).clamp_min(0)
    rates = (weights[:, None] * (excess.log1p() - excess / (1 + excess))).sum(-1)
    return (rates + multiplier[..., 0]).amin(-1) / LN2


def _bound(spectra: Spectra, row_norms: Tensor, direct: Tensor | None, weights: Tensor) -> Tensor:
    """Return the lesser of two bounds: for users that never interfere, and that cooperate.

    ``row_norms`` [B, K] bounds the norm of each user's channel through the surface.
    """
    modes = spectra.users * spectra.hops.prod(1) * spectra.feed
    if direct is not None:
        row_norms = row_norms + power(direct).sum(-1).sqrt()
        rank = torch.arange(1, modes.shape[1] + 1, device=modes.device)
        each = (tiny(modes).log().cumsum(1) / rank).exp()
        each = torch.nn.functional.pad(each, (0, min(direct.shape[1:]) - modes.shape[1]))
        modes = each + singular_values(direct, 1)
    alone = water_filling(row_norms.square().expand_as(weights), weights)
    together = water_filling(modes.square().expand(len(weights), -1), weights.amax(1, keepdim=True))
    return alone.minimum(together)


def layout_bound(stack: StackMatrices, spectra: Spectra, weights: Tensor) -> Tensor:
    """Return a bound [B] on the sum rate over all phases and precoders, at this layout."""
    norms = power(stack.users).sum(-1).sqrt()
    by_norms = norms * spectra.hops[..., :1].prod(1) * spectra.feed[:, :1]
    strongest = power(stack.feed).sum(-1, keepdim=True).sqrt()
    for hop in power(stack.hops).sqrt().unbind(1):
        strongest = hop @ strongest
    by_paths = (power(stack.users).sqrt() @ strongest)[..., 0]
    return _bound(spectra, by_norms.minimum(by_paths), stack.direct, weights)


def _coefficient_bounds(config: Config, least_gap: float, most_gap: float) -> np.ndarray:
    """Return bounds [N] on |w| from one point to a layer's atoms, over all feasible layouts.

    The i-th nearest column (from 0) is at least i/2 spacings away, and so is the i-th row.
    """
    surface = config.surface
    offsets = np.hypot(np.arange(surface.columns), np.arange(surface.rows)[:, None]).ravel()
    lateral = offsets * surface.min_spacing_wavelengths / 2
    gap = lateral.clip(least_gap, most_gap)
    closeness = np.hypot(1, 1 / (TURN * np.hypot(lateral, least_gap)))
    return surface.atom_area_wavelengths2 * gap / (gap**2 + lateral**2) * closeness


def _spectrum(energy: Tensor, largest: float, count: int) -> Tensor:
    """Return values whose running products bound those of any matrix with this Σσ² and σ₁."""
    rank = torch.arange(1, count + 1, device=energy.device)
    logs = rank * tiny(energy[:, None] / rank).sqrt().clamp_max(largest).log()
    return logs.diff(prepend=torch.zeros_like(logs[:, :1])).exp()


def any_layout_bound(config: Config, channels: Channels, weights: Tensor) -> Tensor:
    """Return a bound [B] on the sum rate over all feasible designs, layouts included."""
    atoms, antennas = config.surface.atoms, config.system.antennas
    count, one = min(config.system.users, antennas, atoms), torch.ones_like(weights[:1, 0])
    limits, (feed_gap, hop_gap) = limits_of(config), geometry.gaps(config)
    back, forth = limits.lower[:, 0, 1], limits.upper[:, 0, 1]

    rows = torch.zeros_like(weights)
    if channels.gains is not None:
        rows = rows + math.sqrt(atoms) * power(channels.gains).sqrt().sum(-1)
    if channels.user_channel is not None:
        rows = rows + power(channels.user_channel).sum(-1).sqrt()
    if config.channel.link == "wired":
        feed = _spectrum(one * atoms, 1.0, count)
    elif channels.feed_gains is not None:
        energy = atoms * power(channels.feed_gains).sqrt().sum(-1).square().sum(-1)
        feed = _spectrum(energy, math.inf, count)
    else:
        sizes = _coefficient_bounds(config, feed_gap + back[0], feed_gap + forth[0])
        schur = math.sqrt(sizes.sum() * antennas * sizes.max())
        feed = _spectrum(one * antennas * float(np.square(sizes).sum()), schur, count)
    hops = torch.ones_like(feed[:1, None])
    for layer in range(1, config.surface.layers):
        nearest = hop_gap + back[layer] - forth[layer - 1]
        sizes = _coefficient_bounds(config, nearest, hop_gap + forth[layer] - back[layer - 1])
        hops = hops * _spectrum(one * atoms * float(np.square(sizes).sum()), sizes.sum(), count)
    spectra = Spectra(feed, hops, _spectrum(rows.square().sum(1), math.inf, count))
    return _bound(spectra, rows * hops[:, 0, :1] * feed[:, :1], channels.direct, weights)
