"""The paper's two SDPs, and one step of successive convex approximation (SCA) on either.

A vector v of beam weights or phase shifts is *lifted* to the matrix V = v vᴴ. The rate is then a
difference of concave functions of V, of which the second is linearised at the present design:

    maximise Σ_k w_k [log(received_k(V) + noise) − interference_k(V) / present interference_k]
             − ρ (tr V − eᴴ V e)

The last term is the rank-one penalty, with the present leading eigenvector e and the paper's 1/μ
as ρ. Everything here is differentiable.

There are B drops, K users and M antennas. V has J blocks of size n: one block for a layer's phases,
or one for each user's beam. Each user's logarithm has r columns in each block.
"""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchfsim.algebra import finite_or_zero, identity, normalised, outer, power, root, tiny
from torchfsim.links.precoding import plus_identity
from torchfsim.model.stack import StackMatrices
from torchfsim.records import Batch
from torchfsim.sdp import Sdp, solve_sdp
from torchfsim.sdp.form import diagonal
from torchfsim.solvers.problem import Problem

ACCURATE_GAP = 1e-3  # nats, at the ``scaled_weights``; a step with a larger gap is rejected
# The most that a leak may cost, relative to the signal. Double precision cannot certify a stiffer
# SDP, and none is needed: what leaks in the optimum falls with the square of the cost.
_MAX_LEAK_COST = 1e7
_POWER_STEPS = 16  # for the leading eigenvector; the others are small under the penalty
_USUAL_PENALTY = 20  # ρ·N; one SDP gained most between 3 and 30, for 16 to 64 atoms
_LEAST_WEIGHT = 1e-9  # of a user's logarithm
_GRAM_FLOOR = 1e-14  # keeps the Gram matrix of unit rows definite if those are dependent

T = TypeVar("T", float, Tensor)


@dataclass(frozen=True, eq=False)
class Lifted(Batch):
    """A block's rate in its lifted variable V: stream i reaches user k with power fᴴVf.

    For the phases, f is column (k, i) of ``beams`` in the one block. For the precoder, it is
    column (k, 0) of block i. ``own`` marks the columns that carry a user's own stream.
    """

    beams: Tensor  # [B, J, n, K, r]
    own: Tensor  # [1, J, 1, K, r]
    weights: Tensor  # [B, K]
    constraint: str  # "diagonal" for diag V = 1 (phases), or "trace" for tr V ≤ 1 (precoder)
    noise: Tensor | float = 1.0  # [B, K]

    @property
    def interferes(self) -> bool:
        """Whether any column is interference. An ``own`` of one entry marks all as signal."""
        return self.own.numel() > 1

    def surrogate(self, matrix: Tensor, leading: Tensor, penalty: Tensor) -> Sdp:
        """Return the SDP with the interference and the spectral norm linearised at V.

        ``leading`` holds V's leading eigenvectors e, and ``penalty`` [B] is ρ.
        """
        image = (matrix @ self.beams.flatten(-2)).view_as(self.beams)
        powers = (image * self.beams.conj()).sum(2, keepdim=True).real.clamp_min(0)
        received = powers.sum((1, 2, 4)) + self.noise  # [B, K]

        # ρ (I − e eᴴ)
        penalty = penalty[:, None, None]
        cost = (leading * -penalty)[..., None] * leading[..., None, :].conj()
        diagonal(cost).add_(penalty)
        if self.interferes:
            interference = (powers * ~self.own).sum((1, 2, 4)) + 1
            interference = interference.maximum(received / _MAX_LEAK_COST)
            # The cost gains Σ_k (w_k / interference_k) Σ f fᴴ, over user k's interfering columns f.
            root_prices = _by_user(root(self.weights / interference))
            leakage = (self.beams * (~self.own * root_prices)).flatten(-2)
            cost = cost + leakage @ leakage.mH

        # Each logarithm's argument is divided by its present value.
        beams = self.beams * _by_user(received.rsqrt())
        weights = self.weights.clamp_min(_LEAST_WEIGHT)
        return Sdp(beams, self.noise / received, weights, cost, self.constraint)


def _by_user(values: Tensor) -> Tensor:
    """Return ``values`` [B, K] with the axes of ``Lifted.beams``."""
    return values[:, None, None, :, None]


