"""Precoders [B, M, K] for channels [B, K, M], at unit power and unit noise.

There are B drops (draws of the channels), M antennas and K users, whose rates have the ``weights``
w [B, K]. With ``per_antenna``, stream k is sent from antenna k alone, so the precoder is diagonal.
"""

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power, root, tiny
from torchfsim.model.rates import weighted_rate
from torchfsim.model.receivers import signal_and_interference
from torchfsim.records import pick

_GRAM_FLOOR = 1e-15  # of its trace, added so that a Gram matrix of dependent users has an inverse
_FITTING_STEPS = 100  # of WMMSE, which converges slowly at a high SNR


def plus_identity(matrix: Tensor, amount: Tensor | float = 1.0) -> Tensor:
    """Return matrix + amount·I."""
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    if isinstance(amount, Tensor):
        return matrix + amount * eye
    return matrix.add(eye, alpha=amount)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right without a device sync. A singular drop comes out non-finite."""
    return torch.linalg.solve_ex(matrix, right).result


def full_power(precoder: Tensor) -> Tensor:
    """Return ``precoder`` scaled to a total power of 1."""
    return normalised(precoder, (-2, -1))


def equal_power(directions: Tensor) -> Tensor:
    """Return beams along ``directions`` that share a total power of 1 equally."""
    return full_power(normalised(directions, -2))


def diagonal(channel: Tensor) -> Tensor:
    """Stream k on antenna k, with equal powers."""
    users, antennas = channel.shape[-2:]
    eye = torch.eye(antennas, users, dtype=channel.dtype, device=channel.device)
    return (eye / users**0.5).expand(*channel.shape[:-2], -1, -1)


def audible(channel: Tensor) -> Tensor:
    """The mask [..., K] of the users whose channel is not zero."""
    return (channel != 0).any(-1)


def maximum_ratio(channel: Tensor) -> Tensor:
    """Maximum-ratio transmission, Hᴴ, with equal powers."""
    return equal_power(channel.mH)


def regularised(channel: Tensor) -> Tensor:
    """The MMSE precoder Hᴴ(HHᴴ + K·I)⁻¹, with equal powers."""
    users = audible(channel).sum(-1).clamp_min(1)[..., None, None]
    return equal_power(solve(plus_identity(channel @ channel.mH, users), channel).mH)


def zero_forcing(channel: Tensor) -> Tensor:
    """The pseudo-inverse of H, with equal powers. With K > M it cannot null everyone."""
    if channel.shape[-2] > channel.shape[-1]:
        return equal_power(solve(_floored(channel.mH @ channel), channel.mH))
    return equal_power(solve(_floored(channel @ channel.mH), channel).mH)


def _floored(gram: Tensor) -> Tensor:
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return plus_identity(gram, tiny(_GRAM_FLOOR * trace)[..., None, None])


def from_uplink(channel: Tensor, shares: Tensor) -> Tensor:
    """The precoder that gives each user the SINR of the dual uplink with powers Q = ``shares``.

    Its beams are the uplink's MMSE receivers, the columns of (I + Hᴴ Q H)⁻¹ Hᴴ.
    """
    covariance = plus_identity(channel.mH @ (shares[..., None] * channel))
    receivers = normalised(solve(covariance, channel.mH), -2)
    powers = dual_powers(power(channel @ receivers), shares)
    return full_power(receivers * root(powers)[..., None, :])


def uplink_powers(channel: Tensor, precoder: Tensor) -> Tensor:
    """The powers [B, K] that give the dual uplink the SINRs of ``precoder``, on the same beams."""
    coupling = power(channel @ normalised(precoder, -2))
    return dual_powers(coupling.mT, power(precoder).sum(-2))


def dual_powers(coupling: Tensor, shares: Tensor) -> Tensor:
    """Return the downlink powers p [..., K] that give the same SINRs as the uplink powers q.

    With q = ``shares``, and c_kj the power gain ``coupling`` from beam j to user k, p solves

        p_k (1 + Σ_{j≠k} q_j c_jk) = q_k (1 + Σ_{j≠k} c_kj p_j)

    With ``coupling`` transposed, this converts downlink powers to uplink powers instead.
    """
    signal = torch.diag_embed(coupling.diagonal(dim1=-2, dim2=-1))
    cross = shares[..., None] * (coupling - signal)
    system = torch.diag_embed(1 + cross.sum(-2)) - cross
    return solve(system, shares[..., None])[..., 0].clamp_min(0)


def wmmse(
    channel: Tensor, precoder: Tensor, weights: Tensor, steps: int, per_antenna: bool = False
) -> Tensor:
    """Return the result of ``wmmse_steps``, or ``precoder`` where its sum rate is no lower."""
    stepped = wmmse_steps(channel, precoder, weights, steps, per_antenna)
    better = weighted_rate(channel, stepped, weights) > weighted_rate(channel, precoder, weights)
    return pick(better, stepped, precoder)


def wmmse_steps(
    channel: Tensor, precoder: Tensor, weights: Tensor, steps: int, per_antenna: bool
) -> Tensor:
    """Take weighted-MMSE steps from ``precoder``.

    With user k's MMSE receiver u_k, its priority ω_k = w_k (1 + SINR_k) and d_k = ω_k |u_k|²,

        precoder ∝ (Hᴴ diag(d) H + Σ_k d_k · I)⁻¹ Hᴴ diag(ω u)

    The noise is folded into the power term, as in Christensen et al. (2008), which gives the
    power multiplier Σ d in closed form. With ``per_antenna``, only the diagonals are kept.
    """
    for _ in range(steps):
        received = channel @ precoder
        signal, interference = signal_and_interference(received)
        receiver = received.diagonal(dim1=-2, dim2=-1) / (signal + interference + 1)
        priority = weights * (1 + signal / (interference + 1))
        load = priority * power(receiver)
        gram = channel.mH @ (load[..., None] * channel)
        target = channel.mH * (priority * receiver)[..., None, :]
        if per_antenna:
            gram = torch.diag_embed(gram.diagonal(dim1=-2, dim2=-1))
            target = target * (diagonal(channel).real > 0)
        multiplier = tiny(load.sum(-1))[..., None, None]
        precoder = full_power(solve(plus_identity(gram, multiplier), target))
    return precoder


def default(channel: Tensor, per_antenna: bool) -> Tensor:
    """The precoder that solvers start from."""
    if per_antenna:
        return full_power(diagonal(channel) * audible(channel)[..., None, :])
    return regularised(channel)


def allowed(precoder: Tensor, per_antenna: bool) -> Tensor:
    """``precoder`` at full power, and cut down to its diagonal's magnitudes if ``per_antenna``."""
    if per_antenna:
        precoder = diagonal(precoder.mT) * precoder.abs()
    return full_power(precoder)


def fitted(channel: Tensor, precoder: Tensor, weights: Tensor, per_antenna: bool) -> Tensor:
    """The better of WMMSE from ``precoder`` and from the default one."""
    first = wmmse(channel, precoder, weights, _FITTING_STEPS, per_antenna)
    second = wmmse(channel, default(channel, per_antenna), weights, _FITTING_STEPS, per_antenna)
    better = weighted_rate(channel, first, weights) > weighted_rate(channel, second, weights)
    return pick(better, first, second)
