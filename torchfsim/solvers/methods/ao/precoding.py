"""What the precoder does while the position or the phase block changes the channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import root
from torchfsim.links.base import Link
from torchfsim.links.choice import link_for
from torchfsim.links.digital import Digital
from torchfsim.links.dual import Dual
from torchfsim.links.precoding import uplink_powers
from torchfsim.model.band import AnyStack
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class Precoding:
    """The precoder as a function of the channel.

    In the paper it is a constant. With ``refit``, only the powers of the dual uplink are held, and
    the beams are the best ones for those powers. Either is a *link*: a family of precoders that
    gives the precoder and its rate for any channel H, from a few real ``parameters``.
    """

    problem: Problem
    refit: bool
    link: Link
    parameters: Tensor  # of the link; with refit, the amplitudes in the uplink

    @staticmethod
    def of(problem: Problem, state: State, stack: AnyStack, refit: bool) -> "Precoding":
        """Hold the precoder of ``state``, or its uplink powers. ``stack`` has its matrices."""
        if not refit:
            link = link_for(problem.objective, state.precoder, problem.per_antenna, free=False)
            return Precoding(problem, refit, link, torch.ones_like(problem.weights))
        channel = stack.channel(state.phases)
        if not problem.receivers.scalar:  # receive antennas or subcarriers
            dual = Dual(problem.objective)
            return Precoding(problem, refit, dual, dual.matching(channel, state.precoder))
        amplitudes = root(uplink_powers(channel, state.precoder))
        return Precoding(problem, refit, Digital(problem.objective, holds_powers=True), amplitudes)

    def score(self, channel: Tensor) -> Tensor:
        """Return the sum rate [..., B] for H [..., B, K, M]."""
        return self.link.value(channel, self.parameters)

    def state(self, points: Tensor, phases: Tensor, stack: AnyStack) -> State:
        """Return that design with its precoder. ``stack`` has the matrices at ``points``."""
        channel = stack.channel(phases)
        precoder = self.link.precoder(channel, self.parameters)
        return State(points, phases, precoder, self.problem.score(channel, precoder))
