"""The SDPs of ``ao-refit`` with receive antennas or subcarriers.

Behind its receive filter, each stream on each subcarrier is a single-antenna user. So the SDPs
keep their form, and their cost grows only linearly with the subcarriers.
"""

import torch
from torch import Tensor

from torchfsim.algebra import inverse, power, tiny
from torchfsim.links import precoding, selection, streams
from torchfsim.links.dual import Dual
from torchfsim.model.band import AnyStack, BandStack
from torchfsim.sdp.form import diagonal
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem

_ALLOCATION_STEPS = 4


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


def precoder_step(
    problem: Problem, channel: Tensor, state: State, penalty: Tensor, share: Tensor, backend: str
) -> tuple[Tensor, sca.Rounds]:
    """Solve the paper's SDP on each subcarrier at its present power, then reallocate the power.

    The streams' powers go ``share`` [B, 1] of the way. The rounds are the worst subcarrier's.
    """
    receivers, link = problem.receivers, Dual(problem.objective)
    filters, precoder = streams.decoupled(receivers, channel, state.precoder)
    size = tiny(power(precoder).sum((2, 3), keepdim=True)).sqrt()
    rows = (link.rows(channel, filters) * size).flatten(0, 1)
    precoder = (precoder / size).flatten(0, 1)
    per_drop = problem.for_streams(sca.scaled(problem, state)), penalty, share
    weights, penalty, share = (x.repeat_interleave(receivers.subcarriers, 0) for x in per_drop)
    block, duals = sca.precoder_block(rows, precoder, weights, False), torch.zeros_like(share)
    rounds = sca.penalty_loop(*block, penalty, duals, backend)
    found = precoding.full_power(rounds.vectors().mT)
    before, after = (precoding.uplink_powers(rows, each) for each in (precoder, found))
    found = precoding.from_uplink(rows, before.lerp(after, share)).unflatten(0, size.shape[:2])
    names = "penalty", "residual", "gap", "duals"
    worst = {name: getattr(rounds, name).unflatten(0, size.shape[:2]).amax(1) for name in names}
    return _reallocated(problem, channel, receivers.unbanded(found * size)), rounds.replace(**worst)


def _reallocated(problem: Problem, channel: Tensor, precoder: Tensor) -> Tensor:
    """Scale each subcarrier's power by its marginal rate. Water-filling is the fixed point."""
    for _ in range(_ALLOCATION_STEPS * (problem.receivers.subcarriers > 1)):
        level = torch.zeros_like(precoder.real[..., :1, :1]).requires_grad_()
        with torch.enable_grad():
            rate = problem.score(channel, precoder * level.exp()).sum()
            (marginal,) = torch.autograd.grad(rate, level)
        each = precoding.full_power(precoder) * marginal.clamp_min(0).sqrt()
        precoder = streams.full_power(problem.receivers, each)
    return precoder
