"""Newton's method for ``Sdp`` on a low-rank factor R, with V = R Rᴴ.

It solves S·R = 0, with R feasible and λ_k(⟨A_k, V⟩ + b_k) = w_k. Before each step, all duals y are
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
# The norm of the added columns. Ascent shrinks needless ones quickly; Newton needs extra steps.
_ASCENT_SCALE, _NEWTON_SCALE = 0.3, 0.05
# The first margin: a share of the residual that ascent leaves, or of the weights.
_ASCENT_MARGIN, _NEWTON_MARGIN = 0.02, 0.1
_OVERSHOOT = 1.5  # the shift over S's most negative eigenvalue
_GROWTH = 3.0  # of a shift that was too small


@dataclass(frozen=True, eq=False)
class Iterate(Batch):
    root: Tensor  # R, [B, J, n, p], feasible
    unscaled: Tensor  # R before it was scaled; its span is near S's lowest eigenvectors
    duals: Tensor  # y
    margin: Tensor  # [B], how far S's least eigenvalue may lie below its estimate


@dataclass(frozen=True, eq=False)
class Certificate(Batch):
    """An iterate's V, with the shifted dual point that may certify it."""

    matrix: Tensor  # V
    projections: Tensor  # FᴴR, [B, J, K, r, p]
    gains: Tensor  # ⟨A_k, V⟩
    multipliers: Tensor  # λ
    shift: Tensor  # [B]
    slack: Tensor  # S, with the shift
    definite: Tensor  # [B]


def _with_extra_columns(sdp: Sdp, vectors: Tensor, scale: float) -> Tensor:
    """Return R: ``vectors`` and small chirp columns, which share no symmetry with a surface."""
    blocks, size = vectors.shape[1:]
    entries = torch.arange(size, dtype=torch.float64, device=vectors.device)
    rates = torch.arange(1, min(RANK, size), dtype=torch.float64, device=vectors.device)
    usual = 1 if sdp.constraint == "diagonal" else (blocks * size) ** -0.5
    chirps = scale * usual * phasor(entries[:, None].square() * rates)
    columns = [_feasible(sdp, vectors[..., None]), chirps.expand(*vectors.shape, -1)]
    return _feasible(sdp, torch.cat(columns, -1))


def _feasible(sdp: Sdp, root: Tensor) -> Tensor:
    return normalised(root, -1 if sdp.constraint == "diagonal" else (1, 2, 3))


def _projections(sdp: Sdp, root: Tensor) -> tuple[Tensor, Tensor]:
    """Return FᴴR [B, J, K, r, p] and ⟨A_k, V⟩ [B, K]."""
    projections = (sdp.factors.flatten(-2).mH @ root).unflatten(2, sdp.factors.shape[-2:])
    return projections, torch.view_as_real(projections).square().flatten(3).sum((1, 3))


def start(sdp: Sdp, vectors: Tensor, duals: Tensor | None) -> Iterate:
    """Return an iterate near V = v vᴴ. Without ``duals``, gradient ascent estimates them."""
    if duals is not None:
        root = _with_extra_columns(sdp, vectors, _NEWTON_SCALE)
        return Iterate(root, root, duals, _NEWTON_MARGIN * sdp.weights.sum(1) / duals.shape[1])
    root = _feasible(sdp, ascend(sdp, _with_extra_columns(sdp, vectors, _ASCENT_SCALE)))
    projections, gains = _projections(sdp, root)
    weighted = projections * (sdp.weights / (gains + sdp.offsets))[:, None, :, None, None]
    gradient = sdp.factors.flatten(-2) @ weighted.flatten(2, 3) - sdp.cost @ root
    duals = sdp.gather(real_product(gradient, root).sum(-1))
    residual = gradient - sdp.scatter(duals)[..., None] * root
    margin = _ASCENT_MARGIN * (inner(residual, residual) / duals.shape[1]).sqrt()
    return Iterate(root, root, duals, margin)


def _least_eigenvalue(matrix: Tensor, unscaled: Tensor) -> Tensor:
    """Estimate λ_min from above, [B], by Rayleigh quotients of the orthogonalised columns."""
    gram = unscaled.mH @ unscaled
    diagonal(gram).mul_(1 + 1e-13)
    upper = torch.linalg.cholesky_ex(gram, upper=True).L
    basis = torch.linalg.solve_triangular(upper, unscaled, upper=True, left=False)
    lengths = torch.linalg.vecdot(basis, basis, dim=2).real
    quotients = torch.linalg.vecdot(basis, matrix @ basis, dim=2).real / tiny(lengths)
    return quotients.nan_to_num(0).amin((1, 2))


