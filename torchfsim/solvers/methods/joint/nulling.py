"""Stages of ``joint`` for fixed beams, where the stack's phases must cancel the interference.

Under per-antenna precoding, for example, the precoder P only sets each stream's power. The *leak*
h_kj = (H P)_kj is the amplitude of stream j at another user k. At a high SNR the rate is
ill-conditioned in the leaks, and its nearest optimum gives users up. So these stages solve

    maximise the objective with the interference Σ_j |z_kj|² at user k,   subject to h_kj = z_kj

over the phases and the *targets* z. Those tend to 0 at a high SNR, and at a low one leave what is
not worth nulling. An augmented Lagrangian brings h near z, and Gauss-Newton steps close the rest.

``rows`` are the competing designs, whose ``parameters`` are the streams' amplitudes. Their *link*
turns a channel into a score. ``Nulling`` is the link of the Lagrangian, and holds z as ``leaks``.
"""

import torch
from torch import Tensor

from torchfsim.algebra import identity, power, solve_definite
from torchfsim.links.nulls import Nulling
from torchfsim.links.precoding import plus_identity
from torchfsim.links.selection import reachable
from torchfsim.model.band import narrowband
from torchfsim.records import cast, pick
from torchfsim.search.budget import Budget
from torchfsim.search.penalties import RisingPenalty
from torchfsim.search.stages import QuasiNewton, RevertIfWorse, Stage, Steps
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.methods.joint.scheduling import SelectUsers

_ROUND = 20  # steps between updates of the multipliers
_RESTORING = 6  # Gauss-Newton steps, which converge quadratically
_DAMPING = 1.0  # nats per rad²; a few times the curvature of the rate along the nulls
# The penalty of the last stage that enforces ``system.min_rate``. It is heavy, because the stages
# after it gain too little to mend a miss.
_HEAVY_PENALTY = (30, 300)
_SHRINKAGE = 0.3  # of a Gauss-Newton step that did not come closer


def with_nulls(unconstrained: list[Stage], budget: Budget, by_surrogate: bool) -> list[Stage]:
    """Return the same stages under the constraints h = z.

    Every gradient stage states the ``penalty`` weights that it would use under constraints. Such a
    stage becomes a ``NullInterference``. Where candidates are ranked after it, and only the best
    ``keep`` go on, the nulls are first made exact, since until then a rate means little:

        L-BFGS  →  NullInterference(L-BFGS), RestoreNulls, and back to the last ranking if worse

    With ``by_surrogate``, nulling maximises a simpler objective than the real one, which has
    minimum rates, say. The stages then run again on the real objective.
    """
    stages: list[Stage] = []
    entering = budget.candidates  # how many candidates enter the next stage
    for stage, following in zip(unconstrained, [*unconstrained[1:], None], strict=True):
        if not stage.penalty:
            stages.append(stage)
            continue
        inner = stage.with_shorter_steps()
        stages.append(NullInterference(inner.steps, entering, inner=inner))
        ranks_rows = stage.keep < entering
        ends_constraints = not (following and following.penalty)
        if ranks_rows or ends_constraints:
            stages += [RestoreNulls(_RESTORING, keep=entering), RevertIfWorse(1, keep=stage.keep)]
        entering = min(entering, stage.keep)
    if by_surrogate:
        stages += [stage.with_shorter_steps() for stage in unconstrained]
        stages.append(QuasiNewton(2 * budget.still_steps, penalty=_HEAVY_PENALTY))
    return [*stages, SelectUsers(steps=1), QuasiNewton(budget.still_steps)]


class NullInterference(RisingPenalty):
    """Run the stage ``inner`` on the augmented Lagrangian, whose multipliers change each round.

    Under the penalty weight w, a leak with as much power as its user's signal costs about w nats.
    """

    def run(self, rows: Designs) -> Steps:
        true_link = rows.link
        if rows.nulling is None:
            reach = reachable(narrowband(rows.stack))
            penalty = self.penalty_after(0)
            rows.nulling = Nulling.first_round(true_link, reach, rows.parameters, penalty)
        rows.set_link(rows.nulling)
        rate = None
        for done, _ in self.inner_steps(rows):
            if done % _ROUND == 0 or done == self.steps:
                if self.moves_points:
                    rows.follow_points()
                channel = rows.channel()
                rate = true_link.at(rows.row_points).value(channel, rows.parameters)
                penalty = self.penalty_after(done)
                rows.nulling = rows.nulling.updated(channel, rows.parameters, penalty)
                rows.set_link(rows.nulling)
            yield rate
        rows.set_link(true_link)


