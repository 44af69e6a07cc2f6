"""``ao``, the paper's Algorithm 1, and ``ao-refit``, whose precoder follows in every block."""

import time

import torch

from torchfsim.records import broadcast, put, take
from torchfsim.solvers.methods.ao import blocks
from torchfsim.solvers.methods.ao.start import for_separable_users
from torchfsim.solvers.outcome import History, Observer, Outcome, State, settled
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request
from torchfsim.solvers.status import Status

BLOCKS = {"P": blocks.positions, "B": blocks.beamforming, "T": blocks.phase_shifts}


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
    solver, drops = request.settings, len(problem)
    refit = refit and not refit_obstacle(problem.per_antenna, request.blocks)
    mobility = problem.layouts()
    if not request.warm and "B" in request.blocks:
        start = for_separable_users(problem, start, "T" in request.blocks)
    history = History(start, request.iteration_limit, observer)
    all_drops = start.replace(points=broadcast(start.points, drops).clone())
    status = torch.full_like(problem.index, Status.ITERATION_LIMIT)
    iterations, rejected = torch.zeros_like(status), torch.zeros_like(status)

    # From here on, problem, state and memory hold only the drops that are still running.
    state, memory = all_drops, blocks.Memory.initial(start, mobility, refit, solver.sdp)
    rows = torch.arange(drops, device=problem.device)
    for iteration in range(1, history.iterations + 1):
        previous, earlier = state.score, memory
        metrics: dict[str, torch.Tensor | float] = {}
        for letter in request.blocks:
            before, began = state.score, time.perf_counter()
            state, memory = BLOCKS[letter](problem, state, memory)
            metrics[f"block_seconds/{letter}"] = time.perf_counter() - began
            after = all_drops.score.index_copy(0, rows, state.score)
            metrics[f"block_gain/{letter}"] = after - all_drops.score.index_copy(0, rows, before)
            metrics[f"sum_rate_after_{letter}"] = after
        all_drops = put(all_drops, rows, state)
        memory = memory.replace(iteration=memory.iteration + 1)

        stopped = settled(previous, state.score, solver.tolerance)
        if refit:  # A step that went too far says nothing about the optimum.
            stopped &= memory.trust_region_held(earlier)
        # Without a certificate, no gain is no sign of convergence.
        certified = memory.rejected == earlier.rejected
        ending = torch.where(stopped & certified, Status.CONVERGED, Status.ITERATION_LIMIT)
        if solver.sdp != "batched":
            ending, stopped = ending.where(certified, Status.FAILED_SDP), stopped | ~certified
        status = status.index_copy(0, rows, ending)
        iterations = iterations.index_fill(0, rows, iteration)
        rejected = rejected.index_copy(0, rows, memory.rejected)
        metrics["ao/share_converged"] = (status == Status.CONVERGED).double()
        metrics["ao/rejected_steps"] = rejected.double()
        metrics |= _diagnostics(memory, request.blocks)
        running = (~stopped & state.score.isfinite()).nonzero()[:, 0]  # the one sync
        history.add(all_drops.score, all_drops.points, all_drops.phases, metrics, not len(running))
        if not len(running):
            break
        if len(running) < len(rows):
            problem, rows = problem.take(running), rows[running]
            state, memory = take(state, running), take(memory, running)

    rates = history.scores + history.scores[-1:] * (history.iterations + 1 - len(history.scores))
    return Outcome(all_drops, torch.stack(rates, 1), status, iterations, rejected)


def _diagnostics(memory: blocks.Memory, order: str) -> dict[str, torch.Tensor]:
    """Return the running drops' step sizes, penalties and residuals, for the observer."""
    metrics = {}
    if "P" in order and memory.mobility.moves:
        metrics["ao/step_size_wavelengths"] = memory.step.mean()
    for letter, columns in (("B", slice(0, 1)), ("T", slice(1, None))):
        if letter in order:
            metrics[f"rank_one_residual/{letter}"] = memory.residual[:, columns].amax()
            metrics[f"penalty_weight/{letter}"] = memory.penalty[:, columns].log().mean().exp()
            metrics["ao/largest_duality_gap"] = memory.gap.amax()
    return metrics
