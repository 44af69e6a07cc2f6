"""A batched primal-dual interior-point method for ``Sdp``, in complex arithmetic.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

A batch has B problems. V has J Hermitian blocks of size n, and there are K logs. A_k = F_k F_kᴴ,
where F_k has r columns. The dual variables are y for the constraints and λ for the logs, and their
slack is S = C + Diag(y) − Σ_k λ_k A_k. ``Sdp.gather`` maps V's diagonal to the constraints' left
sides, and ``Sdp.scatter`` is its adjoint. The method follows the central path

    V·S = μI,   λ_k(⟨A_k, V⟩ + b_k) = w_k,   V meets the constraints

towards μ = 0. It takes the Newton direction of Helmberg, Kojima and Monteiro (HKM), with Mehrotra's
second-order correction. The dual point is always feasible. A trace bound is met with equality, so
its problem must be ``padded`` first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.records import Batch, pick, put, take
from torchfsim.sdp.definite import inverse_of, is_definite
from torchfsim.sdp.form import Sdp, diagonal, hermitian_part, inner, real_product
from torchfsim.sdp.schur import Schur

MAX_STEPS = 80
_FRACTION_TO_BOUNDARY = 0.97  # the share that is taken of a step length that passed its trial
_GAIN_RANGE = 100  # a gain at the solution is seldom further from tr A_k than this factor
_LEAST_SHIFT = 1e-3  # of the objective's scale; it keeps the start off the boundary
_SHIFT_BISECTIONS = 4  # enough, since the start needs only the shift's order of magnitude
# σ, the share of μ that a step aims to keep, stays clear of 0 (the boundary) and 1 (no progress).
_LEAST_CENTRING = 0.02
_MOST_CENTRING = 0.8
_MOST_MULTIPLIER_FALL = 0.9  # the share of λ that one step may take away, so that λ stays positive
# The trial lengths shrink if none keeps V and S definite, and grow back afterwards.
_SCALE_SHRINKAGE = 0.2
_SCALE_GROWTH = 3
_STALLED_SCALE = 1e-4  # with trials this short, rounding has stopped the method
_CENTRING_STEPS = 4  # bring a solution onto the central path before it is differentiated


@dataclass(frozen=True, eq=False)
class InteriorPoint(Batch):
    """The state of the interior-point method: V and S are both positive definite."""

    matrix: Tensor  # V
    slack: Tensor  # S
    duals: Tensor  # y
    multipliers: Tensor  # λ
    step_length: Tensor  # [B], the last step length
    step_scale: Tensor  # [B], scales the step lengths tried; shrinks when none of them fits


def padded(sdp: Sdp) -> Sdp:
    """Under a trace bound, append a slack block of zero data that takes up the unused power."""
    if sdp.constraint != "trace":
        return sdp
    factors = torch.cat([sdp.factors, torch.zeros_like(sdp.factors[:, :1])], 1)
    cost = torch.cat([sdp.cost, torch.zeros_like(sdp.cost[:, :1])], 1)
    return sdp.replace(factors=factors, cost=cost)


def _per_matrix(values: Tensor) -> Tensor:
    """Give one number for each problem the axes of its matrices: from [B] to [B, 1, 1, 1]."""
    return values[:, None, None, None]


def _stepped(matrix: Tensor, d_matrix: Tensor, length: Tensor) -> Tensor:
    return matrix.addcmul(d_matrix, _per_matrix(length) + 0j)


class NewtonDirection(NamedTuple):
    matrix: Tensor  # dV
    duals: Tensor  # dy
    multipliers: Tensor  # dλ
    slack_ratio: Tensor  # dS·S⁻¹


class Newton:
    """The optimality conditions, linearised at one iterate and reduced to their Schur system."""

    def __init__(self, sdp: Sdp, point: InteriorPoint) -> None:
        self.sdp = sdp
        self.point = point
        by_log = sdp.factors.shape  # [B, J, n, K, r]
        logs, rank = by_log[-2:]
        factors = sdp.factors.flatten(-2)
        self.inverse = inverse_of(point.slack)
        primal_image = point.matrix @ factors  # V F
        self.dual_image = self.inverse @ factors  # S⁻¹F
        gains = real_product(primal_image, factors).view(by_log).sum((1, 2, 4))
        self.log_arguments = gains + sdp.offsets

        # The system in (dy, −dλ) has the blocks [[of_diagonal, mixed], [mixedᵀ, of_logs]].
        # Each entry is Re tr(X V Y S⁻¹), where X and Y are an e_i e_iᵀ or an A_k.
        of_diagonal = real_product(point.matrix, self.inverse)
        mixed = real_product(primal_image, self.dual_image).view(by_log).sum(-1)
        by_column = real_product(factors.mH @ primal_image, factors.mH @ self.dual_image).sum(1)
        of_logs = by_column.view(-1, logs, rank, logs, rank).sum((2, 4))
        curvature = self.log_arguments / point.multipliers
        self.schur = Schur(sdp, of_diagonal, mixed, of_logs, curvature)

    def solve(
        self, target: Tensor, residual: Tensor | float, log_residual: Tensor | float
    ) -> NewtonDirection:
        """Return the direction that meets three linear conditions.

        dV = ``target`` − the Hermitian part of V·dS·S⁻¹. The constraints move by ``residual``.
        λ_k·⟨A_k, dV⟩ + (⟨A_k, V⟩ + b_k)·dλ_k = ``log_residual``.
        """
        sdp = self.sdp
        of_constraints = sdp.gather(diagonal(target).real) - residual
        of_logs = sdp.gains(target) - log_residual / self.point.multipliers
        d_duals, decrease = self.schur.solve(torch.cat([of_constraints, of_logs], 1))  # dy, −dλ

        # dS = Diag(dy) − Σ_k dλ_k A_k
        scaled = (sdp.factors * decrease[:, None, None, :, None]).flatten(-2)
        slack_ratio = scaled @ self.dual_image.mH
        slack_ratio.addcmul_(self.inverse, sdp.scatter(d_duals)[..., None] + 0j)
        d_matrix = target - hermitian_part(self.point.matrix @ slack_ratio)
        return NewtonDirection(d_matrix, d_duals, -decrease, slack_ratio)


def first_multipliers(sdp: Sdp) -> Tensor:
    """Return λ_k = w_k / (⟨A_k, V⟩ + b_k), with a guess of the gain ⟨A_k, V⟩ at the solution.

    ``ao`` scales its logs so that the gain is about 1. In other units, the trace of A_k tells more.
    """
    traces = power(sdp.factors).sum((1, 2, 4))
    gains = torch.ones_like(traces).clamp(traces / _GAIN_RANGE, traces * _GAIN_RANGE)
    return sdp.weights / (gains + sdp.offsets)


def _definite_shift(matrix: Tensor, least: Tensor) -> Tensor:
    """Return a small t ≥ ``least`` [B] for which ``matrix`` + t·I is definite, by bisection."""
    norm = power(matrix).sum((1, 2, 3)).sqrt()
    low = least
    high = norm * 1.01 + least  # no eigenvalue lies below minus the Frobenius norm
    for _ in range(_SHIFT_BISECTIONS):
        trial = (low * high).sqrt()
        shifted = matrix.clone()
        diagonal(shifted).add_(trial[:, None, None])
        fits = is_definite(shifted)
        low = low.where(fits, trial)
        high = trial.where(fits, high)
    return high


def start(
    sdp: Sdp, guess: Tensor | None = None, multipliers: Tensor | None = None
) -> InteriorPoint:
    """Return a point on the central path, V = μS⁻¹, by shifting the duals y until S is definite.

    The duals start from ``guess``, and λ is ``multipliers``. Good ones need little shift, and so
    start near the optimum.
    """
    if multipliers is None:
        multipliers = first_multipliers(sdp)
    ones = sdp.gather(torch.ones_like(diagonal(sdp.cost).real))
    guess = torch.zeros_like(ones) if guess is None else guess
    objective_scale = sdp.weights.sum(1).maximum(guess.abs().sum(1))
    least = _LEAST_SHIFT * objective_scale / ones.shape[1]
    shift = _definite_shift(sdp.slack(guess, multipliers), least)
    duals = guess + (2 * shift + least)[:, None]  # well inside the cone
    slack = sdp.slack(duals, multipliers)

    # Choose μ so that V meets the constraints on average.
    matrix = inverse_of(slack)
    matrix = matrix / _per_matrix(sdp.gather(diagonal(matrix).real).mean(1))
    step_length = torch.full_like(shift, 0.5)  # as if the last step had gone half way
    return InteriorPoint(matrix, slack, duals, multipliers, step_length, torch.ones_like(shift))


def _step_length(matrix: Tensor, d_matrix: Tensor, step_scale: Tensor) -> Tensor:
    """Return a step length [B] that keeps ``matrix`` definite, from two Cholesky trials.

    Eigenvalues would give the exact limit, but cost more and synchronise on CUDA.
    """
    # Bisect over three lengths, numbered 1 to 3. ``level`` is the highest that has passed.
    level = torch.zeros_like(step_scale)
    passed = torch.zeros_like(step_scale)
    for stride in (2, 1):
        tried = level + stride
        height = tried / 3
        # A parabola gives 0.74, 0.95 or 1.09, as a table would need a copy to the device.
        trial = step_scale * (0.46 + height * (0.96 - 0.33 * height))
        fits = is_definite(_stepped(matrix, d_matrix, trial))
        level = torch.where(fits, tried, level)
        passed = torch.where(fits, trial, passed)
    return (_FRACTION_TO_BOUNDARY * passed).clamp_max(1)


def _direction(sdp: Sdp, point: InteriorPoint, centre: bool) -> NewtonDirection:
    """Return the direction towards V·S = σμI, where μ is the present mean eigenvalue of V·S.

    With ``centre``, σ = 1. Otherwise σ = (1 − the last step length)², and a predictor for σ = 0
    estimates the second-order terms that Newton's method neglects.
    """
    newton = Newton(sdp, point)
    matrix = point.matrix
    mu = inner(matrix, point.slack) / diagonal(matrix)[0].numel()
    residual = 1 - sdp.gather(diagonal(matrix).real)
    log_residual = sdp.weights - point.multipliers * newton.log_arguments
    if centre:
        target = newton.inverse * _per_matrix(mu) - matrix
        return newton.solve(target, residual, log_residual)

    predictor = newton.solve(-matrix, residual, log_residual)
    sigma = (1 - point.step_length).square().clamp(_LEAST_CENTRING, _MOST_CENTRING)
    damping = point.step_length.sqrt()  # after a short step, the predictor is trusted less
    target = newton.inverse * _per_matrix(sigma * mu) - matrix
    target -= hermitian_part(predictor.matrix @ predictor.slack_ratio) * _per_matrix(damping)
    second_order = predictor.multipliers * sdp.gains(predictor.matrix) * damping[:, None]
    return newton.solve(target, residual, log_residual - second_order)


def step(sdp: Sdp, point: InteriorPoint, centre: bool = False) -> tuple[InteriorPoint, Tensor]:
    """Return the next iterate and its ``error``. With ``centre``, μ is held constant."""
    d_matrix, d_duals, d_multipliers, _ = _direction(sdp, point, centre)
    d_slack = -sdp.combination(d_multipliers)
    diagonal(d_slack).add_(sdp.scatter(d_duals))

    primal_length = _step_length(point.matrix, d_matrix, point.step_scale)
    dual_length = _step_length(point.slack, d_slack, point.step_scale)
    steepest_fall = (-d_multipliers / point.multipliers).amax(1).clamp_min(1e-9)
    dual_length = dual_length.minimum(_MOST_MULTIPLIER_FALL / steepest_fall)

    # A problem whose direction is not finite stays where it is.
    total = d_matrix.real.sum((1, 2, 3)) + d_duals.sum(1) + d_multipliers.sum(1)
    finite = total.isfinite()
    step_length = torch.where(finite, primal_length.minimum(dual_length), 0)
    duals = point.duals + dual_length[:, None] * d_duals
    multipliers = point.multipliers + dual_length[:, None] * d_multipliers
    grown_scale = (point.step_scale * _SCALE_GROWTH).clamp_max(1)
    moved = InteriorPoint(
        matrix=pick(finite, _stepped(point.matrix, d_matrix, primal_length), point.matrix),
        slack=pick(finite, _stepped(point.slack, d_slack, dual_length), point.slack),
        duals=pick(finite, duals, point.duals),
        multipliers=pick(finite, multipliers, point.multipliers),
        step_length=step_length,
        step_scale=torch.where(step_length > 0, grown_scale, point.step_scale * _SCALE_SHRINKAGE),
    )
    return moved, error(sdp, moved)


def error(sdp: Sdp, point: InteriorPoint) -> Tensor:
    """Return the duality gap plus what the constraints' residual could add to it, [B].

    The gap is ⟨V, S⟩ + Σ_k w_k (β_k − 1 − log β_k), with the balance β_k = λ_k(⟨A_k, V⟩ + b_k)/w_k.
    """
    balance = point.multipliers * (sdp.gains(point.matrix) + sdp.offsets) / sdp.weights
    logs = (sdp.weights * (balance - 1 - balance.log())).sum(1)
    residual = (1 - sdp.gather(diagonal(point.matrix).real)).abs().amax(1)
    slack_trace = diagonal(point.slack).real.sum((1, 2))
    objective_scale = point.duals.abs().sum(1) + sdp.weights.sum(1)
    gap = inner(point.matrix, point.slack) + logs
    return gap + residual * (objective_scale + residual * slack_trace)


def solve(
    sdp: Sdp, tolerances: Tensor, guess: Tensor | None, multipliers: Tensor | None = None
) -> InteriorPoint:
    """Iterate each problem until its gap is within ``tolerances`` [B] or rounding stops it."""
    point = start(sdp, guess, multipliers)
    answer = point  # of the whole batch, while ``point`` keeps only the unfinished ``rows``
    rows = torch.arange(len(sdp.cost), device=sdp.cost.device)
    for _ in range(MAX_STEPS):
        point, distance = step(sdp, point)
        unfinished = (distance > tolerances) & (point.step_scale > _STALLED_SCALE)
        running = unfinished.nonzero()[:, 0]  # the only device sync
        if len(running) < len(rows):
            answer = put(answer, rows, point)
            if not len(running):
                return answer
            sdp = take(sdp, running)
            point = take(point, running)
            rows = rows[running]
            tolerances = tolerances[running]
    return put(answer, rows, point)


def differentiate(sdp: Sdp, point: InteriorPoint, upstream: Tensor) -> tuple[Tensor, ...]:
    """Return the gradients of F, b, w and C, given the gradient of V.

    The optimality conditions are self-adjoint, so one more Newton solve gives all four. The HKM
    linearisation is exact only on the central path, hence the centring steps.
    """
    for _ in range(_CENTRING_STEPS):
        point = step(sdp, point, centre=True)[0]
    newton = Newton(sdp, point)
    target = -hermitian_part(point.matrix @ upstream @ newton.inverse)
    d_matrix, _, d_multipliers, _ = newton.solve(target, residual=0.0, log_residual=0.0)

    factors = sdp.factors.flatten(-2)
    d_image = (d_matrix @ factors).view_as(sdp.factors)  # dV F
    image = (point.matrix @ factors).view_as(sdp.factors)  # V F
    per_log = (slice(None), None, None, slice(None), None)  # from [B, K] to the axes of F
    of_factors = -2 * (point.multipliers[per_log] * d_image + d_multipliers[per_log] * image)
    return of_factors, -d_multipliers, d_multipliers / point.multipliers, d_matrix
