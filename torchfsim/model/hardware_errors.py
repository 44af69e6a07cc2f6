"""How far the hardware is from what it was commanded to do.

The errors of L layers of N atoms depend only on the seed and on each drop's ``index`` [B]. They
are parts of a complex normal, which have the variance 1/2, hence the factors √2. *Points* are the
atoms' places in wavelengths.
"""

import math

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.randomness import complex_normal


def phase_errors(config: Config, index: Tensor) -> Tensor | None:
    """Return the Gaussian errors [B, L, N] of the drops ``index``, in radians, if there are any."""
    surface = config.surface
    if not surface.phase_error_deg:
        return None
    drawn = complex_normal(config.run.seed, "phase errors", index, surface.layers, surface.atoms)
    return math.sqrt(2) * math.radians(surface.phase_error_deg) * drawn.real


def position_errors(config: Config, index: Tensor) -> Tensor | None:
    """Return the Gaussian errors [B, L, N, 3] along x and z, in metres, if there are any."""
    surface = config.surface
    if not surface.position_error_m:
        return None
    drawn = complex_normal(config.run.seed, "position errors", index, surface.layers, surface.atoms)
    in_plane = torch.stack([drawn.real, torch.zeros_like(drawn.real), drawn.imag], -1)
    return math.sqrt(2) * surface.position_error_m * in_plane


def as_built(
    config: Config, index: Tensor, points: Tensor, phases: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the points and the phases that the hardware sets, for those that were commanded."""
    displacements = position_errors(config, index)
    if displacements is not None:
        points = points + displacements / config.system.wavelength_m
    phase_offsets = phase_errors(config, index)
    if phase_offsets is not None:
        phases = phases + phase_offsets
    return points, phases
