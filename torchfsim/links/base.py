"""What the solvers ask of a precoder family.

A *link* gives the objective as a function of H and of a few free *parameters*, with the best
precoder for those inside. A new family is a subclass in a file of its own, chosen in ``link_for``.
It needs only ``signals`` and ``precoder``; a closed-form gradient is its private fast path.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.links import selection
from torchfsim.links.uplink import unit
from torchfsim.model.receivers import signal_and_interference
from torchfsim.objectives.base import Objective, Signals
from torchfsim.records import Batch

if TYPE_CHECKING:
    from torchfsim.links.beams import FixedBeams

PARAMETER_SIZE = 3.0  # typical size of a free amplitude, which makes its curvature like a phase's
WMMSE_STEPS = 3  # to polish a precoder whose powers are nearly right


@dataclass(frozen=True, eq=False)
class Link(Batch):
    objective: Objective
    first_step: ClassVar[float] = 0.5  # radians; how far a search may leap before it knows more
    polishes: ClassVar[bool] = True  # whether ``polished`` finds the best parameters without help

    def initial(self, served: Tensor) -> Tensor:
        """The free parameters to start from, for streams as strong as ``served`` [..., B, K·D]."""
        return unit(served)[0] * (PARAMETER_SIZE * served.shape[-1] ** 0.5)

    @property
    def step_scale(self) -> float:
        """A step of the parameters that is worth one radian of a phase."""
        return 1.0

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        """For H [..., B, K, M]; differentiable by autograd."""
        raise NotImplementedError

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """The smooth score [..., B]."""
        return self.objective.smooth(self.signals(channel, parameters))

    @property
    def tightens(self) -> bool:
        return self.objective.tightens

    def tightened(self, channel: Tensor, parameters: Tensor, penalty: float) -> Self:
        signals = self.signals(channel, parameters)
        return self.replace(objective=self.objective.tightened(signals, penalty))

    def at(self, points: Tensor) -> Self:
        """For atoms at ``points``, which only matters if the objective sees them."""
        return self

    def pull(self, channel: Tensor, parameters: Tensor) -> Tensor | float:
        """The gradient of those points, other than through the channel."""
        return 0.0

    def derivatives(self, channel: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``value``, its slope Z in H (df = Re Σ Z·dH), and its gradient in the parameters."""
        with torch.enable_grad():
            leaves = channel.detach().requires_grad_(), parameters.detach().requires_grad_()
            value = self.value(*leaves)
            slope, gradient = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        return value.detach(), slope.conj_physical(), gradient

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """The precoder [B, M, K] that ``value`` stands for."""
        raise NotImplementedError

    def polished(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """``precoder``, or a better one that is worth finding only once, at the end."""
        return self.precoder(channel, parameters)

    def scored(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """The precoder at the power that it should spend, and its exact score."""
        return self._at_levels(*signal_and_interference(channel @ precoder), precoder)

    def _at_levels(
        self, signal: Tensor, interference: Tensor, precoder: Tensor
    ) -> tuple[Tensor, Tensor]:
        score = self.objective.of_levels(signal, interference, power(precoder).sum((1, 2))[:, None])
        return self.objective.spending(signal, interference, precoder), score

    @property
    def selects(self) -> bool:
        """Whether an amplitude of zero is a way to switch a user off, and that is allowed."""
        return False

    def selections(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Amplitudes [C, B, K] that serve other sets of users, which no gradient leads to."""
        return selection.toggled(parameters)

    @property
    def fixed_beams(self) -> "FixedBeams | None":
        """If it cannot cancel interference, so that the stack must: the link of its beams."""
        return None
