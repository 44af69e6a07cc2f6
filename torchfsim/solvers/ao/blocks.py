"""The three blocks of Algorithm 1. Each keeps its update only for the drops that it improves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.model.mobility import Mobility
from torchfsim.model.propagation import cascade
from torchfsim.records import Batch, pick
from torchfsim.solvers.ao import sca
from torchfsim.solvers.discrete import search_phases, search_ports
from torchfsim.solvers.precoding import allowed
from torchfsim.solvers.problem import Problem, State

POSITION_TRIALS = 10
_RELAX = 2.0  # a carried penalty falls by this, so that it can find its level from above too


@dataclass(frozen=True, eq=False)
class Memory(Batch):
    """What each drop carries from one iteration to the next. Column 0 is the precoder's."""

    step: Tensor  # [B], the largest move of a position step, in wavelengths
    penalty: Tensor  # [B, 1 + L]
    residual: Tensor  # [B, 1 + L]
    gap: Tensor  # [B], the largest duality gap so far

    @staticmethod
    def fresh(start: State) -> "Memory":
        zeros = start.rate.new_zeros(len(start.rate), 1 + start.phases.shape[1])
        scale = start.rate.clamp(1e-6, 1)[:, None] / start.phases.shape[2]
        return Memory(zeros[:, 0] + 0.1, zeros + 0.1 * scale, zeros, zeros[:, 0])

    def noting(self, column: int, rounds: sca.Rounds) -> "Memory":
        penalty, residual = self.penalty.clone(), self.residual.clone()
        penalty[:, column], residual[:, column] = rounds.penalty, rounds.residual
        return self.replace(penalty=penalty, residual=residual, gap=self.gap.maximum(rounds.gap))


def _if_accurate(rate: Tensor, rounds: sca.Rounds) -> Tensor:
    return torch.where(rounds.gap <= sca.ACCURATE_GAP, rate, -torch.inf)


def _carried(memory: Memory, column: int) -> Tensor:
    return (memory.penalty[:, column] / _RELAX).clamp_min(1e-9)


def beamforming(
    problem: Problem, state: State, memory: Memory, _: Mobility
) -> tuple[State, Memory]:
    channel = cascade(problem.stack(state.points), state.phases)
    block = sca.precoder_block(channel, state.precoder, problem.weights, problem.per_antenna)
    rounds = sca.penalty_loop(*block, _carried(memory, 0), problem.config.solver.sdp)
    precoder = rounds.vectors().mT
    if problem.per_antenna:
        precoder = precoder.expand_as(state.precoder)
    precoder = allowed(precoder, problem.per_antenna)  # full power raises every SINR
    rate = _if_accurate(problem.score(channel, precoder), rounds)
    return state.or_better(state.replace(precoder=precoder, rate=rate)), memory.noting(0, rounds)


def phase_shifts(
    problem: Problem, state: State, memory: Memory, _: Mobility
) -> tuple[State, Memory]:
    stack, bits = problem.stack(state.points), problem.config.surface.phase_bits

    def score(channel: Tensor) -> Tensor:
        return problem.score(channel, state.precoder)

    for layer in range(state.phases.shape[1]):
        block = sca.phase_block(stack, state.phases, state.precoder, problem.weights, layer)
        rounds = sca.penalty_loop(*block, _carried(memory, 1 + layer), problem.config.solver.sdp)
        vector = rounds.leading[:, 0]
        # V fixes the vector only up to a common turn. A direct link settles it; else turn least.
        if stack.direct is None:
            vector = vector * (block[1][:, 0] * vector.conj()).sum(1, keepdim=True)
        else:
            vector = vector[:, :-1] * vector[:, -1:].conj()
        phases = state.phases.clone()
        phases[:, layer] = problem.snap(vector.angle())
        for candidate in (phases, state.phases) if bits else (phases,):
            if bits:
                candidate = search_phases(stack, candidate, bits, score, range(layer, layer + 1))
            rate = _if_accurate(score(cascade(stack, candidate)), rounds)
            state = state.or_better(state.replace(phases=candidate, rate=rate))
        memory = memory.noting(1 + layer, rounds)
    return state, memory


def positions(
    problem: Problem, state: State, memory: Memory, mobility: Mobility
) -> tuple[State, Memory]:
    """Projected gradient steps. A drop's step grows after a success and shrinks after a failure."""
    if not mobility.moves:
        return state, memory
    if mobility.port_pitch:
        points, _ = search_ports(
            problem,
            state.points,
            state.phases,
            lambda channel: problem.score(channel, state.precoder),
            rephase=False,
        )
        rate = problem.rate(points, state.phases, state.precoder)
        return state.or_better(state.replace(points=points, rate=rate)), memory

    def climb(points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            rate = problem.rate(points, state.phases, state.precoder)
            gradient = torch.autograd.grad(rate.sum(), points)[0] * mobility.movable
        return rate.detach(), gradient / tiny(gradient.abs().amax((1, 2, 3), keepdim=True))

    least, most = max(1e-7, 0.6 * mobility.step), max(1.0, mobility.step)
    step, direction = memory.step, climb(state.points)[1]
    for _ in range(POSITION_TRIALS):
        points = mobility.project(state.points + step[:, None, None, None] * direction)
        rate, new_direction = climb(points)
        better = rate > state.rate
        direction = pick(better, new_direction, direction)
        state = state.or_better(state.replace(points=points, rate=rate))
        step = torch.where(better, step * 1.5, step * 0.35).clamp(least, most)
    return state, memory.replace(step=step)
