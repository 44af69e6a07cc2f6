"""The outer loop of ``ao``, which is the paper's Algorithm 1, and of ``ao-refit``.

An iteration updates the blocks P (positions), B (beamforming) and T (phases θ) in the requested
order. ``ao`` holds the precoder during P and T. With ``refit`` the precoder *follows* the channel:
only the powers of the dual uplink are held, and the beams are always the best for those powers.
"""

import time

import torch
from torch import Tensor

from torchfsim.records import broadcast, take
from torchfsim.solvers.methods.ao.beamforming import update_precoder
from torchfsim.solvers.methods.ao.memory import Memory
from torchfsim.solvers.methods.ao.phases import update_phases
from torchfsim.solvers.methods.ao.positions import update_positions
from torchfsim.solvers.methods.ao.progress import Progress
from torchfsim.solvers.methods.ao.start import for_separable_users
from torchfsim.solvers.outcome import Observer, Outcome, State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.status import Status

BLOCKS = {"P": update_positions, "B": update_precoder, "T": update_phases}


def refit_obstacle(per_antenna: bool, blocks: str) -> str | None:
    """Return why the precoder cannot follow the channel, or None if it can."""
    if per_antenna:
        return "per-antenna precoding has no beams that could follow"
    if "B" not in blocks:
        return f"solver.order = {blocks} holds the precoder"
    return None


def alternate(
    problem: Problem, start: State, request: Request, observer: Observer | None, refit: bool
) -> Outcome:
    """Update one block at a time, until the sum rate settles or the iterations run out."""
    refit = refit and not refit_obstacle(problem.per_antenna, request.blocks)
    # A warm start was given or searched for, so it keeps its choice of users.
    if not request.warm and "B" in request.blocks:
        start = for_separable_users(problem, start, may_focus="T" in request.blocks)

    # ``problem``, ``state`` and ``memory`` hold only the running drops, and ``progress`` holds all.
    state = start.replace(points=broadcast(start.points, len(problem)).clone())
    memory = Memory.initial(start, request.settings, refit)
    progress = Progress(state, request, observer, problem.layouts().moves)
    for iteration in range(1, request.iteration_limit + 1):
        memory = memory.replace(iteration=iteration)
        last_state = state
        last_memory = memory
        for letter in request.blocks:
            began = time.perf_counter()
            state, memory = BLOCKS[letter](problem, state, memory)
            progress.after_block(letter, state, time.perf_counter() - began)

        status, stops = _ending(last_state, state, last_memory, memory)
        running = stops.logical_not().nonzero()[:, 0]  # the loop's one wait for the device
        progress.after_iteration(state, memory, status, running)
        if not len(running):
            break
        if len(running) < len(problem):
            problem = problem.take(running)
            state = take(state, running)
            memory = take(memory, running)
    return progress.outcome()


def _ending(
    last_state: State, state: State, last_memory: Memory, memory: Memory
) -> tuple[Tensor, Tensor]:
    """Return each drop's status [B] if this iteration were its last, and whether it stops."""
    settings = memory.settings
    change = (state.score - last_state.score).abs()
    relative = settings.tolerances == "relative"
    stops = change <= settings.tolerance * (state.score.abs().clamp_max(1) if relative else 1)
    if memory.refit:  # A step that went too far says nothing about the optimum.
        stops &= memory.trust_region_held(last_memory)

    # An SDP whose duality gap stays large is rejected. A drop that gains nothing for that reason
    # has not converged.
    certified = memory.rejected == last_memory.rejected
    status = torch.where(stops & certified, Status.CONVERGED, Status.ITERATION_LIMIT)
    if settings.sdp != "batched":
        status = status.where(certified, Status.FAILED_SDP)
        stops |= ~certified
    return status, stops | ~state.score.isfinite()
