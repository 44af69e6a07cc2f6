"""The paper's two SDP blocks: successive convex approximation with a rank-one penalty."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import normalised, outer, phasor, tiny
from torchfsim.model.propagation import Stack, around_layer
from torchfsim.records import Batch, put, take
from torchfsim.sdp import Sdp, solve_sdp
from torchfsim.sdp.form import diagonal

ACCURATE_GAP = 1e-3  # nats; a solve with a larger certified gap fails its drop
RANK_ONE = 1e-4  # the paper's ε, as a share of the trace
GROWTH = 4.0  # the paper's 1/α
MAX_ROUNDS = 12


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

    def surrogate(self, matrix: Tensor, leading: Tensor, penalty: Tensor) -> Sdp:
        """The convex problem with the interference and the spectral norm linearised at V.

        ``leading`` holds V's leading eigenvectors e. The penalty is tr V − eᴴVe.
        """
        image = (matrix @ self.beams.flatten(-2)).view_as(self.beams)
        powers = (image * self.beams.conj()).real.sum(2, keepdim=True).clamp_min(0)
        total = powers.sum((1, 2, 4)) + 1
        interference = (powers * ~self.own).sum((1, 2, 4)) + 1
        user = (slice(None), None, None, slice(None), None)
        harm = (self.beams * (~self.own * (self.weights / interference).sqrt()[user])).flatten(-2)
        eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        off_rank = eye - outer(leading)
        cost = harm @ harm.mH + penalty[:, None, None, None] * off_rank
        # Each log's argument is divided by its present value. A zero weight has no interior.
        weights = self.weights.clamp_min(1e-9)
        return Sdp(self.beams * total.rsqrt()[user], 1 / total, weights, cost, self.constraint)


@dataclass(frozen=True, eq=False)
class Rounds(Batch):
    """Where the penalty loop stands, per drop."""

    matrix: Tensor  # [B, J, n, n]
    leading: Tensor  # [B, J, n], of unit norm
    penalty: Tensor  # [B], the paper's 1/μ
    residual: Tensor  # [B], (‖V‖_* − ‖V‖₂) / ‖V‖_*
    gap: Tensor  # [B], the largest so far

    def vectors(self) -> Tensor:
        """v with V ≈ v vᴴ, [B, J, n]."""
        return self.leading * _rayleigh(self.matrix, self.leading).clamp_min(0).sqrt()[..., None]


def phase_block(
    stack: Stack, phases: Tensor, precoder: Tensor, weights: Tensor, layer: int
) -> tuple[Lifted, Tensor]:
    """One layer's problem and its present vector. A direct link adds an entry fixed at 1."""
    after, before = around_layer(stack, phases, layer)
    terms = after.mT[..., None] * (before @ precoder)[:, :, None]  # amplitude = Σ_n term_n ψ_n
    vector = phasor(phases[:, layer])
    if stack.direct is not None:
        terms = torch.cat([terms, (stack.direct @ precoder)[:, None]], 1)
        vector = torch.nn.functional.pad(vector, (0, 1), value=1)
    own = torch.eye(precoder.shape[-1], dtype=torch.bool, device=phases.device)[None, None, None]
    return Lifted(terms.conj_physical()[:, None], own, weights, "diagonal"), vector[:, None]


def precoder_block(
    channel: Tensor, precoder: Tensor, weights: Tensor, per_antenna: bool
) -> tuple[Lifted, Tensor]:
    """The beamforming problem and its present vectors. Per antenna, the blocks are 1×1."""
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


def leading_eigenvector(matrix: Tensor) -> Tensor:
    """The largest column of V⁶⁴, by repeated squaring: ``eigh`` is slower and syncs on CUDA."""
    for _ in range(6):
        matrix = matrix / tiny(diagonal(matrix).real.sum(-1))[..., None, None]
        matrix = matrix @ matrix
    column = diagonal(matrix).real.argmax(-1)[..., None, None]
    return normalised(matrix.take_along_dim(column, -1)[..., 0], -1)


def penalty_loop(lifted: Lifted, vectors: Tensor, penalty: Tensor, backend: str) -> Rounds:
    """Solve, raise the penalty and solve again, until each drop's V has rank one."""
    zero = torch.zeros_like(penalty)
    now = answer = Rounds(outer(vectors), normalised(vectors, -1), penalty, zero, zero)
    rows = torch.arange(len(penalty), device=penalty.device)
    for _ in range(MAX_ROUNDS):
        solution = solve_sdp(lifted.surrogate(now.matrix, now.leading, now.penalty), backend)
        matrix = solution.matrix.nan_to_num(0, 0, 0)
        leading = leading_eigenvector(matrix)
        trace = tiny(diagonal(matrix).real.sum((1, 2)))
        residual = (1 - _rayleigh(matrix, leading).sum(1) / trace).clamp_min(0)
        now = Rounds(matrix, leading, now.penalty, residual, now.gap.maximum(solution.gap))
        answer = put(answer, rows, now)
        unfinished = (residual > RANK_ONE) & (now.gap <= ACCURATE_GAP)
        running = unfinished.nonzero()[:, 0]  # the one sync
        if not len(running):
            break
        lifted, now, rows = take(lifted, running), take(now, running), rows[running]
        now = now.replace(penalty=now.penalty * GROWTH)
    return answer
