"""What each drop carries from one iteration of Algorithm 1 to the next.

An iteration solves one SDP for the precoder, and one for the phases of each of the L layers of N
atoms. Each finds a matrix V, which a penalty of weight ρ pushes towards the present rank-one
design. In ``ao-refit`` (``refit``), a layer's ρ serves as a *trust region*: the higher it is, the
shorter the step. An SDP is *certified* if its duality gap is small.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.config.solver import SolverSettings
from torchfsim.records import Batch
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.outcome import State

PRECODER_SDP = 0  # the precoder's column on the axis of SDPs; layer l has column 1 + l
LEAST_PENALTY = 1e-9
MOST_PENALTY = 1.0  # of a trust region; it outweighs the rate's curvature in any phase
_PENALTY_DECAY = 2.3  # per iteration, so that a penalty can find its level from above too
_FIRST_TRUST = 0.15  # added to solver.penalty in ao-refit's phases: a trust region starts narrow
_HIGH_RATE = 8.0  # bit/s/Hz; below this rate there is little interference to overshoot on
_FIRST_MOVE = 0.1  # wavelengths


@dataclass(frozen=True, eq=False)
class Memory(Batch):
    """The penalties, step sizes and certificates of B drops, with the rules that use them."""

    move: Tensor  # [B, L], each layer's largest move in the next position step, in wavelengths
    first_penalty: Tensor  # [B, 1 + L], ρ of each SDP, at the weights of ``sca.scaled_weights``
    penalty: Tensor  # [B, 1 + L], ρ at the end of each SDP's last penalty loop
    residual: Tensor  # [B, 1 + L], how far V was from rank one at that end
    duals: Tensor  # [B, 1 + L, N + 1], the dual variables there; each SDP uses the first ones
    gap: Tensor  # [B], the largest duality gap so far
    rejected: Tensor  # [B], the steps so far whose SDP could not be certified
    phases: Tensor  # [B, L, N], before the last sweep over the layers
    settings: SolverSettings
    refit: bool  # whether the beams are refitted while the positions or the phases change
    iteration: int = 1

    @staticmethod
    def initial(start: State, settings: SolverSettings, refit: bool) -> "Memory":
        drops, layers, atoms = start.phases.shape
        for_each_sdp = start.score.new_zeros(drops, 1 + layers)
        penalty = for_each_sdp + sca.penalty_weight(settings.penalty, atoms)
        if refit:
            stiffness = (start.score[:, None] / _HIGH_RATE).clamp_max(1)
            penalty[:, 1:] += sca.penalty_weight(_FIRST_TRUST, atoms) * stiffness
        return Memory(
            move=start.score.new_full((drops, layers), _FIRST_MOVE),
            first_penalty=penalty,
            penalty=penalty,
            residual=for_each_sdp,
            duals=start.score.new_zeros(drops, 1 + layers, atoms + 1),
            gap=start.score.new_zeros(drops),
            rejected=start.score.new_zeros(drops, dtype=torch.long),
            phases=start.phases,
            settings=settings,
            refit=refit,
        )

    def opening_penalty(self, sdp: int) -> Tensor:
        """Return ρ [B] for the first round of that SDP in this iteration."""
        if self.settings.penalty_memory == "reset":
            return self.first_penalty[:, sdp]
        if self.refit and sdp != PRECODER_SDP:  # a trust region, which has been adapted already
            return self.penalty[:, sdp]
        return (self.penalty[:, sdp] / _PENALTY_DECAY).clamp_min(LEAST_PENALTY)

    def after(self, sdp: int, solved: sca.Approximation) -> "Memory":
        """Return the memory with the result of the penalty loop of SDP number ``sdp``."""
        penalties = self.penalty.clone()
        penalties[:, sdp] = solved.penalty
        residuals = self.residual.clone()
        residuals[:, sdp] = solved.residual
        duals = self.duals.clone()
        duals[:, sdp, : solved.duals.shape[1]] = solved.duals
        return self.replace(
            penalty=penalties,
            residual=residuals,
            duals=duals,
            gap=self.gap.maximum(solved.gap),
            rejected=self.rejected + solved.certified.logical_not().long(),
        )

    def trust_region_held(self, earlier: "Memory") -> Tensor:
        """Return a mask [B]: each layer's ρ has not risen since ``earlier``, or is at its limit."""
        penalty = self.penalty[:, 1:]
        return ((penalty <= earlier.penalty[:, 1:]) | (penalty >= MOST_PENALTY)).all(1)

    def better_of(self, state: State, new: State, certified: Tensor | None = None) -> State:
        """Return ``new`` for the drops that ``solver.updates`` lets take it, and else ``state``.

        No drop takes an update that is not finite, or whose SDP was not ``certified``.
        """
        if self.settings.updates == "all":
            accepted = new.score.isfinite()
        else:
            accepted = new.score > state.score
        return state.replaced_where(accepted if certified is None else accepted & certified, new)
