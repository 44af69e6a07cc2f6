"""The start and the phase SDP of ``ao-refit`` with receive antennas or subcarriers.

Behind its receive filter, each stream on each subcarrier is a single-antenna user. So the SDPs
keep their form, and their cost grows only linearly with the subcarriers.

There are B drops, F subcarriers, M transmit antennas, and K users with R antennas and D streams
each. A layer gives H = Σ_n terms_n · v_n, where v holds its n shifts e^jθ.
"""

import torch
from torch import Tensor

from torchfsim.algebra import inverse, power, tiny
from torchfsim.links import precoding, selection, streams
from torchfsim.links.dual import Dual
from torchfsim.model.band import AnyStack
from torchfsim.model.band_stack import BandStack
from torchfsim.sdp.form import diagonal
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem


def for_separable_streams(problem: Problem, start: State) -> State:
    """Return the start with no more streams on each subcarrier than there are antennas."""
    receivers = problem.receivers
    channel = problem.stack(start.points).channel(start.phases)
    # Each subcarrier of each drop is a row of its own.
    rows = streams.eigenchannels(receivers, channel).flatten(0, 1)
    weights = problem.for_streams(problem.weights).repeat_interleave(receivers.subcarriers, 0)
    most = min(rows.shape[1:])
    turns, _ = selection.greedy_order(rows, weights, most)
    served = turns < most
    each = precoding.regularised(rows * served[..., None] / receivers.subcarriers**0.5)
    precoder = streams.full_power(receivers, each.view(start.precoder.shape))
    return start.replace(precoder=precoder, score=problem.score(channel, precoder))


def uplink_block(
    problem: Problem, stack: AnyStack, phases: Tensor, uplink: Tensor, weights: Tensor, layer: int
) -> tuple[sca.Lifted, Tensor]:
    """Return one layer's rate in V = v vᴴ, and its present v, for the held ``uplink`` parameters.

    It is ``sca.uplink_block`` with one logarithm for each user. Each of a user's F·D streams has a
    logarithm, whose argument over its present value is x_i. Here log mean_i x_i replaces
    mean_i log x_i. It is an upper bound, with the same value and gradient at the present phases.
    """
    receivers = problem.receivers
    link = Dual(problem.objective)
    transmitters = link.decoupled(stack.channel(phases), uplink) + 0j
    terms, vector = _layer_terms(stack, phases, layer, receivers.subcarriers)
    terms = link.rows(terms, transmitters[:, None])  # [B, n, F, K·D, M]
    rows = (terms * vector.mT[..., None, None]).sum(1)

    # Each stream's MMSE filter, scaled so that its part of its user's mean is at present 1 / (F·D)
    errors = inverse(precoding.plus_identity(rows @ rows.mH))
    mean_square = diagonal(errors).real[..., None, :] * receivers.subcarriers * receivers.streams
    filters = errors * mean_square.rsqrt()
    stream_noise = power(filters).sum((1, 2))  # [B, K·D]
    noise = stream_noise.view(len(phases), receivers.users, -1).sum(2)

    beams = (filters.mH[:, None] @ terms).conj_physical()
    beams = beams.unflatten(3, (receivers.users, -1))  # [B, n, F, K, D, M]
    beams = _at_most_square(beams.permute(0, 3, 1, 2, 4, 5).flatten(3))  # [B, K, n, r]
    beams = beams.transpose(1, 2)[:, None].contiguous()
    # Every column is signal, since the MMSE filters have accounted for the interference.
    own = torch.ones(1, 1, 1, 1, 1, dtype=torch.bool, device=phases.device)
    return sca.Lifted(beams, own, weights * receivers.streams, "diagonal", noise), vector


def _layer_terms(
    stack: AnyStack, phases: Tensor, layer: int, subcarriers: int
) -> tuple[Tensor, Tensor]:
    """Return ``layer_terms``, which in a band are [B, n, F, K·R, M] with one vector for all."""
    if not isinstance(stack, BandStack):
        return stack.layer_terms(phases, layer)
    terms, vector = stack.rows.layer_terms(stack.each(phases), layer)
    return stack.apart(terms).transpose(1, 2), vector[::subcarriers]


def _at_most_square(factors: Tensor) -> Tensor:
    """Return G with at most n columns and G Gᴴ = X Xᴴ, for X = ``factors`` [B, K, n, r]."""
    if factors.shape[3] <= factors.shape[2]:
        return factors
    floor = tiny(1e-13 * power(factors).sum((2, 3), keepdim=True))
    return torch.linalg.cholesky_ex(precoding.plus_identity(factors @ factors.mH, floor)).L
