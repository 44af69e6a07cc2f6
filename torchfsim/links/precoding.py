"""Precoders [B, M, K] for channels [B, K, M], at unit power and unit noise."""

import torch
from torch import Tensor

from torchfsim.algebra import normalised, power, root, tiny
from torchfsim.model.rates import weighted_rate
from torchfsim.model.receivers import signal_and_interference
from torchfsim.records import pick


def plus_identity(matrix: Tensor, amount: Tensor | float = 1.0) -> Tensor:
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return matrix + amount * eye if isinstance(amount, Tensor) else matrix.add(eye, alpha=amount)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right without a device sync. A singular drop comes out non-finite."""
    return torch.linalg.solve_ex(matrix, right).result


def full_power(precoder: Tensor) -> Tensor:
    return normalised(precoder, (-2, -1))


def equal_power(directions: Tensor) -> Tensor:
    return full_power(normalised(directions, -2))


def diagonal(channel: Tensor) -> Tensor:
    """Stream k on antenna k, with equal powers."""
    users, antennas = channel.shape[-2:]
    eye = torch.eye(antennas, users, dtype=channel.dtype, device=channel.device)
    return (eye / users**0.5).expand(*channel.shape[:-2], -1, -1)


def audible(channel: Tensor) -> Tensor:
    """The users [..., K] that have a channel at all."""
    return (channel != 0).any(-1)


def maximum_ratio(channel: Tensor) -> Tensor:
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
    return plus_identity(gram, tiny(1e-15 * trace)[..., None, None])


def from_uplink(channel: Tensor, shares: Tensor) -> Tensor:
    """The precoder that gives each user the SINR of the dual uplink with powers ``shares``."""
    receivers = solve(plus_identity(channel.mH @ (shares[..., None] * channel)), channel.mH)
    receivers = normalised(receivers, -2)
    powers = dual_powers(power(channel @ receivers), shares)
    return full_power(receivers * root(powers)[..., None, :])


def uplink_powers(channel: Tensor, precoder: Tensor) -> Tensor:
    """The powers [B, K] that give the dual uplink the SINRs of ``precoder``, on the same beams."""
    return dual_powers(power(channel @ normalised(precoder, -2)).mT, power(precoder).sum(-2))


def dual_powers(coupling: Tensor, shares: Tensor) -> Tensor:
    """Equal SINRs both ways: p_k (1 + Σ_j q_j cross_jk) = q_k (1 + Σ_j cross_kj p_j), for p."""
    cross = shares[..., None] * (coupling - torch.diag_embed(coupling.diagonal(dim1=-2, dim2=-1)))
    system = torch.diag_embed(1 + cross.sum(-2)) - cross
    return solve(system, shares[..., None])[..., 0].clamp_min(0)


def wmmse(
    channel: Tensor, precoder: Tensor, weights: Tensor, steps: int, per_antenna: bool = False
) -> Tensor:
    """Return the result of ``wmmse_steps``, or ``precoder`` where they do not improve it."""
    found = wmmse_steps(channel, precoder, weights, steps, per_antenna)
    better = weighted_rate(channel, found, weights) > weighted_rate(channel, precoder, weights)
    return pick(better, found, precoder)


def wmmse_steps(
    channel: Tensor, precoder: Tensor, weights: Tensor, steps: int, per_antenna: bool
) -> Tensor:
    """Take weighted-MMSE steps from ``precoder``.

    The noise is folded into the power term, as in Christensen et al. (2008), which gives the
    power multiplier in closed form.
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
        floor = tiny(load.sum(-1))[..., None, None]
        precoder = full_power(solve(plus_identity(gram, floor), target))
    return precoder


def default(channel: Tensor, per_antenna: bool) -> Tensor:
    """The precoder that solvers start from."""
    if per_antenna:
        return full_power(diagonal(channel) * audible(channel)[..., None, :])
    return regularised(channel)


def allowed(precoder: Tensor, per_antenna: bool) -> Tensor:
    """``precoder`` at full power, and cut down to its diagonal's magnitudes if ``per_antenna``."""
    return full_power(diagonal(precoder.mT) * precoder.abs() if per_antenna else precoder)


def fitted(channel: Tensor, precoder: Tensor, weights: Tensor, per_antenna: bool) -> Tensor:
    """The better of WMMSE from ``precoder`` and from the default one."""
    first, second = (
        wmmse(channel, start, weights, 100, per_antenna)
        for start in (precoder, default(channel, per_antenna))
    )
    better = weighted_rate(channel, first, weights) > weighted_rate(channel, second, weights)
    return pick(better, first, second)
