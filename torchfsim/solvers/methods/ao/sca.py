"""The paper's two SDP blocks: successive convex approximation with a rank-one penalty."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import normalised, outer, power, tiny
from torchfsim.links.precoding import plus_identity
from torchfsim.model.stack import StackMatrices
from torchfsim.records import Batch, put, take
from torchfsim.sdp import Sdp, solve_sdp
from torchfsim.sdp.form import diagonal
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem

ACCURATE_GAP = 1e-3  # nats, at the weights of ``scaled``; a step with a larger gap is rejected
# The most that a leak may cost, relative to the signal. Double precision cannot certify a stiffer
# SDP, and none is needed: what leaks in the optimum falls with the square of the cost.
_MAX_LEAK_COST = 1e7
RANK_ONE = 1e-4  # the paper's ε, as a share of the trace
GROWTH = 4.0  # the paper's 1/α
MAX_ROUNDS = 12
_POWER_STEPS = 16


@dataclass(frozen=True, eq=False)
class Lifted(Batch):
    """A block's rate in its lifted variable V: stream i reaches user k with power fᴴVf.

    For the phases, f is column (k, i) of ``beams`` in the one block. For the precoder, it is
    column (k, 0) of block i. ``own`` marks the columns that carry a user's own stream.
    """

    beams: Tensor  # [B, J, n, K, r]
    own: Tensor  # [1, J, 1, K, r]
    weights: Tensor  # [B, K]
    constraint: str
    noise: Tensor | float = 1.0  # [B, K]

    @property
    def interferes(self) -> bool:
        return self.own.numel() > 1

    def surrogate(self, matrix: Tensor, leading: Tensor, penalty: Tensor) -> Sdp:
        """Return the SDP with the interference and the spectral norm linearised at V.

        ``leading`` holds V's leading eigenvectors e. The penalty is tr V − eᴴVe.
        """
        image = (matrix @ self.beams.flatten(-2)).view_as(self.beams)
        powers = (image * self.beams.conj()).sum(2, keepdim=True).real.clamp_min(0)
        total = powers.sum((1, 2, 4)) + self.noise
        user = (slice(None), None, None, slice(None), None)
        cost = (leading * -penalty[:, None, None])[..., None] * leading[..., None, :].conj()
        diagonal(cost).add_(penalty[:, None, None])
        if self.interferes:
            interference = (powers * ~self.own).sum((1, 2, 4)) + 1
            interference = interference.maximum(total / _MAX_LEAK_COST)
            leakage = self.beams * (~self.own * (self.weights / interference).sqrt()[user])
            cost = cost + leakage.flatten(-2) @ leakage.flatten(-2).mH
        # Each log's argument is divided by its present value. A zero weight has no interior.
        weights = self.weights.clamp_min(1e-9)
        beams = self.beams * total.rsqrt()[user]
        return Sdp(beams, self.noise / total, weights, cost, self.constraint)


@dataclass(frozen=True, eq=False)
class Rounds(Batch):
    """The state of the penalty loop, for each drop."""

    matrix: Tensor  # [B, J, n, n]
    leading: Tensor  # [B, J, n], of unit norm
    penalty: Tensor  # [B], the paper's 1/μ
    residual: Tensor  # [B], (‖V‖_* − ‖V‖₂) / ‖V‖_*
    gap: Tensor  # [B], the largest so far
    duals: Tensor  # [B, constraints], of the last SDP, for the next to start from

    @property
    def certified(self) -> Tensor:
        return self.gap <= ACCURATE_GAP

    def vectors(self) -> Tensor:
        """Return v [B, J, n] with V ≈ v vᴴ."""
        return self.leading * _rayleigh(self.matrix, self.leading).clamp_min(0).sqrt()[..., None]


def scaled(problem: Problem, state: State) -> Tensor:
    """Return weights [B, K] at which a drop's objective is not small, whatever its SNR and units.

    The SDPs' tolerances and penalties are absolute, so this makes them relative to the drop.
    """
    typical = problem.weights.sum(1) / problem.objective.counted.sum(1)
    size = state.score.minimum(typical).maximum(1e-9 * typical)
    return problem.weights / tiny(size)[:, None]


def phase_block(
    stack: StackMatrices, phases: Tensor, precoder: Tensor, weights: Tensor, layer: int
) -> tuple[Lifted, Tensor]:
    """Return one layer's lifted problem under a held precoder, and its present vector."""
    terms, vector = stack.layer_terms(phases, layer)
    own = torch.eye(precoder.shape[-1], dtype=torch.bool, device=phases.device)[None, None, None]
    beams = (terms @ precoder[:, None]).conj_physical()[:, None]
    return Lifted(beams, own, weights, "diagonal"), vector


