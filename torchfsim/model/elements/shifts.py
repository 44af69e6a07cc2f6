"""Atoms whose amplitude depends on their phase, after Abeywickrama, Zhang, Wu and Yuen (2020)."""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.algebra import phasor
from torchfsim.config import Surface

_FLOOR = 1e-12  # keeps the slope of the logarithm finite where the amplitude vanishes


@dataclass(frozen=True)
class Amplitude:
    """β(θ) = least + (1 − least) · ((sin(θ − offset) + 1) / 2)^exponent"""

    least: float
    offset: float
    exponent: float

    @staticmethod
    def of(surface: Surface) -> "Amplitude | None":
        """None for lossless atoms."""
        form = surface.min_amplitude, surface.amplitude_offset, surface.amplitude_exponent
        return Amplitude(*form) if surface.min_amplitude < 1 else None

    def _parts(self, phases: Tensor) -> tuple[Tensor, Tensor]:
        rise = (((phases - self.offset).sin() + 1) / 2).clamp_min(_FLOOR)
        return rise, (1 - self.least) * rise**self.exponent

    def at(self, phases: Tensor) -> Tensor:
        return (self.least + self._parts(phases)[1]).clamp_min(_FLOOR)

    def growth(self, phases: Tensor) -> Tensor:
        """d log β / dθ."""
        rise, varying = self._parts(phases)
        slope = self.exponent * varying / rise * (phases - self.offset).cos() / 2
        return slope / (self.least + varying).clamp_min(_FLOOR)


def shifts(phases: Tensor, amplitude: Amplitude | None) -> Tensor:
    """What each atom multiplies its wave by."""
    return phasor(phases) if amplitude is None else phasor(phases) * amplitude.at(phases)
