"""A batched primal-dual interior-point method for ``Sdp``, in complex arithmetic.

It follows V·S = μI with λ_k(⟨A_k, V⟩ + b_k) = w_k, by HKM directions with Mehrotra's second-order
correction. The dual point is always feasible. A trace bound is met with equality, so its problem
must be ``padded`` first.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import power
from torchfsim.records import Batch, pick, put, take
from torchfsim.sdp.definite import inverse_of, is_definite
from torchfsim.sdp.form import Sdp, diagonal, hermitian_part, inner, real_product
from torchfsim.sdp.schur import Schur

MAX_STEPS = 80
_FRACTION_TO_BOUNDARY = 0.97  # share of a verified step that is taken
_GAIN_RANGE = 100  # a gain at the solution is seldom further from tr A_k than this factor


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
    factors, cost = (torch.cat([x, torch.zeros_like(x[:, :1])], 1) for x in (sdp.factors, sdp.cost))
    return sdp.replace(factors=factors, cost=cost)


class Newton:
    """The optimality conditions, linearised at one iterate and reduced to their Schur system."""

    def __init__(self, sdp: Sdp, point: InteriorPoint) -> None:
        self.sdp, self.point = sdp, point
        shape, factors = sdp.factors.shape, sdp.factors.flatten(-2)
        self.inverse = inverse_of(point.slack)
        primal, self.dual = point.matrix @ factors, self.inverse @ factors
        self.log_arguments = real_product(primal, factors).view(shape).sum((1, 2, 4)) + sdp.offsets

        entries = real_product(point.matrix, self.inverse)
        edge = real_product(primal, self.dual).view(shape).sum(-1)
        pairs = real_product(factors.mH @ primal, factors.mH @ self.dual).sum(1)
        logs = pairs.view(-1, *shape[-2:], *shape[-2:]).sum((2, 4))
        self.schur = Schur(sdp, entries, edge, logs, self.log_arguments / point.multipliers)

    def solve(
        self, target: Tensor, residual: Tensor | float, log_residual: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """dV, dy, dλ and dS·S⁻¹ such that dV = target − sym(V·dS·S⁻¹), the constraints move by
        ``residual``, and λ·⟨A, dV⟩ + t·dλ = ``log_residual``."""
        sdp, point = self.sdp, self.point
        of_constraints = sdp.gather(diagonal(target).real) - residual
        of_logs = sdp.gains(target) - log_residual / point.multipliers
        d_duals, decrease = self.schur.solve(torch.cat([of_constraints, of_logs], 1))
        scaled = (sdp.factors * decrease[:, None, None, :, None]).flatten(-2)
        ratio = (scaled @ self.dual.mH).addcmul_(self.inverse, sdp.scatter(d_duals)[..., None] + 0j)
        return target - hermitian_part(point.matrix @ ratio), d_duals, -decrease, ratio


def first_multipliers(sdp: Sdp) -> Tensor:
    """Return λ_k = w_k / (⟨A_k, V⟩ + b_k), with a guess of the gain ⟨A_k, V⟩ at the solution.

    ``ao`` scales its logs so that the gain is about 1. In other units, the trace of A_k tells more.
    """
    traces = power(sdp.factors).sum((1, 2, 4))
    gains = torch.ones_like(traces).clamp(traces / _GAIN_RANGE, traces * _GAIN_RANGE)
    return sdp.weights / (gains + sdp.offsets)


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
    unshifted = sdp.slack(guess, multipliers)
    # Bisect the exponent of the shift, between the minimum and a value that surely suffices.
    size = sdp.weights.sum(1).maximum(guess.abs().sum(1))
    least = 1e-3 * size / ones.shape[1]
    enough = power(unshifted).sum((1, 2, 3)).sqrt() * 1.01 + least
    low, shift = least, enough
    for _ in range(4):
        trial = (low * shift).sqrt()
        shifted = unshifted.clone()
        diagonal(shifted).add_(trial[:, None, None])
        fits = is_definite(shifted)
        low, shift = low.where(fits, trial), trial.where(fits, shift)
    duals = guess + (2 * shift + least)[:, None]
    slack = sdp.slack(duals, multipliers)
    matrix = inverse_of(slack)
    matrix = matrix / sdp.gather(diagonal(matrix).real).mean(1)[:, None, None, None]
    half = torch.full_like(shift, 0.5)
    return InteriorPoint(matrix, slack, duals, multipliers, half, torch.ones_like(shift))


def _step_length(matrix: Tensor, d_matrix: Tensor, step_scale: Tensor) -> Tensor:
    """Return a step length [B] that keeps ``matrix`` definite, from two Cholesky trials.

    Eigenvalues would give the exact limit, but cost more and synchronise on CUDA.
    """
    level, passed = torch.zeros_like(step_scale), torch.zeros_like(step_scale)
    for stride in (2, 1):
        height = (level + stride) / 3
        trial = step_scale * (0.46 + height * (0.96 - 0.33 * height))  # 0.74, 0.95 or 1.09
        fits = is_definite(matrix.addcmul(d_matrix, trial[:, None, None, None] + 0j))
        level, passed = level + stride * fits, torch.where(fits, trial, passed)
    return (_FRACTION_TO_BOUNDARY * passed).clamp_max(1)


def step(sdp: Sdp, point: InteriorPoint, centre: bool = False) -> tuple[InteriorPoint, Tensor]:
    """Return the next iterate and its ``error``. With ``centre``, μ is held constant."""
    newton = Newton(sdp, point)
    matrix, multipliers = point.matrix, point.multipliers
    product = inner(matrix, point.slack)
    mu = product / diagonal(matrix)[0].numel()
    residual = 1 - sdp.gather(diagonal(matrix).real)
    log_residual = sdp.weights - multipliers * newton.log_arguments

    if centre:
        target = newton.inverse * mu[:, None, None, None] - matrix
    else:
        d_matrix, _, d_multipliers, ratio = newton.solve(-matrix, residual, log_residual)
        sigma = (1 - point.step_length).square().clamp(0.02, 0.8)
        damping = point.step_length.sqrt()
        target = newton.inverse * (sigma * mu)[:, None, None, None] - matrix
        target -= hermitian_part(d_matrix @ ratio) * damping[:, None, None, None]
        log_residual = log_residual - d_multipliers * sdp.gains(d_matrix) * damping[:, None]
    d_matrix, d_duals, d_multipliers, _ = newton.solve(target, residual, log_residual)
    d_slack = -sdp.combination(d_multipliers)
    diagonal(d_slack).add_(sdp.scatter(d_duals))

    primal = _step_length(matrix, d_matrix, point.step_scale)
    dual = _step_length(point.slack, d_slack, point.step_scale)
    dual = dual.minimum(0.9 / (-d_multipliers / multipliers).amax(1).clamp_min(1e-9))
    finite = (d_matrix.real.sum((1, 2, 3)) + d_duals.sum(1) + d_multipliers.sum(1)).isfinite()
    step_length = torch.where(finite, primal.minimum(dual), 0)
    moved = InteriorPoint(
        pick(finite, matrix.addcmul(d_matrix, primal[:, None, None, None] + 0j), matrix),
        pick(finite, point.slack.addcmul(d_slack, dual[:, None, None, None] + 0j), point.slack),
        pick(finite, point.duals + dual[:, None] * d_duals, point.duals),
        pick(finite, multipliers + dual[:, None] * d_multipliers, multipliers),
        step_length,
        torch.where(step_length > 0, (point.step_scale * 3).clamp_max(1), point.step_scale * 0.2),
    )
    return moved, error(sdp, moved)


def error(sdp: Sdp, point: InteriorPoint) -> Tensor:
    """Return the duality gap plus what the constraints' residual could add to it, [B]."""
    balance = point.multipliers * (sdp.gains(point.matrix) + sdp.offsets) / sdp.weights
    logs = (sdp.weights * (balance - 1 - balance.log())).sum(1)
    residual = (1 - sdp.gather(diagonal(point.matrix).real)).abs().amax(1)
    slack_trace = diagonal(point.slack).real.sum((1, 2))
    size = point.duals.abs().sum(1) + sdp.weights.sum(1)
    return inner(point.matrix, point.slack) + logs + residual * (size + residual * slack_trace)


def solve(
    sdp: Sdp, tolerances: Tensor, guess: Tensor | None, multipliers: Tensor | None = None
) -> InteriorPoint:
    """Iterate each problem until its gap is within ``tolerances`` [B] or rounding stops it."""
    point = answer = start(sdp, guess, multipliers)
    rows = torch.arange(len(sdp.cost), device=sdp.cost.device)
    for _ in range(MAX_STEPS):
        point, distance = step(sdp, point)
        unfinished = (distance > tolerances) & (point.step_scale > 1e-4)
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
    for _ in range(4):
        point = step(sdp, point, centre=True)[0]
    newton = Newton(sdp, point)
    target = -hermitian_part(point.matrix @ upstream @ newton.inverse)
    d_matrix, _, d_multipliers, _ = newton.solve(target, 0.0, 0.0)
    factors, each = sdp.factors.flatten(-2), (slice(None), None, None, slice(None), None)
    moved, held = ((x @ factors).view_as(sdp.factors) for x in (d_matrix, point.matrix))
    data = -2 * (point.multipliers[each] * moved + d_multipliers[each] * held)
    return data, -d_multipliers, d_multipliers / point.multipliers, d_matrix
