"""Block B of Algorithm 1: the paper's beamforming SDP, with the positions and the phases held.

The SDP finds V_k ≈ p_k p_kᴴ for each user's beam p_k, and ``memory.better_of`` accepts or rejects
the result. ``ao-refit`` (``memory.refit``) takes only the dual uplink's powers from the SDP, and
fits the best beams to them. In shapes, B counts drops and F subcarriers.
"""

import torch
from torch import Tensor

from torchfsim.algebra import power, tiny
from torchfsim.links import precoding, streams
from torchfsim.links.dual import Dual
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.methods.ao.memory import PRECODER_SDP, Memory
from torchfsim.solvers.methods.ao.penalty import penalty_loop
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem

# In ao-refit, the powers go this share of the way to the SDP's, times the iteration. A user that
# random phases leave weak would otherwise be switched off before the phases focus on it.
_POWER_STEP = 0.1
_ALLOCATION_STEPS = 4  # that share the power among the subcarriers


def update_precoder(problem: Problem, state: State, memory: Memory) -> tuple[State, Memory]:
    """Solve the block. ``scalar`` receivers have one antenna each, and one frequency."""
    channel = problem.stack(state.points).channel(state.phases)
    solve = _for_single_antennas if problem.receivers.scalar else _for_each_subcarrier
    precoder, solved = solve(problem, channel, state, memory)
    found = state.replace(precoder=precoder, score=problem.score(channel, precoder))
    state = memory.better_of(state, found, solved.certified)
    return state, memory.after(PRECODER_SDP, solved)


def _for_single_antennas(
    problem: Problem, channel: Tensor, state: State, memory: Memory
) -> tuple[Tensor, sca.Approximation]:
    """Return the new precoder, and the V that it came from."""
    weights = sca.scaled_weights(problem, state.score)
    sdp = sca.BeamformingSdp.of(channel, state.precoder, weights, problem.per_antenna)
    penalty = memory.opening_penalty(PRECODER_SDP)
    duals = memory.duals[:, PRECODER_SDP, :1]  # the power budget is the only constraint
    solved = penalty_loop(sdp.lifted, sdp.vectors, penalty, duals, memory.settings)
    precoder = sdp.precoder(solved)
    if memory.settings.updates != "all" or memory.refit:
        precoder = precoding.full_power(precoder)  # which raises every SINR
    if memory.refit:
        precoder = _part_of_the_way(channel, state.precoder, precoder, memory.iteration)
    return precoder, solved


def _part_of_the_way(channel: Tensor, present: Tensor, target: Tensor, iteration: int) -> Tensor:
    """Return the best precoder for uplink powers between those of ``present`` and ``target``."""
    before = precoding.uplink_powers(channel, present)
    after = precoding.uplink_powers(channel, target)
    share = min(_POWER_STEP * iteration, 1.0)
    return precoding.from_uplink(channel, before.lerp(after, share))


def _for_each_subcarrier(
    problem: Problem, channel: Tensor, state: State, memory: Memory
) -> tuple[Tensor, sca.Approximation]:
    """Solve the SDP on each subcarrier at its present power, and then share the power out anew.

    Behind its receive filter, each stream is a single-antenna user. The penalty, the gap and the
    residual that are returned are those of the worst subcarrier.
    """
    receivers = problem.receivers
    subcarriers = receivers.subcarriers
    filters, precoder = streams.decoupled(receivers, channel, state.precoder)
    amplitude = tiny(power(precoder).sum((2, 3), keepdim=True)).sqrt()  # [B, F, 1, 1]

    # From here on, each subcarrier of each drop is a row, at unit power.
    rows = (Dual(problem.objective).rows(channel, filters) * amplitude).flatten(0, 1)
    precoder = (precoder / amplitude).flatten(0, 1)
    weights = problem.for_streams(sca.scaled_weights(problem, state.score))
    weights = weights.repeat_interleave(subcarriers, 0)
    penalty = memory.opening_penalty(PRECODER_SDP).repeat_interleave(subcarriers, 0)
    sdp = sca.BeamformingSdp.of(rows, precoder, weights, per_antenna=False)
    no_duals = torch.zeros_like(penalty)[:, None]
    solved = penalty_loop(sdp.lifted, sdp.vectors, penalty, no_duals, memory.settings)
    found = precoding.full_power(sdp.precoder(solved))
    found = _part_of_the_way(rows, precoder, found, memory.iteration)

    def worst(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, subcarriers)).amax(1)

    found = receivers.unbanded(found.unflatten(0, (-1, subcarriers)) * amplitude)
    solved = solved.replace(
        penalty=worst(solved.penalty),
        residual=worst(solved.residual),
        gap=worst(solved.gap),
        duals=worst(solved.duals),
    )
    if subcarriers > 1:
        found = _reallocated(problem, channel, found)
    return found, solved


def _reallocated(problem: Problem, channel: Tensor, precoder: Tensor) -> Tensor:
    """Set each subcarrier's power p_f in proportion to p_f · ∂rate/∂p_f, a few times over.

    At the fixed point all marginal rates are equal, as in water-filling.
    """
    for _ in range(_ALLOCATION_STEPS):
        log_gain = torch.zeros_like(precoder.real[..., :1, :1]).requires_grad_()
        with torch.enable_grad():
            rate = problem.score(channel, precoder * log_gain.exp()).sum()
            (marginal,) = torch.autograd.grad(rate, log_gain)
        each = precoding.full_power(precoder) * marginal.clamp_min(0).sqrt()
        precoder = streams.full_power(problem.receivers, each)
    return precoder
