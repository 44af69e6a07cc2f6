"""Newton's method for ``Sdp`` on a root of few columns, V = R Rᴴ.

It solves S·R = 0, with R feasible and λ_k(⟨A_k, V⟩ + b_k) = w_k. Before each step, all prices are
shifted until S is definite. That keeps the step away from saddles, and once the shift is small it
certifies the answer. R gains no columns, so a problem of a higher rank stays uncertified.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import normalised, phasor, tiny
from torchfsim.records import Batch, pick, take
from torchfsim.sdp.ascent import ascend
from torchfsim.sdp.form import Point, Sdp, diagonal, inner, is_definite, real_product
from torchfsim.sdp.schur import Schur, inverse_from

RANK = 3
MAX_STEPS = 12
# The size of the added columns. Ascent shrinks needless ones for free; Newton pays steps for it.
_ASCENT_SPREAD, _NEWTON_SPREAD = 0.3, 0.05
# The first margin: a share of the residual that ascent leaves, or of the weights.
_ASCENT_MARGIN, _NEWTON_MARGIN = 0.02, 0.1
_OVERSHOOT = 1.5  # the shift over S's most negative eigenvalue
_GROWTH = 3.0  # of a shift that was too small


@dataclass(frozen=True, eq=False)
class Iterate(Batch):
    root: Tensor  # R, [B, J, n, p], feasible
    probe: Tensor  # R before it was scaled; its span is near S's lowest eigenvectors
    prices: Tensor  # y
    margin: Tensor  # [B], how far S's least eigenvalue may lie below its estimate


@dataclass(frozen=True, eq=False)
class Trial(Batch):
    """What follows from an iterate and a shift of its prices."""

    matrix: Tensor  # V
    projections: Tensor  # FᴴR, [B, J, K, r, p]
    gains: Tensor  # ⟨A_k, V⟩
    multipliers: Tensor  # λ
    shift: Tensor  # [B]
    slack: Tensor  # S, with the shift
    definite: Tensor  # [B]


def _widened(sdp: Sdp, vectors: Tensor, spread: float) -> Tensor:
    """``vectors`` and further small columns: chirps, which share no symmetry with a surface."""
    blocks, size = vectors.shape[1:]
    entries = torch.arange(size, dtype=torch.float64, device=vectors.device)
    rates = torch.arange(1, min(RANK, size), dtype=torch.float64, device=vectors.device)
    usual = 1 if sdp.constraint == "diagonal" else (blocks * size) ** -0.5
    chirps = spread * usual * phasor(entries[:, None].square() * rates)
    columns = [_feasible(sdp, vectors[..., None]), chirps.expand(*vectors.shape, -1)]
    return _feasible(sdp, torch.cat(columns, -1))


def _feasible(sdp: Sdp, root: Tensor) -> Tensor:
    return normalised(root, -1 if sdp.constraint == "diagonal" else (1, 2, 3))


def _projections(sdp: Sdp, root: Tensor) -> tuple[Tensor, Tensor]:
    """FᴴR, and ⟨A_k, V⟩ from it."""
    projections = (sdp.factors.flatten(-2).mH @ root).unflatten(2, sdp.factors.shape[-2:])
    return projections, torch.view_as_real(projections).square().flatten(3).sum((1, 3))


def start(sdp: Sdp, vectors: Tensor, prices: Tensor | None) -> Iterate:
    """From V = v vᴴ. Without ``prices``, gradient ascent comes first and finds them."""
    if prices is not None:
        root = _widened(sdp, vectors, _NEWTON_SPREAD)
        return Iterate(root, root, prices, _NEWTON_MARGIN * sdp.weights.sum(1) / prices.shape[1])
    root = _feasible(sdp, ascend(sdp, _widened(sdp, vectors, _ASCENT_SPREAD)))
    projections, gains = _projections(sdp, root)
    pulls = projections * (sdp.weights / (gains + sdp.offsets))[:, None, :, None, None]
    gradient = sdp.factors.flatten(-2) @ pulls.flatten(2, 3) - sdp.cost @ root
    prices = sdp.gather(real_product(gradient, root).sum(-1))
    residual = gradient - sdp.scatter(prices)[..., None] * root
    margin = _ASCENT_MARGIN * (inner(residual, residual) / prices.shape[1]).sqrt()
    return Iterate(root, root, prices, margin)


def _least_eigenvalue(matrix: Tensor, probe: Tensor) -> Tensor:
    """An estimate from above: the least Rayleigh quotient of the orthogonalised ``probe``."""
    gram = probe.mH @ probe
    diagonal(gram).mul_(1 + 1e-13)
    upper = torch.linalg.cholesky_ex(gram, upper=True).L
    basis = torch.linalg.solve_triangular(upper, probe, upper=True, left=False)
    lengths = torch.linalg.vecdot(basis, basis, dim=2).real
    quotients = torch.linalg.vecdot(basis, matrix @ basis, dim=2).real / tiny(lengths)
    return quotients.nan_to_num(0).amin((1, 2))


def examine(sdp: Sdp, point: Iterate, tolerance: float) -> tuple[Trial, Tensor]:
    """The dual point that goes with ``point``, and whether their gap is within ``tolerance``."""
    matrix = point.root @ point.root.mH
    projections, gains = _projections(sdp, point.root)
    multipliers = sdp.weights / (gains + sdp.offsets)
    slack = sdp.slack(point.prices, multipliers)
    needed = point.margin - _OVERSHOOT * _least_eigenvalue(slack, point.probe).clamp_max(0)
    # With these λ the gap is ⟨S, V⟩. The largest shift that it allows is the likeliest to do.
    allowed = (0.9 * tolerance - inner(slack, matrix)) / point.prices.shape[1]
    shift = needed.maximum(allowed)
    diagonal(slack).add_(shift[:, None, None])
    definite = is_definite(slack)
    feasible = sdp.gather(diagonal(matrix).real).amin(1) > 1 - 1e-9  # zeros cannot be scaled
    solved = definite & feasible & (needed <= allowed)
    if sdp.constraint == "trace":  # all the power is used here, which a negative price regrets
        solved &= point.prices[:, 0] + shift >= 0
    return Trial(matrix, projections, gains, multipliers, shift, slack, definite), solved


def step(sdp: Sdp, point: Iterate, trial: Trial) -> Iterate:
    """R becomes −S⁻¹·dS·R, with the dy and dλ that keep the other conditions to first order."""
    root, slack = point.root, trial.slack.clone()
    shift = trial.shift.where(trial.definite, _GROWTH * trial.shift)
    diagonal(slack).add_((shift - trial.shift)[:, None, None])
    cholesky, failures = torch.linalg.cholesky_ex(slack)
    inverse = inverse_from(cholesky)

    pulls = sdp.factors.transpose(2, 3) @ trial.projections  # A_k R, [B, J, K, n, p]
    pulls = pulls.permute(0, 1, 3, 4, 2).flatten(3).view(*root.shape, -1)
    images = (inverse @ pulls.flatten(3)).view_as(pulls)
    edge = torch.linalg.vecdot(root[..., None], images, dim=3).real
    logs = (pulls.flatten(1, 3).mH @ images.flatten(1, 3)).real
    curvature = (trial.gains + sdp.offsets) / (2 * trial.multipliers)
    schur = Schur(sdp, real_product(trial.matrix, inverse), edge, logs, curvature)
    prices, multipliers = schur.solve(-torch.ones_like(point.prices), -trial.gains)

    changes = sdp.scatter(prices)[..., None]
    probe = (images.flatten(1, 3) @ (multipliers[..., None] + 0j)).view_as(root)
    probe -= inverse @ (changes * root)
    neglected = changes * (probe - root)  # by the linearisation of S·R
    error = (inner(neglected, neglected) / prices.shape[1]).sqrt()
    sound = (failures == 0).all(1) & error.isfinite()
    return Iterate(
        pick(sound, _feasible(sdp, probe), root),
        pick(sound, probe, point.probe),
        pick(sound, point.prices + shift[:, None] + prices, point.prices),
        torch.where(sound, error, _GROWTH * shift),
    )


def solve(
    sdp: Sdp, tolerance: float, vectors: Tensor, prices: Tensor | None
) -> tuple[Point, Tensor]:
    """Each problem's last point, and the rows of those that are not within ``tolerance``."""
    point = start(sdp, vectors, prices)
    answer = Point(*map(torch.empty_like, (sdp.cost, point.prices, sdp.weights)))
    rows = torch.arange(len(sdp.cost), device=sdp.cost.device)
    for steps_left in reversed(range(MAX_STEPS + 1)):
        trial, solved = examine(sdp, point, tolerance)
        running = (~solved).nonzero()[:, 0]  # the one sync
        if len(running) < len(rows) or not steps_left:
            answer.matrix.index_copy_(0, rows, trial.matrix)
            answer.prices.index_copy_(0, rows, point.prices + trial.shift[:, None])
            answer.multipliers.index_copy_(0, rows, trial.multipliers)
            rows = rows[running]
            if not len(rows) or not steps_left:
                break
            sdp, point, trial = (take(each, running) for each in (sdp, point, trial))
        point = step(sdp, point, trial)
    return answer, rows