def uplink_block(
    stack: StackMatrices, phases: Tensor, root_powers: Tensor, weights: Tensor, layer: int
) -> tuple[Lifted, Tensor]:
    """Return one layer's lifted problem when the precoder follows, and its present vector.

    User k's rate is log min {‖u‖² + ‖uᴴ A H‖² : u_k = 1} for the uplink amplitudes A. With u held
    at its best, all M terms are signal, and nothing interferes.
    """
    terms, vector = stack.layer_terms(phases, layer)
    terms = terms * root_powers[:, None, :, None]
    rows = (terms * vector.mT[..., None]).sum(1)
    filters = torch.linalg.inv_ex(plus_identity(rows @ rows.mH)).inverse
    filters = filters / diagonal(filters)[:, None]
    beams = (filters.mH[:, None] @ terms).conj_physical()[:, None]
    own = torch.ones(1, 1, 1, 1, 1, dtype=torch.bool, device=phases.device)
    return Lifted(beams, own, weights, "diagonal", power(filters).sum(1)), vector


def precoder_block(
    channel: Tensor, precoder: Tensor, weights: Tensor, per_antenna: bool
) -> tuple[Lifted, Tensor]:
    """Return the lifted beamforming problem and its vectors. Per antenna, the blocks are 1×1."""
    users = channel.shape[1]
    own = torch.eye(users, dtype=torch.bool, device=channel.device)[None, :, None, :, None]
    rows = channel.mT.conj_physical()
    if per_antenna:
        beams, vectors = rows[:, :users, None], diagonal(precoder)[..., None]
    else:
        beams, vectors = rows[:, None].repeat(1, users, 1, 1), precoder.mT
    return Lifted(beams[..., None].contiguous(), own, weights, "trace"), vectors


def _rayleigh(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.conj() * (matrix @ vector[..., None])[..., 0]).real.sum(-1)


def leading_eigenvector(matrix: Tensor, guess: Tensor) -> Tensor:
    """Return it by power iteration from a unit ``guess``: ``eigh`` is slower and syncs on CUDA.

    A little of V's largest column is added, since a beam that was off has no direction.
    """
    entries = diagonal(matrix).real
    matrix = matrix * tiny(entries.sum(-1)).reciprocal()[..., None, None]
    row = matrix.take_along_dim(entries.argmax(-1)[..., None, None], -2)
    row = guess.conj()[..., None, :] + 1e-3 * row
    for _ in range(_POWER_STEPS):
        row = row @ matrix
    return normalised(row[..., 0, :].conj_physical(), -1)


def penalty_loop(
    lifted: Lifted,
    vectors: Tensor,
    penalty: Tensor,
    duals: Tensor,
    backend: str,
    most: int = MAX_ROUNDS,
) -> Rounds:
    """Solve, raise the penalty and solve again, until V has rank one or for ``most`` rounds."""
    zero = torch.zeros_like(penalty)
    now = answer = Rounds(outer(vectors), normalised(vectors, -1), penalty, zero, zero, duals)
    rows = torch.arange(len(penalty), device=penalty.device)
    for done in range(1, most + 1):
        sdp = lifted.surrogate(now.matrix, now.leading, now.penalty)
        # Interference makes the cost too stiff for the gradient steps that would find the duals.
        guess = now.duals if lifted.interferes else None
        solution = solve_sdp(sdp, backend, prices=guess, start=vectors)
        assert solution.prices is not None
        duals = solution.prices.masked_fill(solution.gap[:, None] > ACCURATE_GAP, 0)
        matrix = solution.matrix.nan_to_num(0, 0, 0)
        leading = leading_eigenvector(matrix, now.leading)
        trace = tiny(diagonal(matrix).real.sum((1, 2)))
        residual = (1 - _rayleigh(matrix, leading).sum(1) / trace).clamp_min(0)
        now = Rounds(matrix, leading, now.penalty, residual, now.gap.maximum(solution.gap), duals)
        answer = put(answer, rows, now) if len(rows) < len(penalty) else now
        if done == most:
            break
        unfinished = (residual > RANK_ONE) & now.certified
        running = unfinished.nonzero()[:, 0]  # the one sync
        if not len(running):
            break
        lifted, now, rows = take(lifted, running), take(now, running), rows[running]
        now, vectors = now.replace(penalty=now.penalty * GROWTH), now.vectors()
    return answer
