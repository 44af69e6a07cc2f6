"""Block T of Algorithm 1: the paper's phase-shift SDP for one layer after another.

The positions are held. ``ao`` holds the precoder too, while ``ao-refit`` (``memory.refit``) holds
only the powers of the dual uplink, and scores any phases with the best beams for them. A layer's
SDP finds V ≈ v vᴴ for its shifts v = e^jθ, and ``memory.better_of`` accepts or rejects the result.
There are B drops, L layers of N atoms, and C trial lengths. A *sweep* updates every layer once.
"""

import torch
from torch import Tensor

from torchfsim.algebra import wrapped
from torchfsim.devices import remembered_on_device
from torchfsim.model.band import AnyStack
from torchfsim.model.elements.waves import with_direct
from torchfsim.model.stack import StackMatrices
from torchfsim.records import pick
from torchfsim.solvers.discrete import search_phases
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.methods.ao.memory import LEAST_PENALTY, MOST_PENALTY, Memory
from torchfsim.solvers.methods.ao.penalty import MOST_ROUNDS, penalty_loop
from torchfsim.solvers.methods.ao.precoding import Precoding
from torchfsim.solvers.methods.ao.steps import PhaseSdp, with_layer
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem

_LENGTHS = (1.0, 0.25, 0.5, 2.0)  # tried along an SDP's step
_MOMENTA = (0.25, 0.5, 1.0, 2.0)  # tried along the last two sweeps, which zigzag


def update_phases(problem: Problem, state: State, memory: Memory) -> tuple[State, Memory]:
    stack = problem.stack(state.points)
    precoding = Precoding.of(problem, state, stack, memory.refit)
    update_layer = _with_refit if memory.refit else _with_held_precoder
    before_sweep = state
    for layer in range(state.phases.shape[1]):
        state, memory = update_layer(precoding, stack, state, memory, layer)
    if memory.refit:
        momentum = state.phases - memory.phases  # the change over this sweep and the last
        phases, score, _ = _line_search(
            precoding, stack, state.phases, momentum, _MOMENTA, layer=None
        )
        phases = pick(score > state.score, phases, state.phases)
        # So far only the uplink's rates were needed. Their precoder is computed once, here.
        state = memory.better_of(before_sweep, precoding.state(state.points, phases, stack))
    return state, memory.replace(phases=before_sweep.phases)


def _with_held_precoder(
    precoding: Precoding, stack: AnyStack, state: State, memory: Memory, layer: int
) -> tuple[State, Memory]:
    """Update one layer as the paper does: by the penalty loop, until V has rank one."""
    phases, solved = _solve_layer(precoding, stack, state, memory, layer, MOST_ROUNDS)
    if precoding.problem.feasible_set.phase_bits:
        found = _best_levels(precoding, stack, state, phases, layer)
    else:
        found = precoding.state(state.points, phases, stack)
    state = memory.better_of(state, found, solved.certified)
    return state, memory.after(1 + layer, solved)


def _with_refit(
    precoding: Precoding, stack: AnyStack, state: State, memory: Memory, layer: int
) -> tuple[State, Memory]:
    """Update one layer by one SDP and a line search.

    The rank-one penalty keeps V near the present phases, so it serves as a trust region.
    """
    phases, solved = _solve_layer(precoding, stack, state, memory, layer, most_rounds=1)
    change = phases - state.phases
    phases, score, length = _line_search(precoding, stack, state.phases, change, _LENGTHS, layer)
    if precoding.problem.feasible_set.phase_bits:
        found = _best_levels(precoding, stack, state, phases, layer)
    else:
        found = state.replace(phases=phases, score=score)
    updated = memory.better_of(state, found, solved.certified)

    # A best length above 1 lowers the penalty, for longer steps. One below 1, or no gain at all,
    # raises the penalty.
    gained = updated.score > state.score
    factor = torch.where(gained, length.rsqrt(), memory.settings.penalty_growth)
    penalty = (solved.penalty * factor).clamp(LEAST_PENALTY, MOST_PENALTY)
    return updated, memory.after(1 + layer, solved.replace(penalty=penalty))


def _solve_layer(
    precoding: Precoding,
    stack: AnyStack,
    state: State,
    memory: Memory,
    layer: int,
    most_rounds: int,
) -> tuple[Tensor, sca.Approximation]:
    """Return all phases [B, L, N] with the SDP's answer in that ``layer``, and its V."""
    sdp = PhaseSdp.of(precoding, stack, state, layer)
    penalty = memory.opening_penalty(1 + layer)
    duals = memory.duals[:, 1 + layer, : sdp.vectors.shape[-1]]
    solved = penalty_loop(sdp.lifted, sdp.vectors, penalty, duals, memory.settings, most_rounds)
    return with_layer(state.phases, layer, sdp.phases(solved)), solved


def _best_levels(
    precoding: Precoding, stack: AnyStack, state: State, phases: Tensor, layer: int
) -> State:
    """Search the layer's phase levels from the rounded ``phases``, and from the present ones."""
    problem = precoding.problem
    bits = problem.feasible_set.phase_bits

    def searched(start: Tensor) -> State:
        levels = search_phases(stack, start, bits, precoding.score, range(layer, layer + 1))
        return precoding.state(state.points, levels, stack)

    from_present = searched(state.phases)
    from_rounded = searched(problem.snap(phases))
    return from_present.replaced_where(from_rounded.score >= from_present.score, from_rounded)


def _line_search(
    precoding: Precoding,
    stack: AnyStack,
    phases: Tensor,
    change: Tensor,
    lengths: tuple[float, ...],
    layer: int | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best of ``phases`` + length · ``change``, with its score and its length.

    The change is wrapped to ±π. Name a ``layer`` if only that one changes, so that the waves
    through the other layers are computed once.
    """
    scales = _constants(lengths, phases.device, phases.dtype)
    trials = phases.addcmul(scales[:, None, None, None], wrapped(change))  # [C, B, L, N]
    trials = precoding.problem.snap(trials)
    scores = precoding.score(_channels(stack, trials, layer))
    score, best = scores.nan_to_num(-torch.inf).max(0)
    return trials.take_along_dim(best[None, :, None, None], 0)[0], score, scales[best]


@remembered_on_device(16)
def _constants(values: tuple[float, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def _channels(stack: AnyStack, trials: Tensor, layer: int | None) -> Tensor:
    """Return H [C, B, ...] for phases [C, B, L, N], which may differ in only one ``layer``."""
    if layer is None or not isinstance(stack, StackMatrices):
        return torch.stack([stack.channel(trial) for trial in trials])
    after, before = stack.around_layer(trials[0], layer)
    shifts = stack.shifts(trials[:, :, layer, None])  # H = after · diag(shifts) · before + direct
    return with_direct((after * shifts) @ before, stack.direct)
