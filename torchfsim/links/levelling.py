"""Powers that put every user exactly on its level, by Newton's method. It has no free parameter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import identity, inverse, tiny
from torchfsim.links.power_control import PowerControl
from torchfsim.objectives.base import Levelled
from torchfsim.records import cast

_SEARCH_STEPS, _FINAL_STEPS = 6, 60  # of Newton's method on the levels
_LONGEST = 8.0  # nepers in one such step


@dataclass(frozen=True, eq=False)
class Levelling(PowerControl):
    objective: Levelled

    def _levelled(self, channel: Tensor, steps: int) -> tuple[Tensor, ...]:
        """Return the powers that put every user on its level, that level s, and ds / d log SINR."""
        objective = self.objective.to(dtype=torch.float64)
        users, counted = objective.weights.shape[-1], objective.counted
        logs = torch.zeros_like(channel.real[..., :users, 0]).masked_fill(~counted, -torch.inf)
        s, eye = torch.zeros_like(logs[..., :1]), identity(users, logs)
        for _ in range(steps):
            wanted, slope, total, total_slope = objective.levels(s)
            logs = logs.log_softmax(-1) + total
            sinr, shares = self._sinr(channel, logs.exp())
            upper = torch.cat(
                [eye - shares * counted[..., None], -(slope * counted)[..., None]], -1
            )
            lower = torch.cat([logs.softmax(-1), -total_slope], -1)[..., None, :]
            answer = inverse(torch.cat([upper, lower], -2))[..., :users]
            missing = (wanted - tiny(sinr).log()) * counted
            step = (answer @ missing[..., None])[..., 0].nan_to_num(0, 0, 0)
            step = step * (
                _LONGEST / tiny(step[..., :users].abs().amax(-1, keepdim=True))
            ).clamp_max(1)
            logs, s = logs + step[..., :users], s + step[..., users:]
        return (logs.log_softmax(-1) + objective.levels(s)[2]).exp(), s, -answer[..., users, :]

    def _powers(self, channel: Tensor, parameters: Tensor) -> Tensor:
        return self._levelled(channel, _FINAL_STEPS)[0]

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        channel, objective = cast(channel, torch.float64), self.objective.to(dtype=torch.float64)
        powers, s, effect = self._levelled(channel.detach(), _SEARCH_STEPS)
        logs, slope = tiny(self._sinr(channel, powers)[0]).log(), objective.score_at(s)[1]
        # A level that Newton's method has not reached must not count as reached.
        short = (
            ((logs.detach() - objective.levels(s)[0]) * objective.counted)
            .amin(-1, keepdim=True)
            .clamp_max(0)
        )
        change = (effect * (logs - logs.detach())).sum(-1, keepdim=True).nan_to_num(0)
        return (objective.score_at(s + short)[0] + slope * change)[..., 0]
