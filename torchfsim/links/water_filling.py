"""The digital precoder with the best weighted sum rate, by water-filling in the dual uplink.

User k's uplink SINR is q_k g_k, where the gain g_k of its MMSE receiver depends only on the other
users' powers. More power for k also costs the others t_k nats per unit, its *price*. With the
users' weights w and the multiplier λ of the power budget, the best powers q satisfy

    q_k = max(0, w_k / (λ + t_k) − 1 / g_k),   Σ q_k = 1

which is iterated here (Yu, 2007). All steps are plain operators, so autograd differentiates them.
There are B drops, K users and M antennas.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import inverse, power, tiny
from torchfsim.links import precoding, selection
from torchfsim.records import Batch, pick

_ITERATIONS = 8  # further ones would add less than 0.1 % to the rate
# A step that loses at most this share of the rate is still taken, so that its gradient counts.
_ROUNDING = 1e-12
_LEAST_MULTIPLIER = 1e-3  # as a share of what λ would be if no user disturbed another
_SILENT = 1e-30  # a user this far below the strongest has no channel, and 1 / g would overflow


@dataclass(frozen=True, eq=False)
class _Uplink(Batch):
    """The dual uplink of B channels at some ``powers``."""

    powers: Tensor  # q, [B, K]
    gains: Tensor  # g, [B, K]
    prices: Tensor  # t, [B, K]
    rate: Tensor  # [B], in nats

    @staticmethod
    def at(gram: Tensor, weights: Tensor, powers: Tensor) -> "_Uplink":
        """``gram`` is G = H Hᴴ, [B, K, K]."""
        errors = inverse(precoding.plus_identity(gram * powers[:, None]))  # (I + G Q)⁻¹
        coupling = errors @ gram  # H (I + Hᴴ Q H)⁻¹ Hᴴ
        mean_square_errors = tiny(errors.diagonal(dim1=1, dim2=2).real)
        gains = coupling.diagonal(dim1=1, dim2=2).real / mean_square_errors
        cross = power(coupling - coupling.diagonal(dim1=1, dim2=2).diag_embed())
        prices = (cross * (weights * powers / mean_square_errors)[..., None]).sum(1)
        rate = (weights * (powers * gains).log1p()).sum(1)
        return _Uplink(powers, gains, prices, rate)

    def next_powers(self, weights: Tensor) -> Tensor:
        """Return the water-filling powers, with each weight lowered by the user's price."""
        # The nats that a unit of power gains for the user itself
        benefits = weights * self.gains / (1 + self.powers * self.gains)
        multiplier = (self.powers * (benefits - self.prices)).sum(1, keepdim=True)  # λ
        # Where interference is all that matters, λ is a small difference of large numbers.
        without_prices = (self.powers * benefits).sum(1, keepdim=True)
        multiplier = tiny(multiplier.maximum(_LEAST_MULTIPLIER * without_prices))
        return water_filling(self.gains, weights * multiplier / (multiplier + self.prices))


def water_filling(gains: Tensor, weights: Tensor) -> Tensor:
    """Return the powers [B, K] with a sum of 1 that maximise Σ w_k log(1 + q_k g_k)."""
    strongest = (weights * gains).amax(1, keepdim=True)
    audible = weights * gains > _SILENT * strongest
    floors = 1 / gains.where(audible, 1)
    order = (weights * gains).argsort(1, descending=True)
    # The water level if the strongest n users are served, for each n. The lowest is the true one.
    total_floors = floors.gather(1, order).cumsum(1)
    total_weights = weights.gather(1, order).cumsum(1)
    levels = (1 + total_floors) / tiny(total_weights)
    level = levels.masked_fill(~audible.gather(1, order), torch.inf).amin(1, keepdim=True)
    powers = (weights * level.nan_to_num(0, 0) - floors).clamp_min(0) * audible
    return powers / tiny(powers.sum(1, keepdim=True))


def best_precoder(channel: Tensor, weights: Tensor) -> Tensor:
    """Return the precoder [B, M, K] for H [B, K, M] at unit power and noise.

    The sum rate has a local optimum for each set of served users. So one search begins with all
    users, and one with the set that is best under zero forcing.
    """
    with torch.no_grad():
        turns, _ = selection.greedy_order(channel, weights, min(channel.shape[1:]))
        ranking = 1 / (1 + turns)  # highest for the user that the greedy order takes first
        of_the_best_set = selection.best_subset(channel, weights, ranking).square()
        of_all = (power(channel).sum(2) * weights > 0).to(weights.dtype)
        starts = torch.cat([of_the_best_set, of_all])  # [2·B, K]: both searches run as one batch
        starts = starts / tiny(starts.sum(1, keepdim=True))
    gram = (channel @ channel.mH).repeat(2, 1, 1)
    ascended = _ascended(gram, weights.repeat(2, 1), starts)
    first_rate, second_rate = ascended.rate.nan_to_num(-1).chunk(2)
    powers = pick(first_rate >= second_rate, *ascended.powers.chunk(2))
    return precoding.from_uplink(channel, powers)


def _ascended(gram: Tensor, weights: Tensor, powers: Tensor) -> _Uplink:
    """Iterate from ``powers``. A step that loses is taken back, and later ones are halved."""
    present = _Uplink.at(gram, weights, powers)
    length = torch.ones_like(present.rate)
    for _ in range(_ITERATIONS):
        powers = present.powers.lerp(present.next_powers(weights), length[:, None])
        trial = _Uplink.at(gram, weights, powers)
        accepted = trial.rate >= present.rate * (1 - _ROUNDING)
        present = _Uplink(
            powers=pick(accepted, trial.powers, present.powers),
            gains=pick(accepted, trial.gains, present.gains),
            prices=pick(accepted, trial.prices, present.prices),
            rate=pick(accepted, trial.rate, present.rate),
        )
        length = length.where(accepted, length / 2)
    return present
