"""The phase shifters of a layer.

A *field* [B, M, N] is the wave at the layer's N atoms when each of the M antennas sends alone, in
each of B drops. The phases θ of all L layers are [B, L, N].
"""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.algebra import phasor
from torchfsim.model.elements import Variables
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast

_FLOOR = 1e-12  # keeps the slope of the logarithm finite where the amplitude vanishes


@dataclass(frozen=True)
class Amplitude:
    """An atom's amplitude as a function of its phase (Abeywickrama, Zhang, Wu and Yuen, 2020).

    β(θ) = least + (1 − least) · ((sin(θ − offset) + 1) / 2)^exponent
    """

    least: float
    offset: float
    exponent: float

    def _parts(self, phases: Tensor) -> tuple[Tensor, Tensor]:
        """Return (sin(θ − offset) + 1) / 2, and the part of β that varies with θ."""
        rise = (((phases - self.offset).sin() + 1) / 2).clamp_min(_FLOOR)
        return rise, (1 - self.least) * rise**self.exponent

    def at(self, phases: Tensor) -> Tensor:
        _, varying = self._parts(phases)
        return (self.least + varying).clamp_min(_FLOOR)

    def growth(self, phases: Tensor) -> Tensor:
        """Return d log β / dθ."""
        rise, varying = self._parts(phases)
        slope = self.exponent * varying / rise * (phases - self.offset).cos() / 2
        return slope / (self.least + varying).clamp_min(_FLOOR)


def shifts(phases: Tensor, amplitude: Amplitude | None) -> Tensor:
    """Return β(θ)·exp(jθ), by which each atom multiplies its wave. Without ``amplitude``, β = 1."""
    return phasor(phases) if amplitude is None else phasor(phases) * amplitude.at(phases)


@dataclass(frozen=True)
class Shifts:
    """Each atom of ``layer`` multiplies the field by β(θ)·exp(jθ)."""

    layer: int
    amplitude: Amplitude | None = None

    def __call__(self, field: Tensor, variables: Variables, channels: Channels) -> Tensor:
        phases = variables["phases"][:, self.layer, None]
        return broadcast(field, len(phases)) * shifts(phases, self.amplitude)
