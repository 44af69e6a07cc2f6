"""The start and the phase SDP of ``ao-refit`` with receive antennas or subcarriers.

Behind its receive filter, each stream on each subcarrier is a single-antenna user. So the SDPs
keep their form, and their cost grows only linearly with the subcarriers.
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
    receivers, channel = problem.receivers, problem.stack(start.points).channel(start.phases)
    rows = streams.eigenchannels(receivers, channel).flatten(0, 1)
    weights = problem.for_streams(problem.weights).repeat_interleave(receivers.subcarriers, 0)
    most = min(rows.shape[1:])
    served = selection.greedy_order(rows, weights, most)[0] < most
    each = precoding.regularised(rows * served[..., None] / receivers.subcarriers**0.5)
    precoder = streams.full_power(receivers, each.view(start.precoder.shape))
    return start.replace(precoder=precoder, score=problem.score(channel, precoder))


def uplink_block(
    problem: Problem, stack: AnyStack, phases: Tensor, uplink: Tensor, weights: Tensor, layer: int
) -> tuple[sca.Lifted, Tensor]:
    """Return ``sca.uplink_block`` with one logarithm for each user.

    The mean of the logarithms of a user's streams and subcarriers, each over its present value, is
    replaced by the logarithm of the mean. That has the same gradient, and touches it from above.
    """
    receivers, link = problem.receivers, Dual(problem.objective)
    blocks = link.decoupled(stack.channel(phases), uplink) + 0j
    if isinstance(stack, BandStack):
        terms, vector = stack.rows.layer_terms(stack.each(phases), layer)
        terms, vector = stack.apart(terms).transpose(1, 2), vector[:: receivers.subcarriers]
    else:
        terms, vector = stack.layer_terms(phases, layer)
    terms = link.rows(terms, blocks[:, None])  # [B, n, F, K·D, M]
    rows = (terms * vector.mT[..., None, None]).sum(1)
    errors = inverse(precoding.plus_identity(rows @ rows.mH))
    mean_square = diagonal(errors).real[..., None, :] * receivers.subcarriers * receivers.streams
    filters = errors * mean_square.rsqrt()
    beams = (filters.mH[:, None] @ terms).conj_physical().unflatten(3, (receivers.users, -1))
    beams = beams.permute(0, 3, 1, 2, 4, 5).flatten(3)  # [B, K, n, F·D·M]
    if beams.shape[3] > beams.shape[2]:  # a square factor of the same matrix
        floor = tiny(1e-13 * power(beams).sum((2, 3), keepdim=True))
        beams = torch.linalg.cholesky_ex(precoding.plus_identity(beams @ beams.mH, floor)).L
    noise = power(filters).sum((1, 2)).view(len(beams), receivers.users, -1).sum(2)
    own = torch.ones(1, 1, 1, 1, 1, dtype=torch.bool, device=phases.device)
    beams = beams.transpose(1, 2)[:, None].contiguous()
    return sca.Lifted(beams, own, weights * receivers.streams, "diagonal", noise), vector
