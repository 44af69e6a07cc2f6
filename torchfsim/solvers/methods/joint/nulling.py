"""Stages for phases that must cancel the interference themselves, with no precoder to help.

At a high SNR the rate is then ill-conditioned, and its nearest optimum gives users up. So the nulls
are constraints: an augmented Lagrangian comes near them, and Gauss-Newton steps land on them.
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
from torchfsim.search.penalties import Wrapper
from torchfsim.search.stages import QuasiNewton, RevertIfWorse, Stage, Steps
from torchfsim.solvers.methods.joint.designs import Designs
from torchfsim.solvers.methods.joint.scheduling import SelectUsers

_ROUND = 20  # steps between updates of the multipliers
_RESTORING = 6  # Gauss-Newton steps, which converge quadratically
_DAMPING = 1.0  # nats per rad²; a few times the curvature of the rate along the nulls


def with_nulls(plain: list[Stage], budget: Budget, by_surrogate: bool) -> list[Stage]:
    """Return the same stages under the constraints, with nulls restored before rows are ranked.

    If nulling maximises a surrogate objective, the stages then run again on the real one.
    """
    stages: list[Stage] = []
    entering = budget.candidates
    for stage, following in zip(plain, [*plain[1:], None], strict=True):
        if not stage.penalty:
            stages.append(stage)
            continue
        inner = stage.with_shorter_steps()
        stages.append(NullInterference(inner.steps, entering, inner=inner))
        if stage.keep < entering or not (following and following.penalty):
            stages += [RestoreNulls(_RESTORING, entering), RevertIfWorse(1, stage.keep)]
        entering = min(entering, stage.keep)
    if by_surrogate:  # Powers alone cannot mend a constraint later, so the last penalty is heavy.
        stages += [stage.with_shorter_steps() for stage in plain]
        stages.append(QuasiNewton(2 * budget.still_steps, penalty=(30, 300)))
    return [*stages, SelectUsers(1), QuasiNewton(budget.still_steps)]


class NullInterference(Wrapper):
    """Run ``inner`` on the augmented Lagrangian.

    Its penalty is in the nats that interference as strong as the signal would cost.
    """

    def run(self, rows: Designs) -> Steps:
        truth, first = rows.link, self.penalty_after(0)
        if rows.nulling is None:
            rows.nulling = Nulling.first_round(
                truth, reachable(narrowband(rows.stack)), rows.parameters, first
            )
        rows.set_link(rows.nulling)
        rate = None
        for done, _ in self.inner_steps(rows):
            if done % _ROUND == 0 or done == self.steps:
                if self.moves_points:
                    rows.follow_points()
                channel, weight = rows.channel(), self.penalty_after(done)
                rate = truth.at(rows.row_points).value(channel, rows.parameters)
                rows.nulling = rows.nulling.updated(channel, rows.parameters, weight)
                rows.set_link(rows.nulling)
            yield rate
        rows.set_link(truth)


class RestoreNulls(Stage):
    """Damped Gauss-Newton steps: the least change of the phases that puts the leaks on target."""

    scalable = False

    def run(self, rows: Designs) -> Steps:
        nulling, parameters, phases = rows.nulling, rows.parameters, rows.phases
        if nulling is None or rows.locked:
            yield from [None] * self.steps
            return
        users = parameters.shape[-1]
        channel = rows.channel()
        precoder = nulling.precoder(channel, parameters)
        received, beams = nulling.received_by(channel, precoder), nulling.seen(precoder)
        others = 1 - identity(users, phases)
        scale = nulling.price(channel, parameters).sqrt()[..., None] * others
        residual = ((received - nulling.leaks) * scale).flatten(1)
        length = torch.ones_like(phases[:, :1, :1])
        for _ in range(self.steps):
            _, after, before = rows.stack.sensitivity(phases)
            before = before * narrowband(rows.stack).log_derivative(phases[:, :, None, None])
            terms = torch.einsum("blwkn,blwmn->bkmln", after[..., :users, :], before)
            terms = beams.mT @ terms.flatten(3)
            turn = _least_squares((scale[..., None] * terms).flatten(1, 2), residual)
            trial = phases - length * turn.view(phases.shape).to(phases.dtype)
            channel = rows.stack.channel(trial)
            left = ((nulling.received_by(channel, precoder) - nulling.leaks) * scale).flatten(1)
            closer = power(left).sum(1) < power(residual).sum(1)
            phases, residual = pick(closer, trial, phases), pick(closer, left, residual)
            length = pick(closer, (length * 2).clamp_max(1), length * 0.3)
            rate = rows.score_of(channel)
            rows.set_phases(pick(rate > rows.score, trial, rows.phases))
            rows.score = torch.fmax(rate, rows.score)
            yield rows.score


def _least_squares(jacobian: Tensor, residual: Tensor) -> Tensor:
    """Return the real δ that minimises |J δ − r|² + damping·|δ|², by the smaller normal matrix."""
    matrix, right = (
        cast(torch.cat([x.real, x.imag], 1), torch.float64) for x in (jacobian, residual[..., None])
    )
    # The second term keeps the system solvable when very strong leaks depend on each other.
    damping = _DAMPING + 1e-14 * matrix.square().sum((1, 2), keepdim=True)
    if matrix.shape[1] < matrix.shape[2]:
        return matrix.mT @ solve_definite(plus_identity(matrix @ matrix.mT, damping), right)
    return solve_definite(plus_identity(matrix.mT @ matrix, damping), matrix.mT @ right)
