"""The designs that the hardware allows.

There are B drops, and L layers of N atoms. A *layout* is the positions of all atoms, whose *points*
are in wavelengths.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.config import Config
from torchfsim.model.mobility import layouts
from torchfsim.search.sets.layout import LayoutSet, Limits

_ORIGIN = np.zeros((1, 1, 3))
_ONE_FIXED_ATOM = Limits(_ORIGIN, _ORIGIN, grid=(1, 1), spacing=1, anchor=_ORIGIN, pitch=(1, 1))


@dataclass(frozen=True, eq=False)
class FeasibleDesigns:
    """Where the atoms may be, which phases they can set, and which precoders may be sent.

    Attributes:
        limits: Each atom's box and the spacing rule, in wavelengths.
        rest: [B or 1, L, N, 3], the points where the atoms rest.
        travel: How far an atom may go from ``rest`` along each axis, in wavelengths. It is None if
            there is no such limit, or if ``limits`` includes it already.
        phase_bits: Of each phase shifter, or 0 if it is continuous.
        per_antenna: Whether stream k must leave antenna k.
    """

    limits: Limits
    rest: Tensor
    travel: float | None
    phase_bits: int
    per_antenna: bool
    _sets: dict[torch.dtype, LayoutSet] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(config: Config, device: torch.device, rest: Tensor | None = None) -> "FeasibleDesigns":
        """Without ``rest``, the atoms rest on the layout that ``solver.start`` names."""
        surface = config.surface
        travel = None
        if rest is None:
            limits = layouts.limits_of(config)
            rest = layouts.start_layout(config, device)
        else:
            limits = layouts.limits_of(layouts.with_any_travel(config))
            if surface.max_travel_m is not None:
                travel = surface.max_travel_m / config.system.wavelength_m
        per_antenna = config.system.precoding == "per-antenna"
        return FeasibleDesigns(limits, rest, travel, surface.phase_bits, per_antenna)

    @property
    def moves_in_depth(self) -> bool:
        """Whether atoms may leave the plane of their layer."""
        return bool((self.limits.lower[..., 1] < self.limits.upper[..., 1]).any())

    @property
    def differs_between_drops(self) -> bool:
        return self.travel is not None and len(self.rest) > 1

    def layouts(self, dtype: torch.dtype = torch.float64) -> LayoutSet:
        """Return the feasible layouts. If they differ between drops, they are the first drop's."""
        if dtype not in self._sets:
            limits = self.limits
            if self.travel is not None:
                limits = layouts.within_travel(limits, self.rest, self.travel)
            self._sets[dtype] = layouts.set_within(limits, self.rest.device, dtype)
        return self._sets[dtype]

    def snap(self, phases: Tensor) -> Tensor:
        """Return the nearest phases that the shifters can set."""
        if not self.phase_bits:
            return phases
        step = TURN / 2**self.phase_bits
        return (phases / step).round() * step

    def take(self, rows: Tensor | slice) -> "FeasibleDesigns":
        return self if len(self.rest) == 1 else replace(self, rest=self.rest[rows])

    def of_the_precoder_alone(self) -> "FeasibleDesigns":
        """Return the set for a system without a stack. One fixed atom takes the stack's place."""
        origin = self.rest.new_zeros(1, 1, 1, 3)
        return replace(self, limits=_ONE_FIXED_ATOM, rest=origin, travel=None, phase_bits=0)
