"""Objectives that were registered from outside the package."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import users_device
from torchfsim.errors import InputError, plugin_code
from torchfsim.objectives.base import Needs, Objective, Signals, power_share
from torchfsim.objectives.whole_link import WholeLink, whole_link
from torchfsim.plugins import registry


@dataclass(frozen=True, eq=False)
class CustomObjective(Objective):
    """A registered function of the rates."""

    name: str
    plugin: registry.Plugin
    config: Config

    @property
    def counted(self) -> Tensor:
        return torch.ones_like(self.weights, dtype=torch.bool)

    def _called(self, argument: Tensor | WholeLink, rows: Tensor, batch: torch.Size) -> Tensor:
        """The score [*batch] for an ``argument`` whose rows are like those of ``rows``."""
        settings = [self.config] if self.plugin.options and self.plugin.of != "link" else []
        argument = argument.to(users_device(self.config, rows.device))
        with plugin_code(f"the objective '{self.name}'"):
            value = self.plugin.function(argument, *settings)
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
        return self.shown(value.reshape(batch).to(rows.device))

    def value(self, rates: Tensor) -> Tensor:
        rows = rates.double().flatten(0, -2)
        return self._called(rows, rows, rates.shape[:-1]).to(rates.dtype)

    def shown(self, score: Tensor) -> Tensor:
        return -score if self.plugin.minimise else score

    @property
    def _in_decibels(self) -> bool:
        return self.plugin.unit.strip().lower().startswith("db")

    def size(self, score: Tensor, start: Tensor) -> Tensor:
        return torch.full_like(score, 10) if self._in_decibels else super().size(score, start)

    def share(self, gain: float, score: float) -> float:
        if self._in_decibels:
            return power_share(gain, self.plugin.minimise)
        return super().share(gain, score)


@dataclass(frozen=True, eq=False)
class ChannelObjective(CustomObjective):
    """A registered function of H, which it gets without the solvers' ``gain``."""

    gain: float
    needs = Needs.CHANNEL
    serves_all = True

    def of_channel(self, channel: Tensor) -> Tensor:
        axes = 2 + (self.receivers.subcarriers > 1)
        rows = (channel.to(torch.complex128) / self.gain).flatten(0, -axes - 1)
        return self._called(rows, rows, channel.shape[:-axes]).double()

    def smooth(self, signals: Signals) -> Tensor:
        assert signals.channel is not None
        return self.of_channel(signals.channel)


@dataclass(frozen=True, eq=False)
class LinkObjective(CustomObjective):
    """A registered function of the ``WholeLink``."""

    needs = Needs.ANYTHING

    def smooth(self, signals: Signals) -> Tensor:
        link = whole_link(self.config, self.weights, signals)
        batch, anchor = (
            signals.rates.shape[:-1],
            0 * signals.rates.sum(-1),
        )  # it may see only positions
        return self._called(link, link.weights, batch).double() + anchor


def custom_objective(config: Config, weights: Tensor, plugin: registry.Plugin) -> Objective:
    name = config.solver.objective
    if plugin.of == "channel":
        return ChannelObjective(weights, name, plugin, config, config.system.gain)
    if plugin.of == "link":
        return LinkObjective(weights, name, plugin, config)
    return CustomObjective(weights, name, plugin, config)
