"""Algorithm 1's single steps on positions and phases. Each is differentiable, and always accepted.

``ao`` and ``ao-refit`` wrap them in penalty loops and line searches, and ``torchfsim.ao`` offers
them as they are. There are B drops, and L layers of N atoms. An atom's *shift* is e^jθ, and a
layer's SDP finds V ≈ v vᴴ for the vector v of its shifts.
"""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.model.band import AnyStack, narrowband
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.methods.ao import by_streams, sca
from torchfsim.solvers.methods.ao.precoding import Precoding
from torchfsim.solvers.outcome import State


def steepest_slope(gradient: Tensor) -> Tensor:
    """Return each layer's largest magnitude [B, L, 1, 1] in a ``gradient`` [B, L, N, 3]."""
    return tiny(gradient.abs().amax((2, 3), keepdim=True))


def position_step(layouts: LayoutSet, points: Tensor, gradient: Tensor, size: Tensor) -> Tensor:
    """Return the paper's position update: ``points`` + ``size`` · ``gradient``, projected."""
    return layouts.project(points.addcmul(size, gradient))


@dataclass(frozen=True, eq=False)
class PhaseSdp:
    """The phase-shift subproblem of one layer. A direct link is a last entry whose shift is 1."""

    lifted: sca.Lifted
    vectors: Tensor  # [B, 1, n], the present shifts; n is N, or N + 1 with a direct link
    has_direct_link: bool

    @staticmethod
    def of(precoding: Precoding, stack: AnyStack, state: State, layer: int) -> "PhaseSdp":
        """Return the subproblem for a held precoder, or with ``refit`` for held uplink powers."""
        problem = precoding.problem
        phases = state.phases
        weights = sca.scaled_weights(problem, state.score)
        uplink = precoding.parameters
        if not precoding.refit:
            block = sca.phase_block(narrowband(stack), phases, state.precoder, weights, layer)
        elif problem.receivers.scalar:  # one antenna a user, and one frequency
            block = sca.uplink_block(narrowband(stack), phases, uplink, weights, layer)
        else:
            block = by_streams.uplink_block(problem, stack, phases, uplink, weights, layer)
        return PhaseSdp(*block, has_direct_link=problem.channels.direct is not None)

    def phases(self, solved: sca.Approximation) -> Tensor:
        """Return the layer's phases [B, N], from V's leading eigenvector.

        That vector has a free common phase. The direct link fixes it, or else the present shifts.
        """
        vector = solved.leading[:, 0]
        if self.has_direct_link:
            return (vector[:, :-1] * vector[:, -1:].conj()).angle()
        overlap = (self.vectors[:, 0] * vector.conj()).sum(1, keepdim=True)
        return (vector * overlap).angle()


def with_layer(phases: Tensor, layer: int, values: Tensor) -> Tensor:
    """Return a copy of ``phases`` [B, L, N] with ``values`` [B, N] in that ``layer``."""
    changed = phases.clone()
    changed[:, layer] = values
    return changed
