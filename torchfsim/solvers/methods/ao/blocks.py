"""The three blocks of Algorithm 1. Each keeps its update only for the drops that it improves.

In P and T, the paper holds the precoder. With ``refit`` it follows the channel instead.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import wrapped
from torchfsim.caller import usual_modes
from torchfsim.links.base import Link
from torchfsim.links.beams import FixedBeams
from torchfsim.links.digital import Digital
from torchfsim.links.dual import Dual
from torchfsim.links.precoding import allowed, from_uplink, uplink_powers
from torchfsim.model.band import AnyStack, narrowband
from torchfsim.model.elements.waves import with_direct
from torchfsim.model.stack import StackMatrices
from torchfsim.records import Batch, pick
from torchfsim.search.sets.layout import LayoutSet
from torchfsim.solvers.discrete import search_phases, search_ports
from torchfsim.solvers.methods.ao import by_streams, sca
from torchfsim.solvers.methods.ao.moves import gradient_steps
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem

# If the precoder follows, the first position block has far to go, and takes more steps.
_POSITION_STEPS, _FIRST_POSITION_STEPS = 6, 10
_PENALTY_DECAY = 2.3  # per iteration, so that a penalty can find its level from above too
# The first penalties, times N. The paper's loop raises its own; a trust region starts narrow.
_FIRST_PENALTY, _FIRST_TRUST = 0.1, 3.0
_HIGH_RATE = 8.0  # bit/s/Hz; below this rate there is little interference to overshoot on
# The powers go this share of the way to the SDP's, times the iteration. A user that random phases
# leave weak would otherwise be switched off before T could focus on it.
_POWER_STEP = 0.1
_MAX_PENALTY = 1.0  # a penalty that outweighs the rate's curvature in any phase
_LENGTHS = (1.0, 0.25, 0.5, 2.0)  # tried along an SDP's step
_MOMENTA = (0.25, 0.5, 1.0, 2.0)  # tried along the last two sweeps, which zigzag


@dataclass(frozen=True, eq=False)
class Memory(Batch):
    """What each drop carries from one iteration to the next. Column 0 is the precoder's."""

    step: Tensor  # [B, L], each layer's largest move in a position step, in wavelengths
    penalty: Tensor  # [B, 1 + L], at the weights of ``sca.scaled``
    residual: Tensor  # [B, 1 + L]
    gap: Tensor  # [B], the largest duality gap so far
    rejected: Tensor  # [B], steps so far whose SDP could not be certified
    phases: Tensor  # [B, L, N], before the last sweep over the layers
    iteration: Tensor  # [B], from 1
    duals: Tensor  # [B, 1 + L, N + 1], the dual variables of each block's last SDP
    mobility: LayoutSet
    refit: bool  # whether the precoder follows the channel in P and T
    backend: str  # of the SDPs
    moved: bool = False  # whether P has run

    @staticmethod
    def initial(start: State, mobility: LayoutSet, refit: bool, backend: str) -> "Memory":
        _, layers, atoms = start.phases.shape
        zeros = start.score.new_zeros(len(start.score), 1 + layers)
        penalty, none = zeros + _FIRST_PENALTY / atoms, zeros[:, 0]
        if refit:
            stiffness = (start.score[:, None] / _HIGH_RATE).clamp_max(1)
            penalty[:, 1:] += _FIRST_TRUST / atoms * stiffness
        duals = zeros[..., None].repeat(1, 1, atoms + 1)
        step = zeros[:, 1:] + 0.1
        per_drop = step, penalty, zeros, none, none.long(), start.phases, none + 1, duals
        return Memory(*per_drop, mobility, refit, backend)

    def trust_region_held(self, earlier: "Memory") -> Tensor:
        """Return where [B] no step since ``earlier`` overshot a trust region that can narrow."""
        penalty = self.penalty[:, 1:]
        return ((penalty <= earlier.penalty[:, 1:]) | (penalty >= _MAX_PENALTY)).all(1)

    def with_rounds(self, column: int, rounds: sca.Rounds) -> "Memory":
        names = "penalty", "residual", "duals"
        memory = self.replace(**{name: getattr(self, name).clone() for name in names})
        memory.penalty[:, column], memory.residual[:, column] = rounds.penalty, rounds.residual
        memory.duals[:, column, : rounds.duals.shape[1]] = rounds.duals
        gap, rejected = self.gap.maximum(rounds.gap), self.rejected + ~rounds.certified
        return memory.replace(gap=gap, rejected=rejected)


