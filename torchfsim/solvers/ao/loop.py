"""``ao``: the paper's alternating optimisation, Algorithm 1."""

import time

import torch

from torchfsim.model.mobility import Mobility
from torchfsim.records import put, spread, take
from torchfsim.solvers.ao import blocks
from torchfsim.solvers.ao.sca import ACCURATE_GAP
from torchfsim.solvers.problem import (
    History,
    Observer,
    Outcome,
    Problem,
    State,
    Status,
    iteration_limit,
)

BLOCKS = {"P": blocks.positions, "B": blocks.beamforming, "T": blocks.phase_shifts}


def alternate(problem: Problem, start: State, observer: Observer | None) -> Outcome:
    solver, drops = problem.config.solver, len(problem)
    mobility = Mobility(problem.config, problem.device, torch.float64)
    history = History(start, iteration_limit(problem.config), observer)
    everyone = start.replace(points=spread(start.points, drops).clone())
    status = torch.full_like(problem.index, Status.ITERATION_LIMIT)
    iterations = torch.zeros_like(status)

    # From here on, problem, state and memory hold only the drops that are still running.
    state, memory = everyone, blocks.Memory.fresh(start)
    rows = torch.arange(drops, device=problem.device)
    for iteration in range(1, history.iterations + 1):
        opening = state.rate
        metrics: dict[str, torch.Tensor | float] = {}
        for letter in solver.blocks:
            before, began = state.rate, time.perf_counter()
            state, memory = BLOCKS[letter](problem, state, memory, mobility)
            metrics[f"block_seconds/{letter}"] = time.perf_counter() - began
            after = everyone.rate.index_copy(0, rows, state.rate)
            metrics[f"block_gain/{letter}"] = after - everyone.rate.index_copy(0, rows, before)
            metrics[f"sum_rate_after_{letter}"] = after
        everyone = put(everyone, rows, state)

        ending = torch.where(
            state.rate - opening <= solver.tolerance, Status.CONVERGED, Status.ITERATION_LIMIT
        )
        ending = torch.where(memory.gap <= ACCURATE_GAP, ending, Status.FAILED_SDP)
        status = status.index_copy(0, rows, ending)
        iterations = iterations.index_fill(0, rows, iteration)
        metrics["ao/share_converged"] = (status == Status.CONVERGED).double()
        metrics |= _health(memory, solver.blocks, mobility.moves)
        history.add(everyone.rate, everyone.points, everyone.phases, **metrics)

        running = (ending == Status.ITERATION_LIMIT).nonzero()[:, 0]  # the one sync
        if not len(running):
            break
        if len(running) < len(rows):
            problem, rows = problem.take(running), rows[running]
            state, memory = take(state, running), take(memory, running)

    rates = history.rates + history.rates[-1:] * (history.iterations + 1 - len(history.rates))
    return Outcome(everyone, torch.stack(rates, 1), status, iterations)


def _health(memory: blocks.Memory, order: str, moves: bool) -> dict[str, torch.Tensor]:
    """The running drops' step sizes, penalties and residuals, for the observer."""
    metrics = {}
    if "P" in order and moves:
        metrics["ao/step_size_wavelengths"] = memory.step.mean()
    for letter, columns in (("B", slice(0, 1)), ("T", slice(1, None))):
        if letter in order:
            metrics[f"rank_one_residual/{letter}"] = memory.residual[:, columns].amax()
            metrics[f"penalty_weight/{letter}"] = memory.penalty[:, columns].log().mean().exp()
            metrics["ao/largest_duality_gap"] = memory.gap.amax()
    return metrics
