"""The starting point of the alternating methods, which Algorithm 1 leaves open.

There are B drops, K users and N atoms a layer. To *focus* a layer on a user is to set its shifts
e^jθ so that the atoms' waves add in phase there. A user's *separable gain* is the power of the part
of its channel that is orthogonal to the users chosen before it.
"""

import torch
from torch import Tensor

from torchfsim.algebra import normalised
from torchfsim.links import precoding, selection
from torchfsim.model.band import narrowband
from torchfsim.model.stack import StackMatrices
from torchfsim.records import pick
from torchfsim.solvers.methods.ao.by_streams import for_separable_streams
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem


def for_separable_users(problem: Problem, start: State, may_focus: bool) -> State:
    """Return the start, serving only as many users as the focused channel could separate.

    More users jam each other on a saddle of the rate, where the linearised steps stop. If one user
    is left and the start ``may_focus``, the last layer is focused on that user. The beamforming
    block would otherwise give the power to whoever is strong by chance.
    """
    if not problem.receivers.scalar:  # receive antennas or subcarriers
        return for_separable_streams(problem, start)
    stack = narrowband(problem.stack(start.points))
    phases = start.phases
    channel = stack.channel(phases)
    most = min(channel.shape[1:])
    # Focusing gains at most N². That is optimistic, since a user left out may never come back.
    _, separable_gains = selection.greedy_order(channel, problem.weights, most)
    count = selection.worth_serving(separable_gains * phases.shape[2] ** 2, problem.weights)

    # Who is served follows from the focused channels. ``turns`` [B, K] is 0 for the first choice.
    gains, shifts = _focused_on_each_user(problem, stack, phases)
    rows = normalised(selection.reachable(stack), -1) * gains.sqrt()[..., None]
    turns, _ = selection.greedy_order(rows, problem.weights, most)
    if may_focus:
        on_the_first = shifts.take_along_dim(turns.argmin(1)[:, None, None], 1)
        if stack.direct is not None:  # The last entry is that link's, whose shift must be 1.
            on_the_first = on_the_first[..., :-1] * on_the_first[..., -1:].conj()
        focused = torch.cat([phases[:, :-1], problem.snap(on_the_first.angle())], 1)
        phases = pick(count == 1, focused, phases)
        channel = stack.channel(phases)

    served = turns < count[:, None]
    for_the_served = precoding.default(channel * served[..., None], problem.per_antenna)
    precoder = precoding.full_power(for_the_served * served[:, None])
    return State(start.points, phases, precoder, problem.score(channel, precoder))


def _focused_on_each_user(
    problem: Problem, stack: StackMatrices, phases: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each user's gain [B, K] and the last layer's shifts [B, K, n], if it were alone."""
    terms, _ = stack.layer_terms(phases, phases.shape[1] - 1)
    if not problem.per_antenna:
        return selection.focused(terms)
    from_own_antenna = terms.diagonal(dim1=2, dim2=3).mT
    return from_own_antenna.abs().sum(-1).square(), from_own_antenna.sgn().conj()