def certify(sdp: Sdp, point: Iterate, tolerance: float) -> tuple[Certificate, Tensor]:
    """Return the certificate of ``point``, and whether its gap is within ``tolerance``, [B]."""
    matrix = point.root @ point.root.mH
    projections, gains = _projections(sdp, point.root)
    multipliers = sdp.weights / (gains + sdp.offsets)
    slack = sdp.slack(point.duals, multipliers)
    needed = point.margin - _OVERSHOOT * _least_eigenvalue(slack, point.unscaled).clamp_max(0)
    # With these λ the gap is ⟨S, V⟩. The largest shift that it allows is the likeliest to certify.
    allowed = (0.9 * tolerance - inner(slack, matrix)) / point.duals.shape[1]
    shift = needed.maximum(allowed)
    diagonal(slack).add_(shift[:, None, None])
    definite = is_definite(slack)
    feasible = sdp.gather(diagonal(matrix).real).amin(1) > 1 - 1e-9  # zeros cannot be scaled
    solved = definite & feasible & (needed <= allowed)
    if sdp.constraint == "trace":  # the trace is 1 here, which is optimal only if y ≥ 0
        solved &= point.duals[:, 0] + shift >= 0
    return Certificate(matrix, projections, gains, multipliers, shift, slack, definite), solved


def step(sdp: Sdp, point: Iterate, certificate: Certificate) -> Iterate:
    """Set R ← −S⁻¹·dS·R, with the dy and dλ that keep the other conditions to first order."""
    root, slack = point.root, certificate.slack.clone()
    shift = certificate.shift.where(certificate.definite, _GROWTH * certificate.shift)
    diagonal(slack).add_((shift - certificate.shift)[:, None, None])
    cholesky, failures = torch.linalg.cholesky_ex(slack)
    inverse = inverse_from(cholesky)

    products = sdp.factors.transpose(2, 3) @ certificate.projections  # A_k R, [B, J, K, n, p]
    products = products.permute(0, 1, 3, 4, 2).flatten(3).view(*root.shape, -1)
    images = (inverse @ products.flatten(3)).view_as(products)
    edge = torch.linalg.vecdot(root[..., None], images, dim=3).real
    logs = (products.flatten(1, 3).mH @ images.flatten(1, 3)).real
    curvature = (certificate.gains + sdp.offsets) / (2 * certificate.multipliers)
    schur = Schur(sdp, real_product(certificate.matrix, inverse), edge, logs, curvature)
    d_duals, d_multipliers = schur.solve(-torch.ones_like(point.duals), -certificate.gains)

    changes = sdp.scatter(d_duals)[..., None]
    unscaled = (images.flatten(1, 3) @ (d_multipliers[..., None] + 0j)).view_as(root)
    unscaled -= inverse @ (changes * root)
    neglected = changes * (unscaled - root)  # by the linearisation of S·R
    error = (inner(neglected, neglected) / d_duals.shape[1]).sqrt()
    finite = (failures == 0).all(1) & error.isfinite()
    return Iterate(
        pick(finite, _feasible(sdp, unscaled), root),
        pick(finite, unscaled, point.unscaled),
        pick(finite, point.duals + shift[:, None] + d_duals, point.duals),
        torch.where(finite, error, _GROWTH * shift),
    )


def solve(
    sdp: Sdp, tolerance: float, vectors: Tensor, duals: Tensor | None
) -> tuple[Point, Tensor]:
    """Return each problem's last point, and the indices of those not within ``tolerance``."""
    point = start(sdp, vectors, duals)
    answer = Point(*map(torch.empty_like, (sdp.cost, point.duals, sdp.weights)))
    rows = torch.arange(len(sdp.cost), device=sdp.cost.device)
    for steps_left in reversed(range(MAX_STEPS + 1)):
        certificate, solved = certify(sdp, point, tolerance)
        running = (~solved).nonzero()[:, 0]  # the only device sync
        if len(running) < len(rows) or not steps_left:
            answer.matrix.index_copy_(0, rows, certificate.matrix)
            answer.duals.index_copy_(0, rows, point.duals + certificate.shift[:, None])
            answer.multipliers.index_copy_(0, rows, certificate.multipliers)
            rows = rows[running]
            if not len(rows) or not steps_left:
                break
            sdp, point, certificate = (take(each, running) for each in (sdp, point, certificate))
        point = step(sdp, point, certificate)
    return answer, rows
