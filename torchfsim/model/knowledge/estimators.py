"""Estimating the channels from ``Pilots``, by LMMSE under variances that are learnt from them.

The unknowns are the gains of plane waves from all over the front half of the sphere, so that atoms
can move under the estimate, and the entries of any matrix that the channels have.
"""

import math

import torch
from torch import Tensor

from torchfsim.algebra import TURN, identity, phasor, power, tiny
from torchfsim.config import Config
from torchfsim.model.elements import impedance
from torchfsim.model.knowledge.pilots import Pilots
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast, take

_ROUNDS = 6  # of learning the variances; more fit a few directions to the diffuse waves too
_WAVES = 256, 32, 2048  # the fewest, those for each λ² of the aperture's square, and the most
_ENTRIES = 2**21  # of the largest array, which limits the drops that are estimated at once


def lmmse(matrix: Tensor, prior: Tensor, noise: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Return the estimate of x from y = A x + noise, as its two factors: x̂ = prior · Aᴴ C⁻¹ y.

    Args:
        matrix: A, [..., S, P].
        prior: The variances [..., P] of the independent entries of x.
        noise: The variance [...] of each entry of the noise. C = A diag(prior) Aᴴ + noise·I.
        observed: y, [..., S, R], for R vectors x of the same law.

    Returns:
        Aᴴ C⁻¹ y as [..., P, R], and the diagonal [..., P] of Aᴴ C⁻¹ A.
    """
    covariance = (matrix * prior[..., None, :]) @ matrix.mH
    floor = 1e-13 * covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    eye = identity(matrix.shape[-2], covariance)
    root = torch.linalg.cholesky_ex(covariance + (noise + floor)[..., None, None] * eye).L
    whitened, whitened_y = (
        torch.linalg.solve_triangular(root, x, upper=False) for x in (matrix, observed)
    )
    return whitened.mH @ whitened_y, power(whitened).sum(-2)


def hemisphere(count: int, like: Tensor) -> Tensor:
    """Return unit vectors [count, 3] that spread evenly over y > 0, on a Fibonacci spiral."""
    number = torch.arange(count, dtype=like.dtype, device=like.device)
    ahead = (number + 0.5) / count
    ring = (1 - ahead.square()).sqrt() * phasor(TURN * number * (math.sqrt(5) - 1) / 2)
    return torch.stack([ring.real, ahead, ring.imag], -1)


def sparse(config: Config, pilots: Pilots) -> Channels:
    """Learn each user's power in each direction, as in sparse Bayesian learning."""
    return _estimate(config, pilots, by_direction=True)


def isotropic(config: Config, pilots: Pilots) -> Channels:
    """Learn only each user's total power, and take all directions as equally likely."""
    return _estimate(config, pilots, by_direction=False)


def wave_count(config: Config) -> int:
    """Return how many plane waves resolve the aperture on which the atoms start."""
    surface = config.surface
    gathers = surface.mobility != "fixed" and config.solver.start == "gathered"
    along_x, along_z = geometry.pitch(config, "compact" if gathers else surface.layout)
    side = max(along_x * surface.columns, along_z * surface.rows)
    return min(max(round(_WAVES[1] * side**2), _WAVES[0]), _WAVES[2])


def _estimate(config: Config, pilots: Pilots, by_direction: bool) -> Channels:
    system, surface, count = config.system, config.surface, wave_count(config)
    drops, _, band, _, antennas = pilots.observed.shape
    directions = hemisphere(count, pilots.variance)
    sizes = {"gains": count, "user_channel": surface.atoms, "direct": antennas}
    sizes = {name: sizes[name] for name in pilots.unknown}

    each = system.users * band * sum(sizes.values()) * (surface.atoms + antennas)
    step = max(_ENTRIES // each, 1)
    parts = (take(pilots, slice(first, first + step)) for first in range(0, drops, step))
    found = torch.cat(
        [_posterior_mean(config, part, directions, sizes, by_direction) for part in parts]
    )
    arrays = dict(zip(sizes, found.squeeze(1).split(list(sizes.values()), -1), strict=True))
    if "gains" in arrays:
        arrays |= {
            "gains": arrays["gains"].conj_physical(),
            "directions": broadcast(directions[None], drops),
        }
    return Channels(**arrays)


def _posterior_mean(
    config: Config, pilots: Pilots, directions: Tensor, sizes: dict[str, int], by_direction: bool
) -> Tensor:
    """Return the unknowns [B, F, K·R, ·]. A user's antennas and subcarriers share variances."""
    users, (_, patterns, _, _, antennas) = config.system.users, pilots.observed.shape
    # Each observation is a row: [B, F, T·M, ·]
    through = pilots.transfer.permute(0, 2, 1, 4, 3).flatten(2, 3)
    past = (
        identity(antennas, through)
        .to(through.dtype)
        .repeat(patterns, 1)
        .expand(*through.shape[:-1], -1)
    )
    observed = pilots.observed.permute(0, 2, 1, 4, 3).flatten(2, 3)
    if through.shape[-2] > through.shape[-1] + antennas:  # The rest is noise alone.
        basis = torch.linalg.qr(torch.cat([through, past], -1)).Q.mH
        through, past, observed = basis @ through, basis @ past, basis @ observed
    columns = {"user_channel": through, "direct": past}
    if "gains" in sizes:
        columns["gains"] = through @ _responses(config, pilots, directions)
    parts = [columns[name][:, None] for name in sizes]
    observed = observed.unflatten(-1, (users, -1)).movedim(-2, 1)  # [B, K, F, S, R]
    noise = pilots.variance.unflatten(1, (users, -1)).mean(2, keepdim=True)

    # At first, each kind of unknown explains an equal share of what was observed above the noise.
    total = power(observed).sum(3).mean((2, 3))[..., None]
    total = (total - noise * observed.shape[3]).maximum(0.05 * total) / len(parts)
    shares = [total / tiny(power(part).sum((3, 4)).mean(2, keepdim=True)) for part in parts]
    prior = torch.cat(
        [x.expand(-1, -1, size) for x, size in zip(shares, sizes.values(), strict=True)], -1
    )
    matrix = torch.cat(parts, -1)
    for _ in range(_ROUNDS):
        matched, expected = lmmse(matrix, prior[:, :, None], noise, observed)
        # At the likeliest variances, each column matches the data as much as expected.
        pairs = (
            x.mean(2).split(list(sizes.values()), -1) for x in (power(matched).mean(-1), expected)
        )
        factors = []
        for name, found, wanted in zip(sizes, *pairs, strict=True):
            if not (by_direction and name == "gains"):  # All of its kind have one variance.
                found, wanted = (x.mean(-1, True).expand_as(x) for x in (found, wanted))
            factors.append(found / tiny(wanted))
        prior = prior * torch.cat(factors, -1).sqrt()
    mean = prior[:, :, None, :, None] * lmmse(matrix, prior[:, :, None], noise, observed)[0]
    return mean.permute(0, 2, 1, 4, 3).flatten(2, 3)


def _responses(config: Config, pilots: Pilots, directions: Tensor) -> Tensor:
    """Return each wave's channel from each atom of the last layer, [B, F, N, P]."""
    surface, atoms = config.surface, geometry.to_points(config, pilots.positions)[:, -1]
    ratios = atoms.new_tensor(pilots.frequencies_hz) / (1e9 * config.system.frequency_ghz)
    waves = phasor(-TURN * ratios[:, None, None] * (atoms @ directions.T)[:, None])
    if surface.plain:
        return waves
    return waves * impedance.pattern(
        directions, surface.dipole_length_wavelengths, surface.dipole_efficiency
    )
