"""Block P of Algorithm 1: projected gradient steps on the positions, with the phases held.

``ao`` holds the precoder too. In ``ao-refit`` the precoder *follows*: the rate at any positions is
that of the best beams there, for fixed powers in the dual uplink. ``points`` [B, L, N, 3] are the
positions in wavelengths, for B drops and L layers of N atoms. ``problem.stack(points)`` gives the
metasurface's matrices there, and ``memory`` is what the solver keeps between iterations.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.records import pick
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.discrete import search_ports
from torchfsim.solvers.methods.ao.memory import Memory
from torchfsim.solvers.methods.ao.precoding import Precoding
from torchfsim.solvers.methods.ao.steps import position_step, steepest_slope
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem

_STEPS = 6
_FIRST_STEPS = 10  # if the precoder follows, the first block has far to go
_GROWTH = 3.0  # the largest factor on a move after a step that raised the rate
_SHRINKAGE = 0.4  # the largest factor on it after any other step
_LEAST_MOVE = 1e-7  # wavelengths
_LATTICE_MOVE = 0.6  # of the pitch of discrete positions; a shorter move would be rounded away

RateAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]  # from points to [B] and [B, L, N, 3]


def update_positions(problem: Problem, state: State, memory: Memory) -> tuple[State, Memory]:
    """Solve the paper's position subproblem. ``memory.better_of`` accepts or rejects the answer."""
    layouts = problem.layouts()  # the feasible positions
    if not layouts.moves:  # no atom can move
        return state, memory
    precoding = Precoding.of(problem, state, problem.stack(state.points), memory.refit)
    if layouts.limits.ports:  # Atoms stand only on a grid of ports, so each tries those nearby.
        points, _ = search_ports(
            problem, state.points, state.phases, precoding.score, rephase=False
        )
    elif size := memory.settings.gradient_step:
        _, gradient = _by_autograd(precoding, state.phases)(state.points)
        points = position_step(layouts, state.points, gradient, gradient.new_full((), size))
    else:
        count = _FIRST_STEPS if memory.refit and memory.iteration == 1 else _STEPS
        evaluate = _by_autograd(precoding, state.phases)
        points, move = _adaptive_steps(evaluate, layouts, state.points, memory.move, count)
        memory = memory.replace(move=move)
    moved = precoding.state(points, state.phases, problem.stack(points))
    return memory.better_of(state, moved), memory


def _by_autograd(precoding: Precoding, phases: Tensor) -> RateAndGradient:
    """Return the rate and its gradient as a function of the points.

    The wave goes through the stack in single precision, which is enough for a direction.
    """
    single = precoding.problem.to(torch.float32)
    movable = precoding.problem.layouts().movable  # a mask [L, N, 3] of the free coordinates
    phases = phases.float()

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        leaf = points.float().requires_grad_()
        with torch.enable_grad():
            rate = precoding.score(single.channel(leaf, phases).to(torch.complex128))
            (gradient,) = torch.autograd.grad(rate.sum(), leaf)
        return rate.detach(), gradient * movable

    return evaluate


def _adaptive_steps(
    evaluate: RateAndGradient, layouts: LayoutSet, points: Tensor, move: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Take ``count`` steps from ``points``, and return the points and the next ``move``.

    ``move`` [B, L] is how far each layer's steepest coordinate goes in a step, in wavelengths:

        points ← project(points + move · g / max|g|),   then   move ← max|g| / curvature

    Here g is the layer's gradient, and the curvature is −⟨Δpoints, Δg⟩ / ‖Δpoints‖² over that step
    (Barzilai and Borwein, 1988). A step that does not raise the rate is taken back.
    """
    # ``layouts.step`` is the pitch of discrete positions, or 0 if they are continuous.
    least = max(_LEAST_MOVE, _LATTICE_MOVE * layouts.step)
    most = max(1.0, layouts.step)
    move = move[..., None, None]
    rate, gradient = evaluate(points)
    slope = steepest_slope(gradient)
    for _ in range(count):
        trial = position_step(layouts, points, gradient, move / slope)
        trial_rate, trial_gradient = evaluate(trial)
        change = trial - points
        curvature = _by_layer(change * (gradient - trial_gradient)) / _by_layer(change.square())

        better = trial_rate > rate
        points = pick(better, trial, points)
        gradient = pick(better, trial_gradient, gradient)
        rate = trial_rate.fmax(rate)
        slope = steepest_slope(gradient)
        limit = pick(better, move * _GROWTH, move * _SHRINKAGE)
        move = limit.fmin(slope / tiny(curvature)).clamp(least, most)
    return points, move[..., 0, 0]


def _by_layer(values: Tensor) -> Tensor:
    return values.sum((2, 3), keepdim=True)