@dataclass(frozen=True, eq=False)
class Precoding:
    """The precoder as a function of the channel, while P or T changes that channel."""

    problem: Problem
    link: Link
    parameters: Tensor

    @staticmethod
    def of(problem: Problem, state: State, stack: AnyStack, refit: bool) -> "Precoding":
        if not refit:
            link = FixedBeams(problem.objective, state.precoder, False, None)
            return Precoding(problem, link, torch.ones_like(problem.weights))
        if not problem.receivers.scalar:
            dual = Dual(problem.objective)
            parameters = dual.matching(stack.channel(state.phases), state.precoder)
            return Precoding(problem, dual, parameters)
        powers = uplink_powers(stack.channel(state.phases), state.precoder)
        return Precoding(problem, Digital(problem.objective, True), powers.sqrt())

    def score(self, channel: Tensor) -> Tensor:
        return self.link.value(channel, self.parameters)

    def state(self, points: Tensor, phases: Tensor, stack: AnyStack) -> State:
        channel = stack.channel(phases)
        precoder = self.link.precoder(channel, self.parameters)
        return State(points, phases, precoder, self.problem.score(channel, precoder))

    def block(
        self, stack: AnyStack, phases: Tensor, weights: Tensor, layer: int
    ) -> tuple[sca.Lifted, Tensor]:
        """Return a layer's lifted problem and present vector, when the precoder follows."""
        if self.problem.receivers.scalar:
            return sca.uplink_block(narrowband(stack), phases, self.parameters, weights, layer)
        return by_streams.uplink_block(self.problem, stack, phases, self.parameters, weights, layer)

    def line_search(
        self,
        stack: AnyStack,
        phases: Tensor,
        step: Tensor,
        lengths: tuple[float, ...],
        layer: int | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the best ``phases`` + length · ``step`` (wrapped to ±π), its score and length."""
        step, scales = wrapped(step), _on_device(lengths, step.device)
        trials = self.problem.snap(phases.addcmul(scales[:, None, None, None], step))
        score, best = self.score(_channels(stack, trials, layer)).nan_to_num(-torch.inf).max(0)
        return trials.take_along_dim(best[None, :, None, None], 0)[0], score, scales[best]


@functools.lru_cache(16)
@usual_modes()
def _on_device(values: tuple[float, ...], device: torch.device) -> Tensor:
    """Return constants, which are uploaded only once because each upload waits for the device."""
    return torch.tensor(values, dtype=torch.float64, device=device)


def _channels(stack: AnyStack, trials: Tensor, layer: int | None) -> Tensor:
    """Return H [C, B, ...] for phases [C, B, L, N], which may differ in only one ``layer``."""
    if layer is None or not isinstance(stack, StackMatrices):
        return torch.stack([stack.channel(trial) for trial in trials])
    after, before = stack.around_layer(trials[0], layer)
    return with_direct((after * stack.shifts(trials[:, :, layer, None])) @ before, stack.direct)


def _if_certified(state: State, rounds: sca.Rounds) -> State:
    return state.replace(score=torch.where(rounds.certified, state.score, -torch.inf))


def _decayed_penalty(memory: Memory, column: int) -> Tensor:
    return (memory.penalty[:, column] / _PENALTY_DECAY).clamp_min(1e-9)


def _precoder_step(
    problem: Problem, channel: Tensor, state: State, memory: Memory, share: Tensor
) -> tuple[Tensor, sca.Rounds]:
    weights = sca.scaled(problem, state)
    block = sca.precoder_block(channel, state.precoder, weights, problem.per_antenna)
    duals, backend = memory.duals[:, 0, :1], memory.backend
    rounds = sca.penalty_loop(*block, _decayed_penalty(memory, 0), duals, backend)
    precoder = rounds.vectors().mT
    if problem.per_antenna:
        precoder = precoder.expand_as(state.precoder)
    precoder = allowed(precoder, problem.per_antenna)  # full power raises every SINR
    if memory.refit:
        before, after = (uplink_powers(channel, each) for each in (state.precoder, precoder))
        precoder = from_uplink(channel, before.lerp(after, share))
    return precoder, rounds


def beamforming(problem: Problem, state: State, memory: Memory) -> tuple[State, Memory]:
    channel = problem.stack(state.points).channel(state.phases)
    share = (_POWER_STEP * memory.iteration).clamp_max(1)[:, None]
    if problem.receivers.scalar:
        precoder, rounds = _precoder_step(problem, channel, state, memory, share)
    else:
        penalty = _decayed_penalty(memory, 0)
        precoder, rounds = by_streams.precoder_step(
            problem, channel, state, penalty, share, memory.backend
        )
    found = state.replace(precoder=precoder, score=problem.score(channel, precoder))
    return state.or_better(_if_certified(found, rounds)), memory.with_rounds(0, rounds)


def phase_shifts(problem: Problem, state: State, memory: Memory) -> tuple[State, Memory]:
    stack, refit = problem.stack(state.points), memory.refit
    bits = problem.feasible_set.phase_bits
    precoding, backend = Precoding.of(problem, state, stack, refit), memory.backend
    entry, direct = state, problem.channels.direct is not None
    _, layers, atoms = state.phases.shape
    for layer in range(layers):
        before, weights = state, sca.scaled(problem, state)
        duals = memory.duals[:, 1 + layer, : atoms + direct]
        if refit:
            block = precoding.block(stack, state.phases, weights, layer)
            rounds = sca.penalty_loop(*block, memory.penalty[:, 1 + layer], duals, backend, most=1)
        else:
            block = sca.phase_block(narrowband(stack), state.phases, state.precoder, weights, layer)
            rounds = sca.penalty_loop(*block, _decayed_penalty(memory, 1 + layer), duals, backend)
        phases = state.phases.clone()
        phases[:, layer] = _angles(rounds.leading[:, 0], block[1][:, 0], direct)
        if refit:
            now = state.phases
            phases, score, length = precoding.line_search(stack, now, phases - now, _LENGTHS, layer)
            found = [state.replace(phases=phases, score=score)]
        if bits:
            only, starts = range(layer, layer + 1), (problem.snap(phases), state.phases)
            levels = (search_phases(stack, each, bits, precoding.score, only) for each in starts)
            found = [precoding.state(state.points, each, stack) for each in levels]
        elif not refit:
            found = [precoding.state(state.points, phases, stack)]
        for candidate in found:
            state = state.or_better(_if_certified(candidate, rounds))
        if refit:  # The penalty is a trust region, which follows the length that was best.
            factor = torch.where(state.score > before.score, length.rsqrt(), sca.GROWTH)
            rounds = rounds.replace(penalty=(rounds.penalty * factor).clamp(1e-9, _MAX_PENALTY))
        memory = memory.with_rounds(1 + layer, rounds)
    if refit:
        step = state.phases - memory.phases
        phases, score, _ = precoding.line_search(stack, state.phases, step, _MOMENTA, None)
        phases = pick(score > state.score, phases, state.phases)
        # So far only the uplink's rates were needed. The precoder that gives them follows once.
        state = entry.or_better(precoding.state(state.points, phases, stack))
    return state, memory.replace(phases=entry.phases)


def _angles(vector: Tensor, present: Tensor, direct: bool) -> Tensor:
    """Return the phases of ``vector``, relative to the direct link or else nearest ``present``."""
    if direct:
        return (vector[:, :-1] * vector[:, -1:].conj()).angle()
    return (vector * (present * vector.conj()).sum(1, keepdim=True)).angle()


def positions(problem: Problem, state: State, memory: Memory) -> tuple[State, Memory]:
    """Move the atoms with the phases held, and keep the result where its exact score is higher."""
    mobility = memory.mobility
    if not mobility.moves:
        return state, memory
    precoding = Precoding.of(problem, state, problem.stack(state.points), memory.refit)
    if mobility.limits.ports:
        found = search_ports(problem, state.points, state.phases, precoding.score, rephase=False)
        points, step = found[0], memory.step
    else:
        single, phases = problem.to(torch.float32), state.phases.float()

        def rate(points: Tensor) -> Tensor:
            return precoding.score(single.channel(points, phases).to(torch.complex128))

        count = _FIRST_POSITION_STEPS if memory.refit and not memory.moved else _POSITION_STEPS
        points, step = gradient_steps(rate, state.points, memory.step, mobility, count)
    moved = precoding.state(points, state.phases, problem.stack(points))
    return state.or_better(moved), memory.replace(step=step, moved=True)
