"""SINR balancing for max-min and min-power: the powers that put every user exactly on its level.

The objective gives each user's SINR and the total power as functions of one number s, the *level*.
For max-min, s is the log SINR of the user with the largest weight, and the whole budget is sent.
Newton's method solves these K + 1 equations for the logs of the K users' powers q, and for s:

    log SINR_k(q) = log_sinrs_k(s),   log Σ_k q_k = log_power(s)

So the channel alone sets the precoder, and the ``parameters`` that a search passes are ignored.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, tiny
from torchfsim.links.power_control import PowerControl
from torchfsim.objectives.base import Levelled, SinrLevels
from torchfsim.records import cast

# Newton's steps inside a search, where each one counts towards the time, and for the final precoder
_SEARCH_STEPS = 6
_FINAL_STEPS = 60
_LONGEST = 8.0  # the most that one step changes a log power, since far away Newton overshoots


def _jacobian(levels: SinrLevels, log_powers: Tensor, in_powers: Tensor, counted: Tensor) -> Tensor:
    """Return the Jacobian of the equations in the log powers and s, [..., K + 1, K + 1].

    ``in_powers`` [..., K, K] is its block ∂ log SINR_k / ∂ log q_j. ``counted`` masks the users
    whose rates matter.
    """
    in_level = -(levels.sinr_slopes * counted)[..., None]
    of_sinrs = torch.cat([in_powers, in_level], -1)
    of_total = torch.cat([log_powers.softmax(-1), -levels.power_slope], -1)
    return torch.cat([of_sinrs, of_total[..., None, :]], -2)


@dataclass(frozen=True, eq=False)
class Levelling(PowerControl):
    """``PowerControl`` whose powers follow from the channel alone."""

    objective: Levelled

    def _levelled(self, channel: Tensor, steps: int) -> tuple[Tensor, ...]:
        """Return the balanced powers q [..., K], the level s [..., 1], and ds / d log SINR_k."""
        objective = self.objective.to(dtype=torch.float64)
        users = objective.weights.shape[-1]
        counted = objective.counted
        log_powers = torch.zeros_like(channel.real[..., :users, 0])
        log_powers = log_powers.masked_fill(~counted, -torch.inf)
        s = torch.zeros_like(log_powers[..., :1])
        eye = identity(users, log_powers)
        for _ in range(steps):
            levels = objective.levels(s)
            # This meets the equation of the total power, so only those of the SINRs are left.
            log_powers = log_powers.log_softmax(-1) + levels.log_power
            # shares[k, j] is the part of user k's noise plus interference that stream j causes.
            sinr, shares = self._sinr(channel, log_powers.exp())
            in_powers = eye - shares * counted[..., None]
            # Column k is the change of the log powers and s for a shortfall of 1 in log SINR_k.
            response = inverse(_jacobian(levels, log_powers, in_powers, counted))[..., :users]
            missing = (levels.log_sinrs - tiny(sinr).log()) * counted

            step = (response @ missing[..., None])[..., 0].nan_to_num(0, 0, 0)
            longest = step[..., :users].abs().amax(-1, keepdim=True)
            step = step * (_LONGEST / tiny(longest)).clamp_max(1)
            log_powers = log_powers + step[..., :users]
            s = s + step[..., users:]
        log_powers = log_powers.log_softmax(-1) + objective.levels(s).log_power
        return log_powers.exp(), s, -response[..., users, :]

    def _powers(self, channel: Tensor, parameters: Tensor) -> Tensor:
        return self._levelled(channel, _FINAL_STEPS)[0]

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return the score at the balanced level. Its gradient is by implicit differentiation."""
        channel = cast(channel, torch.float64)
        objective = self.objective.to(dtype=torch.float64)
        powers, s, level_slopes = self._levelled(channel.detach(), _SEARCH_STEPS)
        sinr, _ = self._sinr(channel, powers)
        log_sinrs = tiny(sinr).log()

        # Newton's method may not have converged, so s is lowered by the worst user's shortfall.
        surplus = (log_sinrs.detach() - objective.levels(s).log_sinrs) * objective.counted
        reached = s + surplus.amin(-1, keepdim=True).clamp_max(0)
        score, _ = objective.score_at(reached)

        # This is zero, but has the gradient of s in the channel.
        level_change = (level_slopes * (log_sinrs - log_sinrs.detach())).sum(-1, keepdim=True)
        _, score_slope = objective.score_at(s)
        return (score + score_slope * level_change.nan_to_num(0))[..., 0]
