"""Estimating the channels from ``Pilots``, by LMMSE under variances that are learnt from them.

The unknowns are the ``gains`` of plane waves from all over the front half of the sphere, which
predict the channel wherever the atoms move. If the true channels have a ``user_channel`` (a matrix
from the last layer) or a ``direct`` link, the entries of those are unknowns too.

Each user observes y = A x + noise, with a row for each antenna and *pattern* of random phases.
There are B drops, K users with R antennas, F subcarriers, S observations and P unknowns.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfsim.algebra import TURN, phasor, power, tiny
from torchfsim.config import Config
from torchfsim.errors import warn
from torchfsim.machine import total_memory
from torchfsim.model.knowledge import detection
from torchfsim.model.knowledge.lmmse import Lmmse, lmmse_for
from torchfsim.model.knowledge.measurements import Measurements, measurements_of
from torchfsim.model.knowledge.pilots import Pilots, noise_variance
from torchfsim.model.scenario import geometry
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast, take

_ROUNDS = 6  # of learning the variances; more would fit a few directions to diffuse waves too
_WAVES_PER_AREA = 32  # for each λ² of the aperture's square
_FEWEST_WAVES = 256
_MOST_WAVES = 2048
_SECONDS_PER_PRODUCT = 2e-9  # of two observations and a wave, over all rounds
_LEAST_SIGNAL = 0.05  # the share of the observed power that the first variances explain at least
# Where the pilots show no channel, its estimate is scaled to this SNR. It is then as good as 0,
# but a solver still finds a design and a precoder for it, where for 0 it would send nothing.
_NEGLIGIBLE_SNR = 1e-12
# The largest array in one step. On a CPU the work should stay in the caches, but a GPU waits for
# each launch, and so gets as many drops at once as its memory safely allows.
_CPU_BYTES = 2**22
_GPU_SHARE = 1 / 32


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
    count = round(_WAVES_PER_AREA * side**2)
    return min(max(count, _FEWEST_WAVES), _MOST_WAVES)


def seconds_per_drop(config: Config) -> float:
    """Return a rough estimate of the time that estimating a drop takes on one core."""
    system = config.system
    observations = min(config.channel.pilot_patterns * system.antennas, config.surface.atoms)
    products = system.users * system.subcarriers * observations**2 * wave_count(config)
    return _SECONDS_PER_PRODUCT * products


def hemisphere(count: int, like: Tensor) -> Tensor:
    """Return unit vectors [count, 3] that spread evenly over y > 0, on a Fibonacci spiral."""
    number = torch.arange(count, dtype=like.dtype, device=like.device)
    ahead = (number + 0.5) / count
    golden_ratio = (math.sqrt(5) - 1) / 2
    ring = (1 - ahead.square()).sqrt() * phasor(TURN * number * golden_ratio)
    return torch.stack([ring.real, ahead, ring.imag], -1)


def _estimate(config: Config, pilots: Pilots, by_direction: bool) -> Channels:
    # "direct" is listed last, so it is beyond the first place only if there is a surface too.
    if config.channel.pilot_patterns == 1 and "direct" in pilots.unknown[1:]:
        warn(
            "one pilot pattern cannot tell the direct link from the link through the surface, so "
            "all is taken as direct; raise channel.pilot_patterns"
        )
    directions = hemisphere(wave_count(config), pilots.variance)
    measured = measurements_of(config, pilots, directions)
    means = []
    for lmmse, part in _in_steps(measured):
        mean = _posterior_mean(lmmse, part, by_direction)
        means.append(mean * _trust(config, part)[:, :, None, None])

    # From [B, K, F, R, P] to [B, F, K·R, P], and without the axis F if there is one subcarrier
    unknowns = torch.cat(means).transpose(1, 2).flatten(2, 3).squeeze(1)
    arrays = _by_name(unknowns, measured.sizes)
    if "gains" in arrays:
        arrays["gains"] = arrays["gains"].conj_physical()  # H has the conjugates of the gains.
        arrays["directions"] = broadcast(directions[None], len(unknowns))
    return Channels(**arrays)  # type: ignore[arg-type]


def _by_name(values: Tensor, sizes: dict[str, int]) -> dict[str, Tensor]:
    """Split the last axis of ``values`` into the arrays of ``Channels``."""
    parts = values.split(list(sizes.values()), -1)
    return dict(zip(sizes, parts, strict=True))


def _in_steps(measured: Measurements) -> Iterator[tuple[Lmmse, Measurements]]:
    """Yield the drops in as few parts as suit the device, each with the LMMSE for its matrix."""
    lmmse = lmmse_for(measured.matrix)
    drops, users = measured.noise.shape
    device = measured.noise.device
    budget = _GPU_SHARE * total_memory(device) if device.type == "cuda" else _CPU_BYTES
    step = max(int(budget) // (users * lmmse.bytes_per_user()), 1)
    shared = len(measured.matrix) == 1
    for first in range(0, drops, step):
        part = take(measured, slice(first, first + step))
        yield lmmse if shared else Lmmse(part.matrix), part


def _posterior_mean(lmmse: Lmmse, measured: Measurements, by_direction: bool) -> Tensor:
    """Return the unknowns [B, K, F, R, P]. A user's antennas and subcarriers share variances.

    With y's covariance C and A's columns a_p, each round multiplies the variance of unknown p by
    √(|a_pᴴ C⁻¹ y|² / a_pᴴ C⁻¹ a_p). The result is the LMMSE estimate under the last variances.
    """
    prior = _first_variances(measured)
    for _ in range(_ROUNDS):
        root = lmmse.cholesky(prior, measured.noise)
        matched = lmmse.matched(root, measured.observed)
        seen = _by_name(power(matched).mean((2, 3)), measured.sizes)
        expected = _by_name(lmmse.expected_power(root), measured.sizes)
        # At the likeliest variances, each column matches the data as much as expected.
        factors = []
        for name, size in measured.sizes.items():
            if by_direction and name == "gains":
                factors.append(seen[name] / tiny(expected[name]))
            else:  # All entries of this array have one variance.
                factor = seen[name].mean(2) / tiny(expected[name].mean(2))
                factors.append(factor[..., None].expand(-1, -1, size))
        prior = prior * torch.cat(factors, 2).sqrt()
    root = lmmse.cholesky(prior, measured.noise)
    return prior[:, :, None, None] * lmmse.matched(root, measured.observed)


def _first_variances(measured: Measurements) -> Tensor:
    """Return variances [B, K, P] that explain what was observed above the noise.

    The direct link explains its own rows. The surface's arrays share the other rows equally.
    """
    matrix, observed = measured.without_direct_link()
    surface_sizes = {name: size for name, size in measured.sizes.items() if name != "direct"}
    variances = []
    if surface_sizes:
        share = _signal_power(observed, measured.noise) / len(surface_sizes)
        for columns in _by_name(matrix, surface_sizes).values():
            variances.append(_explaining(share, columns))
    rows = measured.direct_rows
    if rows:
        signal = _signal_power(measured.observed[:, :, :, :rows], measured.noise)
        variances.append(_explaining(signal, measured.matrix[..., -rows:]))
    return torch.cat(variances, 2)


def _signal_power(observed: Tensor, noise: Tensor) -> Tensor:
    """Return the power [B, K] above the noise, summed over the rows of y [B, K, F, S, R]."""
    total = power(observed).sum(3).mean((2, 3))
    above_noise = total - noise * observed.shape[3]
    return above_noise.maximum(_LEAST_SIGNAL * total)


def _explaining(signal: Tensor, columns: Tensor) -> Tensor:
    """Return equal variances [B, K, P] under which ``columns`` [·, F, S, P] give ``signal``."""
    gain = power(columns).sum((2, 3)).mean(1, keepdim=True)
    variance = signal / tiny(gain)
    return variance[..., None].expand(-1, -1, columns.shape[-1])


def _trust(config: Config, measured: Measurements) -> Tensor:
    """Return the factor [B, K, P] for each estimate: 1 if its pilots are well above the noise."""
    # The test is against no channel. The hardware's errors then vanish, so only this noise counts.
    noise = noise_variance(config)
    matrix, observed = measured.without_direct_link()
    of_surface = torch.zeros_like(measured.noise)
    if matrix.numel():
        of_surface = detection.surface_evidence(matrix, observed, noise)
    factor = detection.trust(of_surface)
    factors = [factor[..., None].expand(-1, -1, matrix.shape[-1])]
    rows = measured.direct_rows
    if rows:
        of_direct = detection.power_evidence(measured.observed[:, :, :, :rows], noise)
        # Where the surface shows, the direct link is needed to explain the same rows.
        factor = detection.trust(of_direct + of_surface)
        factors.append(factor[..., None].expand(-1, -1, rows))

    # An estimate that fits the noise alone would show about this SNR at the transmit power.
    snr_of_noise = noise * config.system.power_w / config.system.noise_w
    least = math.sqrt(_NEGLIGIBLE_SNR / max(snr_of_noise, 1))
    return torch.cat(factors, 2).clamp_min(least)
