"""Whether pilots show a channel at all.

Variances that are learnt from noise alone fit that noise. The estimate is then as strong as the
noise, however weak the channel is, and so can be far worse than answering 0.

The *evidence* is the log-likelihood ratio, in nats, of a channel against noise alone. There are
B drops, K users with R antennas, F subcarriers, S observations and P unknowns. Each user observes
y = A x + noise, where A is the ``matrix`` and x holds the unknowns, such as its paths' gains.
"""

import math

import torch
from torch import Tensor

from torchfsim.algebra import power, tiny
from torchfsim.model.knowledge.lmmse import correlations

# A drop's users together must have this much evidence, in nats, plus some for each user. Noise
# alone gives that in about one drop of a million.
_THRESHOLD = 11.0
_THRESHOLD_PER_USER = 0.7
# A detected drop's estimates are each scaled by 1 − exp(−the user's evidence / this).
_TRUSTED_EVIDENCE = 4.0


def power_evidence(observed: Tensor, noise: float) -> Tensor:
    """Return the evidence [B, K] that ``observed`` [B, K, ...] has more power than ``noise``."""
    samples = observed.shape[2:].numel()
    mean_power = power(observed).flatten(2).mean(2)
    return _log_likelihood_ratio(mean_power / noise, samples)


def surface_evidence(matrix: Tensor, observed: Tensor, noise: float) -> Tensor:
    """Return the evidence [B, K] for a channel through the columns of ``matrix`` [·, F, S, P].

    A diffuse channel shows in the power of all that is ``observed`` [B, K, F, S, R]. A line of
    sight shows much sooner along its own column. The likelihoods of both cases are averaged.
    """
    subcarriers, _, antennas = observed.shape[2:]
    column_powers = tiny(power(matrix).sum(2))[:, None, :, None]
    matched_powers = power(correlations(matrix, observed)) / column_powers
    along = matched_powers.mean((2, 3))  # the power along each column, [B, K, P]
    by_column = _log_likelihood_ratio(along / noise, subcarriers * antennas)
    of_one_column = by_column.logsumexp(2) - math.log(by_column.shape[2])
    return torch.logaddexp(of_one_column, power_evidence(observed, noise)) - math.log(2)


def trust(evidence: Tensor) -> Tensor:
    """Return the factor [B, K] from 0 to 1 for each user's estimate, given its ``evidence``."""
    threshold = _THRESHOLD + _THRESHOLD_PER_USER * evidence.shape[1]
    detected = evidence.sum(1, keepdim=True) > threshold
    factor = 1 - (-evidence / _TRUSTED_EVIDENCE).exp()
    return factor.where(detected, 0)


def _log_likelihood_ratio(ratio: Tensor, samples: int) -> Tensor:
    """Return the evidence for the likeliest signal power against none.

    There are so many complex Gaussian ``samples``, whose mean power is ``ratio`` times the noise.
    """
    ratio = ratio.clamp_min(1)
    return samples * (ratio - 1 - ratio.log())
