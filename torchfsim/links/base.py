"""What the solvers ask of a family of precoders.

A *link* is such a family. A few real *parameters*, such as the users' powers, pick one precoder,
and the link solves for the rest of that precoder itself. So a search sees the *score*, the
objective to maximise, as a function of H and the parameters alone. A new family is a subclass with
``signals`` and ``precoder``, in a file of its own, and a line in ``link_for``.

The power budget and the noise are both 1. There are B drops (draws of the channels), M antennas,
and K users with D streams each. Axes before B hold C competing designs for each drop.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchfsim.links.uplink import unit
from torchfsim.model.receivers import signal_and_interference
from torchfsim.objectives.base import Objective, Signals
from torchfsim.records import Batch

# At this typical size, the score is about as curved in a parameter as in an atom's phase, so one
# step length suits both.
PARAMETER_SIZE = 3.0
WMMSE_STEPS = 3  # to polish a precoder whose powers are nearly right


@dataclass(frozen=True, eq=False)
class Link(Batch):
    objective: Objective
    first_step: ClassVar[float] = 0.5  # radians that a search may go before it knows the curvature
    polishes: ClassVar[bool] = True  # whether ``polished`` finds the best parameters without help

    @property
    def step_scale(self) -> float:
        """The step of a parameter that matches one radian of a phase."""
        return 1.0

    def initial(self, served: Tensor) -> Tensor:
        """Return first parameters, for stream amplitudes in proportion to ``served`` [..., K·D]."""
        scaled, _ = unit(served)
        return scaled * (PARAMETER_SIZE * served.shape[-1] ** 0.5)

    def at(self, points: Tensor) -> Self:
        """Return the link for atoms placed at ``points``, in case the objective reads them."""
        return self

    def signals(self, channel: Tensor, parameters: Tensor) -> Signals:
        """Return what the objective needs for H [..., B, K, M], differentiable by autograd."""
        raise NotImplementedError

    def value(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return the smooth score [..., B]."""
        return self.objective.smooth(self.signals(channel, parameters))

    def derivatives(self, channel: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``value``, the Z with d value = Re Σ Z·dH, and the parameters' gradient."""
        with torch.enable_grad():
            leaves = channel.detach().requires_grad_(), parameters.detach().requires_grad_()
            value = self.value(*leaves)
            in_channel, gradient = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        return value.detach(), in_channel.conj_physical(), gradient

    def other_user_sets(self, channel: Tensor, parameters: Tensor) -> Tensor | None:
        """Return parameters [C, B, ·] that serve other sets of users, or None if none are tried.

        A search must try these separately, because no gradient switches a user on.
        """
        return None

    def precoder(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return the precoder [B, M, K] that ``value`` stands for."""
        raise NotImplementedError

    def polished(self, channel: Tensor, parameters: Tensor) -> Tensor:
        """Return ``precoder``, or a better one that is worth finding only once, at the end."""
        return self.precoder(channel, parameters)

    def scored(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """Return the precoder at the power that it should spend, and its exact score."""
        signals = Signals.of_powers(*self._received_powers(channel, precoder), precoder)
        return self.objective.trimmed(signals), self.objective.exact(signals)

    def _received_powers(self, channel: Tensor, precoder: Tensor) -> tuple[Tensor, Tensor]:
        """Return each user's signal and interference, [B, K]."""
        return signal_and_interference(channel @ precoder)
