"""Objectives that were registered from outside the package.

Each class calls a user's function with one row for each design, and checks what it returns. The
function takes the rates, the channel H, or a ``WholeLink``: the channels, the precoder and the
positions in SI units. The *score* is its value, negated if that is to be minimised. There are
B drops and L layers of N atoms, whose *points* are their places in wavelengths.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import device_for_plugins
from torchfsim.errors import InputError, plugin_code
from torchfsim.objectives.base import Needs, Objective, Signals
from torchfsim.objectives.whole_link import WholeLink, whole_link
from torchfsim.plugins import registry
from torchfsim.records import broadcast
from torchfsim.search.units import Unit

DropLookup = Callable[[], tuple[Tensor, Tensor]]  # gives each drop's resting points, and its index


def _not_negative(rates: Tensor) -> Tensor:
    """Raise rates that rounded to −0 or below to +0, since 1 / rate would have the wrong sign."""
    return rates.clamp_min(0) + 0.0  # −0 + 0 is +0


@dataclass(frozen=True, eq=False)
class CustomObjective(Objective):
    """A registered function of the rates."""

    name: str
    plugin: registry.Plugin
    config: Config

    @property
    def counted(self) -> Tensor:
        return torch.ones_like(self.weights, dtype=torch.bool)

    def _score_by_plugin(
        self, argument: Tensor | WholeLink, rows: Tensor, batch: torch.Size
    ) -> Tensor:
        """Return the score [*batch] that the user's function gives its ``argument``.

        ``rows`` is a tensor of the argument. It tells the number of rows, their device, and whether
        a gradient is needed.
        """
        takes_config = self.plugin.options and self.plugin.of != "link"  # WholeLink has a config
        settings = [self.config] if takes_config else []
        argument = argument.to(device_for_plugins(self.config, rows.device))
        with plugin_code(f"the objective '{self.name}'"):
            value = self.plugin.function(argument, *settings)
        self._check(value, rows)
        value = value.reshape(batch).to(rows.device)
        return -value if self.plugin.minimise else value

    def _check(self, value: object, rows: Tensor) -> None:
        if not isinstance(value, Tensor) or value.shape != rows.shape[:1] or value.is_complex():
            returned = type(value).__name__
            if isinstance(value, Tensor):
                returned = f"{value.dtype} {list(value.shape)}"
            raise InputError(
                f"the objective '{self.name}' must return a real tensor with a value for each of "
                f"its {len(rows)} rows, not {returned}"
            )
        if rows.requires_grad and not value.requires_grad:
            raise InputError(
                f"the objective '{self.name}' has no gradient; write it with differentiable torch "
                "functions, or use solver.method = ga or pso"
            )

    def smooth(self, signals: Signals) -> Tensor:
        # ``data_share`` is the share of the symbols that the pilots leave for data.
        rows = self.config.data_share * _not_negative(signals.rates).double().flatten(0, -2)
        return self._score_by_plugin(rows, rows, signals.rates.shape[:-1]).to(signals.rates.dtype)


@dataclass(frozen=True, eq=False)
class ChannelObjective(CustomObjective):
    """A registered function of H in linear amplitude."""

    gain: float  # the factor by which the solvers scale H, so that the power and the noise are 1
    needs = Needs.CHANNEL
    serves_all = True

    def of_channel(self, channel: Tensor) -> Tensor:
        axes = 3 if self.receivers.subcarriers > 1 else 2  # of one design's H
        rows = (channel.to(torch.complex128) / self.gain).flatten(0, -axes - 1)
        return self._score_by_plugin(rows, rows, channel.shape[:-axes]).double()

    def smooth(self, signals: Signals) -> Tensor:
        assert signals.channel is not None
        return self.of_channel(signals.channel)


@dataclass(frozen=True, eq=False)
class LinkObjective(CustomObjective):
    """A registered function of the ``WholeLink``."""

    rest_points: Tensor | None = None  # [B, L, N, 3]: the shared layout, or the atoms' start
    drop_index: Tensor | None = None  # [B]
    fixed_points: Tensor | None = None  # [B, L, N, 3]: the atoms' points, if a solver has only H
    needs = Needs.ANYTHING
    saves_power = True

    def with_atoms_at(self, points: Tensor) -> Self:
        return self.replace(fixed_points=broadcast(points, len(self.weights)))

    def smooth(self, signals: Signals) -> Tensor:
        assert self.rest_points is not None and self.drop_index is not None
        signals = replace(signals, rates=_not_negative(signals.rates))
        if self.fixed_points is not None:
            signals = replace(signals, points=self.fixed_points)
        link = whole_link(self.config, self.weights, signals, self.rest_points, self.drop_index)
        score = self._score_by_plugin(link, link.weights, signals.rates.shape[:-1]).double()
        return score + 0 * signals.rates.sum(-1)  # so that it has a graph if it sees only positions


CUSTOM_CLASSES = {"rates": CustomObjective, "channel": ChannelObjective, "link": LinkObjective}


def custom_objective(
    config: Config, weights: Tensor, plugin: registry.Plugin, where: DropLookup | None
) -> Objective:
    """Return the objective that calls ``plugin`` with the rates, H or the link, as it asks."""
    in_decibels = plugin.unit.strip().lower().startswith("db")
    unit = Unit(plugin.minimise, decibels=10 if in_decibels else None)
    name = config.solver.objective
    if plugin.of == "channel":
        return ChannelObjective(weights, name, plugin, config, config.system.gain, unit=unit)
    if plugin.of == "link":
        rest_points, drop_index = where() if where else (None, None)
        return LinkObjective(weights, name, plugin, config, rest_points, drop_index, unit=unit)
    return CustomObjective(weights, name, plugin, config, unit=unit)
