"""The objective ``energy-efficiency``: the sum rate for each watt that is drawn."""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.config import Config
from torchfsim.objectives.base import Needs, Objective, Signals


@dataclass(frozen=True, eq=False)
class EnergyEfficiency(Objective):
    """Σ_k w_k R_k / (P_static + P/η), for the transmit power P and the amplifiers' efficiency η."""

    static_w: float  # drawn by the base station and the atoms, whatever is sent
    amplifier_w: float  # drawn to send the whole budget
    needs = Needs.POWER
    saves_power = True
    scales_with_rates = True

    @classmethod
    def of(cls, config: Config, weights: Tensor) -> Objective:
        system = config.system
        surface = config.surface
        atoms_w = 1e-3 * surface.atom_power_mw * surface.layers * surface.atoms
        static_w = 10 ** (system.static_power_dbm / 10 - 3) + atoms_w
        return cls(weights, static_w, amplifier_w=system.power_w / system.amplifier_efficiency)

    def smooth(self, signals: Signals) -> Tensor:
        drawn = self.static_w + self.amplifier_w * signals.spent  # spent is a share of the budget
        return (signals.rates * self.weights).sum(-1) / drawn