class RestoreNulls(Stage):
    """Damped Gauss-Newton steps: the least change of the phases that puts the leaks on target.

    The targets are ``nulling.leaks``, which tend to 0 at a high SNR.
    """

    scalable = False

    def run(self, rows: Designs) -> Steps:
        nulling = rows.nulling
        if nulling is None or rows.locked:
            yield from [None] * self.steps
            return
        phases = rows.phases
        channel = rows.channel()
        precoder = nulling.precoder(channel, rows.parameters)
        beams = nulling.seen(precoder)  # [rows, user or 1, M, stream]
        # The root of what a unit of each leak costs, [rows, user, stream]. Signals count as 0.
        is_leak = 1 - identity(rows.parameters.shape[-1], like=phases)
        weights = nulling.price(channel, rows.parameters).sqrt()[..., None] * is_leak

        def residual_of(channel: Tensor) -> Tensor:
            return ((nulling.received_by(channel, precoder) - nulling.leaks) * weights).flatten(1)

        residual = residual_of(channel)
        length = torch.ones_like(phases[:, :1, :1])
        for _ in range(self.steps):
            turn = _least_squares(_jacobian(rows, phases, beams, weights), residual)
            trial = phases - length * turn.view(phases.shape).to(phases.dtype)
            channel = rows.stack.channel(trial)
            trial_residual = residual_of(channel)
            closer = power(trial_residual).sum(1) < power(residual).sum(1)
            phases = pick(closer, trial, phases)
            residual = pick(closer, trial_residual, residual)
            length = pick(closer, (length * 2).clamp_max(1), length * _SHRINKAGE)

            # The steps follow the residual, but the rows keep the phases with the best score.
            score = rows.score_of(channel)
            rows.set_phases(pick(score > rows.score, trial, rows.phases))
            rows.score = torch.fmax(score, rows.score)
            yield rows.score


def _jacobian(rows: Designs, phases: Tensor, beams: Tensor, weights: Tensor) -> Tensor:
    """Return the derivatives [rows, users · streams, L·N] of the weighted leaks in the phases."""
    users = weights.shape[-1]
    _, after, before = rows.stack.sensitivity(phases)
    # ∂H_km/∂θ_ln = j·Σ_w after_lwkn · before_lwmn. ``before`` is the gain from antenna m to atom n
    # of layer l, and ``after`` that on to user k. Reflections add a second way w through the atom.
    # For a lossy atom, ∂log(shift)/∂θ takes the place of j.
    before = before * narrowband(rows.stack).log_derivative(phases[:, :, None, None])
    of_channel = torch.einsum("blwkn,blwmn->bkmln", after[..., :users, :], before)
    of_received = beams.mT @ of_channel.flatten(3)
    return (weights[..., None] * of_received).flatten(1, 2)


def _least_squares(jacobian: Tensor, residual: Tensor) -> Tensor:
    """Return the real δ that minimises |J δ − r|² + damping·|δ|², by the smaller normal matrix."""
    matrix = _as_real_rows(jacobian)
    right = _as_real_rows(residual[..., None])
    # The second term keeps the system solvable when very strong leaks depend on each other.
    damping = _DAMPING + 1e-14 * matrix.square().sum((1, 2), keepdim=True)
    if matrix.shape[1] < matrix.shape[2]:
        return matrix.mT @ solve_definite(plus_identity(matrix @ matrix.mT, damping), right)
    return solve_definite(plus_identity(matrix.mT @ matrix, damping), matrix.mT @ right)


def _as_real_rows(values: Tensor) -> Tensor:
    return cast(torch.cat([values.real, values.imag], 1), torch.float64)
