"""The starting point of the alternating methods, which Algorithm 1 leaves open."""

import torch

from torchfsim.algebra import normalised
from torchfsim.links import precoding, selection
from torchfsim.model.band import narrowband
from torchfsim.records import pick
from torchfsim.solvers.methods.ao.by_streams import for_separable_streams
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem


def for_separable_users(problem: Problem, start: State, may_focus: bool) -> State:
    """Return the start, serving only as many users as the focused channel could separate.

    With more, they jam each other on a saddle of the rate, where the linearised steps stop. If that
    leaves one user, the last layer is focused on it, or B would go to whoever is strong by chance.
    """
    if not problem.receivers.scalar:
        return for_separable_streams(problem, start)
    stack, weights, phases = narrowband(problem.stack(start.points)), problem.weights, start.phases
    channel = stack.channel(phases)
    most, (_, layers, atoms) = min(channel.shape[1:]), phases.shape
    # N² is optimistic, because a user that is left out here may never come back.
    separable = selection.greedy_order(channel, weights, most)[1]
    count = selection.worth_serving(separable * atoms**2, weights)
    terms = stack.layer_terms(phases, layers - 1)[0]
    gains, shifts = selection.focused(terms)
    if problem.per_antenna:
        own = terms.diagonal(dim1=2, dim2=3).mT
        gains, shifts = own.abs().sum(-1).square(), own.sgn().conj()
    rows = normalised(selection.reachable(stack), -1) * gains.sqrt()[..., None]
    ranks = selection.greedy_order(rows, weights, most)[0]
    if may_focus:
        shifts = shifts.take_along_dim(ranks.argmin(1)[:, None, None], 1)
        if stack.direct is not None:
            shifts = shifts[..., :-1] * shifts[..., -1:].conj()
        focused = torch.cat([phases[:, :-1], problem.snap(shifts.angle())], 1)
        phases = pick(count == 1, focused, phases)
        channel = stack.channel(phases)
    served = ranks < count[:, None]
    fewer = precoding.default(channel * served[..., None], problem.per_antenna) * served[:, None]
    precoder = precoding.full_power(fewer)
    return State(start.points, phases, precoder, problem.score(channel, precoder))