@dataclass(frozen=True, eq=False)
class Approximation(Batch):
    """A lifted design V, at which the next SDP is linearised, and how it was found."""

    matrix: Tensor  # V, [B, J, n, n]
    leading: Tensor  # [B, J, n], its leading eigenvectors, of unit norm
    largest_eigenvalues: Tensor  # ‖V‖₂, [B, J]
    residual: Tensor  # [B], 1 − Σ‖V‖₂ / Σ tr V over the blocks, which is 0 at rank one
    penalty: Tensor  # [B], ρ for the next SDP
    gap: Tensor  # [B], the largest duality gap of the SDPs that led here
    duals: Tensor  # [B, constraints], of the last SDP, for the next to start from

    @staticmethod
    def at(vectors: Tensor, penalty: Tensor, duals: Tensor) -> "Approximation":
        """Return V = v vᴴ for the present ``vectors`` [B, J, n]."""
        zero = torch.zeros_like(penalty)
        return Approximation(
            matrix=outer(vectors),
            leading=normalised(vectors, -1),
            largest_eigenvalues=power(vectors).sum(-1),
            residual=zero,
            penalty=penalty,
            gap=zero,
            duals=duals,
        )

    @property
    def certified(self) -> Tensor:
        return self.gap <= ACCURATE_GAP

    def largest_residual(self) -> Tensor:
        """Return the paper's measure [B]: ‖V‖_* − ‖V‖₂ of the block in which it is largest."""
        traces = diagonal(self.matrix).real.sum(2)
        return (traces - self.largest_eigenvalues).amax(1)

    def vectors(self) -> Tensor:
        """Return v [B, J, n] with V ≈ v vᴴ."""
        return self.leading * root(self.largest_eigenvalues.clamp_min(0))[..., None]


def step(
    lifted: Lifted, present: Approximation, start: Tensor, backend: str, tolerance: float = 1e-5
) -> Approximation:
    """Solve the SDP that is linearised at ``present``, to a duality gap of ``tolerance``.

    The solver begins at the vectors ``start`` [B, J, n].
    """
    sdp = lifted.surrogate(present.matrix, present.leading, present.penalty)
    # Interference makes the cost too stiff for the gradient steps that would find the duals.
    guess = present.duals if lifted.interferes else None
    solution = solve_sdp(sdp, backend, tolerance=tolerance, prices=guess, start=start)
    assert solution.prices is not None
    duals = solution.prices.masked_fill(solution.gap[:, None] > ACCURATE_GAP, 0)
    matrix = finite_or_zero(solution.matrix)
    leading = leading_eigenvector(matrix, present.leading, may_be_zero=lifted.constraint == "trace")
    largest = _rayleigh(matrix, leading)
    trace = tiny(diagonal(matrix).real.sum((1, 2)))
    residual = (1 - largest.sum(1) / trace).clamp_min(0)
    gap = present.gap.maximum(solution.gap)
    return Approximation(matrix, leading, largest, residual, present.penalty, gap, duals)


def penalty_weight(penalty: T, atoms: int) -> T:
    """Return ρ for a user's ``penalty``, of which 1 is a usual one for a single SDP at any size.

    An atom's share of the rate's gradient falls as 1/N, and so must ρ, if it is to turn as far.
    """
    return penalty * _USUAL_PENALTY / atoms


def scaled_weights(problem: Problem, score: Tensor) -> Tensor:
    """Return weights [B, K] at which a drop's ``score`` is not small, whatever its SNR and units.

    The SDPs' tolerances and penalties are absolute, so this makes them relative to the drop.
    """
    typical = problem.weights.sum(1) / problem.objective.counted.sum(1)
    size = score.minimum(typical).maximum(1e-9 * typical)
    return problem.weights / tiny(size)[:, None]


def phase_block(
    stack: StackMatrices, phases: Tensor, precoder: Tensor, weights: Tensor, layer: int
) -> tuple[Lifted, Tensor]:
    """Return the paper's phase-shift subproblem for one layer, and that layer's present shifts."""
    terms, vector = stack.layer_terms(phases, layer)
    own = torch.eye(precoder.shape[-1], dtype=torch.bool, device=phases.device)[None, None, None]
    beams = (terms @ precoder[:, None]).conj_physical()[:, None]
    return Lifted(beams, own, weights, "diagonal"), vector


