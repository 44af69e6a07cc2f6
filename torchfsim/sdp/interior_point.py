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
from torchfsim.sdp.form import Sdp, diagonal, inner, is_definite, real_product
from torchfsim.sdp.schur import Schur, inverse_from

MAX_STEPS = 80
_INSIDE = 0.97  # share of a verified step that is taken


@dataclass(frozen=True, eq=False)
class Iterate(Batch):
    matrix: Tensor  # V
    slack: Tensor  # S
    prices: Tensor  # y
    multipliers: Tensor  # λ
    progress: Tensor  # [B], the last step length
    reach: Tensor  # [B], scales the step lengths tried; shrinks when none of them fits


def padded(sdp: Sdp) -> Sdp:
    """Under a trace bound, with a spare block of zero data that takes up the unused power."""
    if sdp.constraint != "trace":
        return sdp
    factors, cost = (torch.cat([x, torch.zeros_like(x[:, :1])], 1) for x in (sdp.factors, sdp.cost))
    return sdp.replace(factors=factors, cost=cost)


def _inverse(matrix: Tensor) -> Tensor:
    return inverse_from(torch.linalg.cholesky_ex(matrix).L)


def _hermitian(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH).mul_(0.5)


class Newton:
    """The optimality conditions, linearised at one iterate and reduced to their Schur system."""

    def __init__(self, sdp: Sdp, point: Iterate) -> None:
        self.sdp, self.point = sdp, point
        shape, factors = sdp.factors.shape, sdp.factors.flatten(-2)
        self.inverse = _inverse(point.slack)
        primal, self.dual = point.matrix @ factors, self.inverse @ factors
        self.levels = real_product(primal, factors).view(shape).sum((1, 2, 4)) + sdp.offsets

        entries = real_product(point.matrix, self.inverse)
        edge = real_product(primal, self.dual).view(shape).sum(-1)
        pairs = real_product(factors.mH @ primal, factors.mH @ self.dual).sum(1)
        logs = pairs.view(-1, *shape[-2:], *shape[-2:]).sum((2, 4))
        self.schur = Schur(sdp, entries, edge, logs, self.levels / point.multipliers)

    def solve(
        self, target: Tensor, shortfall: Tensor | float, mismatch: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """dV, dy, dλ and dS·S⁻¹ such that dV = target − sym(V·dS·S⁻¹), the constraints move by
        ``shortfall``, and λ·⟨A, dV⟩ + t·dλ = ``mismatch``."""
        sdp, point = self.sdp, self.point
        prices, multipliers = self.schur.solve(
            sdp.gather(diagonal(target).real) - shortfall,
            sdp.gains(target) - mismatch / point.multipliers,
        )
        scaled = (sdp.factors * -multipliers[:, None, None, :, None]).flatten(-2)
        ratio = (scaled @ self.dual.mH).addcmul_(self.inverse, sdp.scatter(prices)[..., None] + 0j)
        return target - _hermitian(point.matrix @ ratio), prices, multipliers, ratio


def start(sdp: Sdp, guess: Tensor | None = None) -> Iterate:
    """A perfectly centred point with the right trace: S is shifted until V = μS⁻¹ exists.

    The prices y start from a ``guess``. A good one needs little shift, and so starts near the end.
    """
    multipliers = sdp.weights / (1 + sdp.offsets)
    ones = sdp.gather(torch.ones_like(diagonal(sdp.cost).real))
    guess = torch.zeros_like(ones) if guess is None else guess
    bare = sdp.slack(guess, multipliers)
    # Bisect the exponent of the shift, between the least that is added anyway and a sure one.
    least = 1e-3 * sdp.weights.sum(1) / ones.shape[1]
    enough = power(bare).sum((1, 2, 3)).sqrt() * 1.01 + least
    low, shift = least, enough
    for _ in range(4):
        trial = (low * shift).sqrt()
        shifted = bare.clone()
        diagonal(shifted).add_(trial[:, None, None])
        fits = is_definite(shifted)
        low, shift = low.where(fits, trial), trial.where(fits, shift)
    prices = guess + (2 * shift + least)[:, None]
    slack = sdp.slack(prices, multipliers)
    matrix = _inverse(slack)
    matrix = matrix / sdp.gather(diagonal(matrix).real).mean(1)[:, None, None, None]
    half = torch.full_like(shift, 0.5)
    return Iterate(matrix, slack, prices, multipliers, half, torch.ones_like(shift))


def _length(matrix: Tensor, change: Tensor, reach: Tensor) -> Tensor:
    """A step that keeps ``matrix`` definite, found by two Cholesky trials on a ladder.

    Eigenvalues would give the exact limit, but cost more and synchronise on CUDA.
    """
    rung, passed = torch.zeros_like(reach), torch.zeros_like(reach)
    for stride in (2, 1):
        height = (rung + stride) / 3
        trial = reach * (0.46 + height * (0.96 - 0.33 * height))  # 0.74, 0.95 or 1.09
        fits = is_definite(matrix.addcmul(change, trial[:, None, None, None] + 0j))
        rung, passed = rung + stride * fits, torch.where(fits, trial, passed)
    return (_INSIDE * passed).clamp_max(1)


def step(sdp: Sdp, point: Iterate, centre: bool = False) -> tuple[Iterate, Tensor]:
    """The next iterate, and how far it is from optimal. With ``centre``, μ is held."""
    newton = Newton(sdp, point)
    matrix, multipliers = point.matrix, point.multipliers
    product = inner(matrix, point.slack)
    mu = product / diagonal(matrix)[0].numel()
    shortfall = 1 - sdp.gather(diagonal(matrix).real)
    mismatch = sdp.weights - multipliers * newton.levels

    if centre:
        target = newton.inverse * mu[:, None, None, None] - matrix
    else:
        change, _, nudge, ratio = newton.solve(-matrix, shortfall, mismatch)
        sigma = (1 - point.progress).square().clamp(0.02, 0.8)
        trust = point.progress.sqrt()
        target = newton.inverse * (sigma * mu)[:, None, None, None] - matrix
        target -= _hermitian(change @ ratio) * trust[:, None, None, None]
        mismatch = mismatch - nudge * sdp.gains(change) * trust[:, None]
    change, prices, nudge, _ = newton.solve(target, shortfall, mismatch)
    shift = -sdp.combination(nudge)
    diagonal(shift).add_(sdp.scatter(prices))

    primal = _length(matrix, change, point.reach)
    dual = _length(point.slack, shift, point.reach)
    dual = dual.minimum(0.9 / (-nudge / multipliers).amax(1).clamp_min(1e-9))
    sound = (change.real.sum((1, 2, 3)) + prices.sum(1) + nudge.sum(1)).isfinite()
    progress = torch.where(sound, primal.minimum(dual), 0)
    moved = Iterate(
        pick(sound, matrix.addcmul(change, primal[:, None, None, None] + 0j), matrix),
        pick(sound, point.slack.addcmul(shift, dual[:, None, None, None] + 0j), point.slack),
        pick(sound, point.prices + dual[:, None] * prices, point.prices),
        pick(sound, multipliers + dual[:, None] * nudge, multipliers),
        progress,
        torch.where(progress > 0, (point.reach * 3).clamp_max(1), point.reach * 0.2),
    )
    return moved, error(sdp, moved)


def error(sdp: Sdp, point: Iterate) -> Tensor:
    """The duality gap, plus what the constraints' residual could add to it."""
    balance = point.multipliers * (sdp.gains(point.matrix) + sdp.offsets) / sdp.weights
    logs = (sdp.weights * (balance - 1 - balance.log())).sum(1)
    residual = (1 - sdp.gather(diagonal(point.matrix).real)).abs().amax(1)
    stiffness = diagonal(point.slack).real.sum((1, 2))
    size = point.prices.abs().sum(1) + sdp.weights.sum(1)
    return inner(point.matrix, point.slack) + logs + residual * (size + residual * stiffness)


def solve(sdp: Sdp, tolerance: float, guess: Tensor | None = None) -> Iterate:
    """Iterate each problem until its gap is within ``tolerance`` or rounding stops it."""
    point = answer = start(sdp, guess)
    rows = torch.arange(len(sdp.cost), device=sdp.cost.device)
    for _ in range(MAX_STEPS):
        point, distance = step(sdp, point)
        running = ((distance > tolerance) & (point.reach > 1e-4)).nonzero()[:, 0]  # the one sync
        if len(running) < len(rows):
            answer = put(answer, rows, point)
            if not len(running):
                return answer
            sdp, point, rows = take(sdp, running), take(point, running), rows[running]
    return put(answer, rows, point)


def differentiate(sdp: Sdp, point: Iterate, upstream: Tensor) -> tuple[Tensor, ...]:
    """The gradients of F, b, w and C, given the gradient of V.

    The optimality conditions are self-adjoint, so one more Newton solve gives all four. The HKM
    linearisation is exact only on the central path, hence the centring steps.
    """
    for _ in range(4):
        point = step(sdp, point, centre=True)[0]
    newton = Newton(sdp, point)
    target = -_hermitian(point.matrix @ upstream @ newton.inverse)
    change, _, nudge, _ = newton.solve(target, 0.0, 0.0)
    factors, each = sdp.factors.flatten(-2), (slice(None), None, None, slice(None), None)
    moved, held = ((x @ factors).view_as(sdp.factors) for x in (change, point.matrix))
    data = -2 * (point.multipliers[each] * moved + nudge[each] * held)
    return data, -nudge, nudge / point.multipliers, change
