"""What is optimised, as a value that any optimiser can take. A *score* is always maximised."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim import registry
from torchfsim.algebra import power, tiny
from torchfsim.config import Config
from torchfsim.errors import InputError, users_code
from torchfsim.model.rates import LN2, signal_and_interference
from torchfsim.records import Batch

_DECIBELS = 10 / math.log(10)  # in a neper of power
_SOFT_MIN = 30  # order of the mean that stands for a minimum where no powers can level the rates
_MET = 1 - 1e-6  # of a target


@dataclass(frozen=True, eq=False)
class Objective(Batch):
    weights: Tensor  # [B, K]
    serves_all: ClassVar[bool] = False  # whether no user may be switched off

    @property
    def counted(self) -> Tensor:
        """The users [B, K] whose rates matter. A weight of 0 pads a drop that has fewer."""
        return (self.weights > 0) | (self.weights == 0).all(-1, keepdim=True)

    def value(self, rates: Tensor) -> Tensor:
        """A smooth score [..., B] of the users' rates [..., B, K], for gradients."""
        raise NotImplementedError

    def marginals(self, rates: Tensor) -> Tensor:
        """The derivative of ``value`` in each rate, [B, K]."""
        with torch.enable_grad():
            rates = rates.detach().requires_grad_()
            return torch.autograd.grad(self.value(rates).sum(), rates)[0].nan_to_num(0, 0, 0)

    def of_levels(self, signal: Tensor, interference: Tensor, spent: Tensor) -> Tensor:
        """The exact score, from the users' levels [..., B, K] and the power spent [..., B, 1]."""
        return self.value((signal / (interference + 1)).log1p() / LN2)

    def score(self, channel: Tensor, precoder: Tensor) -> Tensor:
        """For H [..., B, K, M] and a precoder, at unit noise and a budget of 1."""
        spent = power(precoder).sum((-2, -1))[..., None]
        return self.of_levels(*signal_and_interference(channel @ precoder), spent)

    def shown(self, score: Tensor) -> Tensor:
        """A score as the value that users see, in its own unit."""
        return score

    def reported(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """The value [B] of a design as it is, and whether it is in outage."""
        value = self.shown(self.score(channel, precoder))
        return value, torch.zeros_like(value, dtype=torch.bool)


class SumRate(Objective):
    """Σ_k w_k R_k."""

    def value(self, rates: Tensor) -> Tensor:
        return (rates * self.weights).sum(-1)

    def marginals(self, rates: Tensor) -> Tensor:
        return self.weights


class ProportionalFair(Objective):
    """Σ_k w_k log R_k, as the weighted geometric mean of the rates."""

    serves_all = True

    def value(self, rates: Tensor) -> Tensor:
        return ((tiny(rates).log() * self.weights).sum(-1) / tiny(self.weights.sum(-1))).exp()


class Levelled(Objective):
    """An objective at whose optimum every user is exactly at its own level.

    One number s sets all: the users' log SINRs, the log of the power, and the score.
    """

    serves_all = True

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For s [..., B, 1]: the log SINRs, their slopes in s, the log power and its slope."""
        raise NotImplementedError

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The score [..., B, 1], and its slope in s."""
        raise NotImplementedError


class MaxMin(Levelled):
    """min_k R_k / w_k. A user of weight 0 does not count."""

    def _relative(self, rates: Tensor) -> Tensor:
        return (rates / tiny(self.weights)).masked_fill(self.weights == 0, 1e30)

    def value(self, rates: Tensor) -> Tensor:
        return (-(-_SOFT_MIN * tiny(self._relative(rates)).log()).logsumexp(-1) / _SOFT_MIN).exp()

    def of_levels(self, signal: Tensor, interference: Tensor, spent: Tensor) -> Tensor:
        least = self._relative((signal / (interference + 1)).log1p() / LN2).amin(-1)
        return least * (self.weights.amax(-1) > 0)

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """s is the log SINR of the user with the largest weight."""
        share = (self.weights / tiny(self.weights.amax(-1, keepdim=True))).clamp_min(1e-9)
        nats = share * s.logaddexp(torch.zeros_like(s))
        gap = -(-nats).expm1()
        return nats + gap.log(), share * s.sigmoid() / gap, torch.zeros_like(s), torch.zeros_like(s)

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        scale = LN2 * tiny(self.weights.amax(-1, keepdim=True))
        return s.logaddexp(torch.zeros_like(s)) / scale, s.sigmoid() / scale


@dataclass(frozen=True, eq=False)
class MinPower(Levelled):
    """The least power that gives each user the ``target``.

    The score is that power's distance below the budget in dB. In outage it goes on below 0, as the
    weakest user's distance from the target at full power, so that a search can leave the outage.
    """

    target: float
    budget_dbm: float

    def _needed(self, signal: Tensor, interference: Tensor) -> Tensor:
        """The factor on all powers that just meets every target; huge if none does."""
        return self.target / tiny(self._least(signal - self.target * interference))

    def _least(self, values: Tensor) -> Tensor:
        return values.masked_fill(~self.counted, torch.inf).amin(-1, keepdim=True)

    def of_levels(self, signal: Tensor, interference: Tensor, spent: Tensor) -> Tensor:
        needed = self._needed(signal, interference) * spent
        short = self._least(tiny(signal / tiny(interference + spent))) / self.target
        return _DECIBELS * torch.where(short >= 1, -tiny(needed).log(), short.log())[..., 0]

    def spending(self, signal: Tensor, interference: Tensor, precoder: Tensor) -> Tensor:
        """``precoder`` scaled to the power that its score stands for."""
        most = 1 / tiny(power(precoder).sum((1, 2))[:, None])
        return (
            precoder
            * (self._needed(signal, interference) * (1 + 1e-9)).minimum(most).sqrt()[..., None]
        )

    def shown(self, score: Tensor) -> Tensor:
        return self.budget_dbm - score

    def reported(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        signal, interference = signal_and_interference(channel @ precoder)
        outage = self._least(signal / (interference + 1))[..., 0] < _MET * self.target
        return self.budget_dbm + _DECIBELS * tiny(power(precoder).sum((1, 2))).log(), outage

    def levels(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """s is the score in nepers."""
        outage, ones = (s <= 0).to(s.dtype), torch.ones_like(self.weights)
        return (
            ones * (math.log(self.target) + s * outage),
            ones * outage,
            s * (outage - 1),
            outage - 1,
        )

    def score_at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        return _DECIBELS * s, torch.full_like(s, _DECIBELS)


@dataclass(frozen=True, eq=False)
class UsersObjective(Objective):
    """A registered function of the rates."""

    name: str
    plugin: registry.Plugin

    @property
    def counted(self) -> Tensor:
        return torch.ones_like(self.weights, dtype=torch.bool)

    def _called(self, argument: Tensor, axes: int) -> Tensor:
        batch, rows = argument.shape[:-axes], argument.flatten(0, -axes - 1)
        with users_code(f"the objective '{self.name}'"):
            value = self.plugin.function(rows)
        if not isinstance(value, Tensor) or value.shape != rows.shape[:1] or value.is_complex():
            found = (
                f"{value.dtype} {list(value.shape)}"
                if isinstance(value, Tensor)
                else type(value).__name__
            )
            raise InputError(
                f"the objective '{self.name}' must return a real tensor with a value for each of "
                f"its {len(rows)} rows, not {found}"
            )
        if rows.requires_grad and not value.requires_grad:
            raise InputError(
                f"the objective '{self.name}' has no gradient; write it with differentiable torch "
                "functions, or use solver.method = ga or pso"
            )
        return self.shown(value.reshape(batch))

    def value(self, rates: Tensor) -> Tensor:
        return self._called(rates.double(), 1).to(rates.dtype)

    def shown(self, score: Tensor) -> Tensor:
        return -score if self.plugin.minimise else score


@dataclass(frozen=True, eq=False)
class ChannelObjective(UsersObjective):
    """A registered function of H, which it gets without the solvers' ``gain``."""

    gain: float
    serves_all = True

    def of_channel(self, channel: Tensor) -> Tensor:
        return self._called(channel.to(torch.complex128) / self.gain, 2).double()

    def score(self, channel: Tensor, precoder: Tensor) -> Tensor:
        return self.of_channel(channel)


def objective_for(config: Config, weights: Tensor) -> Objective:
    name, system = config.solver.objective, config.system
    if (plugin := registry.plugin("objective", name)) and plugin.of == "channel":
        return ChannelObjective(weights, name, plugin, math.sqrt(system.power_w / system.noise_w))
    if plugin:
        return UsersObjective(weights, name, plugin)
    if name == "min-power":
        assert system.sinr_target_db is not None
        return MinPower(weights, 10 ** (system.sinr_target_db / 10), system.power_dbm)
    return {"sum-rate": SumRate, "max-min": MaxMin, "proportional-fair": ProportionalFair}[name](
        weights
    )