def uplink_block(
    stack: StackMatrices, phases: Tensor, root_powers: Tensor, weights: Tensor, layer: int
) -> tuple[Lifted, Tensor]:
    """Return one layer's lifted problem for ``ao-refit``, and that layer's present shifts.

    Only the dual uplink's amplitudes A = diag(``root_powers``) are held, and the beams follow H.
    User k's rate is then log min {‖u‖² + ‖uᴴ A H‖² : u_k = 1}. With u held at its best, all M
    entries of uᴴ A H are signal, and nothing interferes.
    """
    terms, vector = stack.layer_terms(phases, layer)
    terms = terms * root_powers[:, None, :, None]
    rows = (terms * vector.mT[..., None]).sum(1)
    filters = torch.linalg.inv_ex(plus_identity(rows @ rows.mH)).inverse
    filters = filters / diagonal(filters)[:, None]  # column k is user k's best u
    beams = (filters.mH[:, None] @ terms).conj_physical()[:, None]
    own = torch.ones(1, 1, 1, 1, 1, dtype=torch.bool, device=phases.device)
    return Lifted(beams, own, weights, "diagonal", power(filters).sum(1)), vector


def precoder_block(
    channel: Tensor, precoder: Tensor, weights: Tensor, per_antenna: bool
) -> tuple[Lifted, Tensor]:
    """Return the paper's beamforming subproblem and its present beams, one block for each user.

    Under per-antenna precoding, a block is 1×1 and holds a power.
    """
    users = channel.shape[1]
    own = torch.eye(users, dtype=torch.bool, device=channel.device)[None, :, None, :, None]
    rows = channel.mT.conj_physical()
    if per_antenna:
        beams = rows[:, :users, None]
        vectors = diagonal(precoder)[..., None]
    else:
        beams = rows[:, None].repeat(1, users, 1, 1)
        vectors = precoder.mT
    return Lifted(beams[..., None].contiguous(), own, weights, "trace"), vectors


@dataclass(frozen=True, eq=False)
class BeamformingSdp:
    """The beamforming subproblem. With more antennas than users, it is in the users' span."""

    lifted: Lifted
    vectors: Tensor  # [B, K, n], the present beams
    basis: Tensor | None  # [B, M, K], in which the beams are given
    shape: torch.Size  # of the precoder

    @staticmethod
    def of(
        channel: Tensor, precoder: Tensor, weights: Tensor, per_antenna: bool
    ) -> "BeamformingSdp":
        users, antennas = channel.shape[1:]
        if per_antenna or antennas <= users:
            block = precoder_block(channel, precoder, weights, per_antenna)
            return BeamformingSdp(*block, basis=None, shape=precoder.shape)
        basis = users_span(channel)
        block = precoder_block(channel @ basis, basis.mH @ precoder, weights, per_antenna)
        return BeamformingSdp(*block, basis=basis, shape=precoder.shape)

    def precoder(self, solved: Approximation) -> Tensor:
        """Return the precoder [B, M, K] at the power that the SDP gave it."""
        beams = solved.vectors().mT
        if self.basis is not None:
            return self.basis @ beams
        if beams.shape == self.shape:
            return beams
        return beams.abs() * identity(self.shape[1], beams, self.shape[2]) + 0j  # per antenna


def users_span(channel: Tensor) -> Tensor:
    """Return an orthonormal basis [B, M, K] of the users' channels, for K < M.

    Power that is sent outside it reaches no user, so the best beams lie within.
    """
    rows = normalised(channel, -1)
    lower = torch.linalg.cholesky_ex(plus_identity(rows @ rows.mH, _GRAM_FLOOR)).L
    return torch.linalg.solve_triangular(lower, rows, upper=False).mH


def _rayleigh(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.conj() * (matrix @ vector[..., None])[..., 0]).real.sum(-1)


def leading_eigenvector(matrix: Tensor, guess: Tensor, may_be_zero: bool = True) -> Tensor:
    """Return V's leading eigenvectors [B, J, n], by power iteration from a unit ``guess``.

    ``eigh`` is slower, and waits for the device on CUDA.

    A beam that was off has no direction. So if the guess ``may_be_zero``, a little of V's largest
    column is added to it.
    """
    entries = diagonal(matrix).real
    matrix = matrix * tiny(entries.sum(-1)).reciprocal()[..., None, None]
    row = guess.conj()[..., None, :]
    if may_be_zero:
        row = row + 1e-3 * matrix.take_along_dim(entries.argmax(-1)[..., None, None], -2)
    for _ in range(_POWER_STEPS):
        row = row @ matrix
    return normalised(row[..., 0, :].conj_physical(), -1)
