"""Newton's method for ``Sdp`` on a low-rank factor R, with V = R Rᴴ.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs. V has J Hermitian blocks of size n, and A_k = F_k F_kᴴ, where F_k
has r columns. The dual variables are y for the constraints (``duals``) and λ for the logs
(``multipliers``). Their slack is S = C + Diag(y) − Σ_k λ_k A_k. R has p = ``RANK`` columns.

The method solves S·R = 0, with R feasible and λ_k(⟨A_k, V⟩ + b_k) = w_k. Before each step, all y
are shifted until S is definite. That keeps the step away from saddles. A definite S also bounds the
optimum from above, so once the shift is small it *certifies* that the answer is near the optimum.
R gains no columns, so a problem of a higher rank stays uncertified.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.algebra import normalised, phasor
from torchfsim.records import Batch, pick, take
from torchfsim.sdp.ascent import ascend
from torchfsim.sdp.definite import inverse_of, is_definite
from torchfsim.sdp.form import Point, Sdp, adjoint_times, diagonal, gram, inner, parts, real_product
from torchfsim.sdp.schur import Schur

RANK = 3
MAX_STEPS = 20
_LEAST_STEPS = 3  # a start from given duals needs so many, so no gap is checked earlier
# The size of the added columns. Ascent shrinks needless ones quickly; Newton needs extra steps.
# Under a trace bound, the best V is nearly always of rank one.
_ASCENT_SCALE = 0.3
_NEWTON_SCALE = {"diagonal": 0.2, "trace": 0.004}
# The first margin: a share of the residual that ascent leaves, or of the weights.
_ASCENT_MARGIN = 0.02
_NEWTON_MARGIN = 0.1
_OVERSHOOT = 1.5  # the shift over S's most negative eigenvalue
_GAP_SHARE = 0.9  # of the tolerance that is aimed at, which leaves the rest for rounding
_REGULARISATION = 1e-13  # the share added to a Gram matrix's diagonal, since R may lose rank


@dataclass(frozen=True, eq=False)
class LowRankPoint(Batch):
    """The state of Newton's method, with V = R Rᴴ."""

    root: Tensor  # R, [B, J, n, p], feasible
    unscaled: Tensor  # R before it was scaled; its span is near S's lowest eigenvectors
    duals: Tensor  # y
    margin: Tensor  # [B], how far S's least eigenvalue may lie below its estimate


@dataclass(frozen=True, eq=False)
class Certificate(Batch):
    """The shifted dual point that may certify an iterate."""

    projections: Tensor  # FᴴR, [B, J, K·r, p]
    log_arguments: Tensor  # ⟨A_k, V⟩ + b_k
    multipliers: Tensor  # λ
    shift: Tensor  # [B]
    slack: Tensor  # S, with the shift
    definite: Tensor  # [B]


def _with_extra_columns(sdp: Sdp, vectors: Tensor, scale: float) -> Tensor:
    """Return R: ``vectors`` and small chirp columns, which share no symmetry with a surface."""
    blocks, size = vectors.shape[1:]
    entries = torch.arange(size, dtype=torch.float64, device=vectors.device)
    chirps = phasor(entries[:, None].square() * entries[1:RANK])
    if sdp.constraint == "diagonal":
        vectors = vectors.sgn()
        chirps = scale * chirps
    else:
        vectors = normalised(vectors, (1, 2))
        chirps = scale * (blocks * size) ** -0.5 * chirps
    extra_columns = chirps.expand(*vectors.shape, -1)
    return _feasible(sdp, torch.cat([vectors[..., None], extra_columns], -1))


def _norms(values: Tensor, first: int = 1) -> Tensor:
    """Return the norms of complex ``values`` over the axes from ``first`` on."""
    return torch.linalg.vector_norm(parts(values).flatten(first), dim=-1)


def _feasible(sdp: Sdp, root: Tensor) -> Tensor:
    """Scale R so that V = R Rᴴ has a unit diagonal, or a unit trace."""
    if sdp.constraint == "diagonal":
        return root / _norms(root, 3)[..., None]
    return root / _norms(root)[:, None, None, None]


def _projections(sdp: Sdp, root: Tensor) -> tuple[Tensor, Tensor]:
    """Return FᴴR [B, J, K·r, p] and ⟨A_k, V⟩ + b_k [B, K]."""
    projections = adjoint_times(sdp.factors.flatten(-2), root)
    problems, blocks = root.shape[:2]
    logs = sdp.weights.shape[1]
    by_log = parts(projections).view(problems, blocks, logs, -1)
    norms = torch.linalg.vector_norm(by_log, dim=(1, 3))
    return projections, sdp.offsets.addcmul(norms, norms)


def _ascent_direction(sdp: Sdp, root: Tensor) -> Tensor:
    """Return (Σ_k λ_k A_k − C)·R. At the optimum, it equals Diag(y)·R."""
    projections, log_arguments = _projections(sdp, root)
    multipliers = (sdp.weights / log_arguments)[:, None, :, None]
    problems, blocks = root.shape[:2]
    logs = sdp.weights.shape[1]
    weighted = projections.view(problems, blocks, logs, -1) * multipliers
    return sdp.factors.flatten(-2) @ weighted.view_as(projections) - sdp.cost @ root


def start(sdp: Sdp, vectors: Tensor, duals: Tensor | None) -> LowRankPoint:
    """Return an iterate near V = v vᴴ. Without ``duals``, gradient ascent estimates them."""
    if duals is not None:
        root = _with_extra_columns(sdp, vectors, _NEWTON_SCALE[sdp.constraint])
        margin = sdp.weights.sum(1) * (_NEWTON_MARGIN / duals.shape[1])
        return LowRankPoint(root, root, duals, margin)

    root = _with_extra_columns(sdp, vectors, _ASCENT_SCALE)
    root = _feasible(sdp, ascend(sdp, root))
    gradient = _ascent_direction(sdp, root)
    duals = sdp.gather(real_product(gradient, root).sum(-1))  # the y that fits best
    residual = _norms(gradient - sdp.scatter(duals)[..., None] * root)
    margin = residual * (_ASCENT_MARGIN / duals.shape[1] ** 0.5)
    return LowRankPoint(root, root, duals, margin)


def _least_eigenvalue(matrix: Tensor, unscaled: Tensor) -> Tensor:
    """Estimate λ_min from above, [B], by Rayleigh quotients. It is NaN after a failed step."""
    overlaps = adjoint_times(unscaled, unscaled)
    diagonal(overlaps).mul_(1 + _REGULARISATION)
    upper = torch.linalg.cholesky_ex(overlaps, upper=True).L
    basis = torch.linalg.solve_triangular(upper, unscaled, upper=True, left=False)
    return diagonal(adjoint_times(basis, matrix @ basis)).real.amin((1, 2))


def certify(sdp: Sdp, point: LowRankPoint, tolerance: float | None) -> tuple[Certificate, Tensor]:
    """Return the certificate of ``point``, and where [B] its gap is within ``tolerance``.

    Without a tolerance, the certificate only serves the next step, and the mask means nothing.
    """
    projections, log_arguments = _projections(sdp, point.root)
    multipliers = sdp.weights / log_arguments
    slack = sdp.slack(point.duals, multipliers)
    least = _least_eigenvalue(slack, point.unscaled)
    shift = point.margin.fmax(point.margin.sub(least, alpha=_OVERSHOOT))
    if tolerance is not None:
        # With these λ the gap is ⟨S, V⟩. The largest shift that it allows is likeliest to certify.
        gap = inner(slack @ point.root, point.root)
        allowed = (_GAP_SHARE * tolerance - gap) / point.duals.shape[1]
        shift = shift.maximum(allowed)
    diagonal(slack).add_(shift[:, None, None])
    definite = is_definite(slack)
    solved = definite
    if tolerance is not None:
        solved = definite & (shift == allowed)  # never with a NaN, as from a zero row of R
        if sdp.constraint == "trace":  # the trace is 1 here, which is optimal only if y ≥ 0
            solved &= point.duals[:, 0] + shift >= 0
    return Certificate(projections, log_arguments, multipliers, shift, slack, definite), solved


def _newton_changes(
    sdp: Sdp, root: Tensor, certificate: Certificate, inverse: Tensor
) -> tuple[Tensor, Tensor]:
    """Return −dy, and Σ_k dλ_k A_k R, for a Newton step with S⁻¹ = ``inverse``."""
    projections = certificate.projections.unflatten(2, sdp.factors.shape[-2:])  # [B, J, K, r, p]
    products = projections.mT @ sdp.factors.permute(0, 1, 3, 4, 2)  # (A_k R)ᵀ, [B, J, K, p, n]
    images = (products.flatten(2, 3) @ inverse.mT).view_as(products)  # (S⁻¹A_k R)ᵀ
    # Both again as one real vector for each log, [B, K, J·p·n·2]
    flat_products = parts(products).transpose(1, 2).flatten(2)
    flat_images = parts(images).transpose(1, 2).flatten(2)

    mixed = real_product(images, root.mT[:, :, None]).sum(3).mT
    of_diagonal = gram(root).mul_(inverse.mT).real
    curvature = certificate.log_arguments / (2 * certificate.multipliers)
    schur = Schur(sdp, of_diagonal, mixed, flat_products @ flat_images.mT, curvature)

    # The right-hand side is 1 for each constraint, and the gain for each log.
    gains = certificate.log_arguments - sdp.offsets
    right = torch.nn.functional.pad(gains, (schur.constraints, 0), value=1)
    decrease, d_multipliers = schur.solve(right)
    from_logs = (d_multipliers[:, None] @ flat_products).view(*root.mT.shape, 2)
    return decrease, torch.view_as_complex(from_logs).mT


def step(sdp: Sdp, point: LowRankPoint, certificate: Certificate) -> LowRankPoint:
    """Set R ← −S⁻¹·dS·R, with the dy and dλ that keep the other conditions to first order.

    If the certificate's S is not definite, its shift is doubled in place. A problem whose step
    fails stays where it is, and doubles its margin.
    """
    root = point.root
    extra_shift = certificate.shift.masked_fill(certificate.definite, 0)
    diagonal(certificate.slack).add_(extra_shift[:, None, None])
    shift = certificate.shift + extra_shift
    inverse = inverse_of(certificate.slack)

    decrease, from_logs = _newton_changes(sdp, root, certificate, inverse)
    row_decrease = sdp.scatter(decrease)[..., None]
    unscaled = inverse @ (row_decrease * root).add_(from_logs)
    duals = point.duals + shift[:, None] - decrease

    neglected = row_decrease * (unscaled - root)  # by the linearisation of S·R
    error = _norms(neglected) / decrease.shape[1] ** 0.5
    moved = error < torch.inf
    return LowRankPoint(
        root=pick(moved, _feasible(sdp, unscaled), root),
        unscaled=unscaled,
        duals=pick(moved, duals, point.duals),
        margin=torch.where(moved, error, 2 * shift),
    )


def solve(
    sdp: Sdp, tolerance: float, vectors: Tensor, duals: Tensor | None
) -> tuple[Point, Tensor]:
    """Return each problem's last point, and the indices of those not within ``tolerance``."""
    point = start(sdp, vectors, duals)
    unchecked = 0 if duals is None else min(_LEAST_STEPS, MAX_STEPS)
    for _ in range(unchecked):
        point = step(sdp, point, certify(sdp, point, tolerance=None)[0])

    # The whole batch's answers. ``sdp`` and ``point`` keep only the unfinished ``rows``.
    root = torch.empty_like(point.root)
    duals = torch.empty_like(point.duals)
    multipliers = torch.empty_like(sdp.weights)
    rows = torch.arange(len(sdp.cost), device=sdp.cost.device)
    for steps_left in reversed(range(MAX_STEPS - unchecked + 1)):
        certificate, solved = certify(sdp, point, tolerance)
        running = (~solved).nonzero()[:, 0]  # the only device sync
        if len(running) < len(rows) or not steps_left:
            root.index_copy_(0, rows, point.root)
            duals.index_copy_(0, rows, point.duals + certificate.shift[:, None])
            multipliers.index_copy_(0, rows, certificate.multipliers)
            rows = rows[running]
            if not len(rows) or not steps_left:
                break
            sdp = take(sdp, running)
            point = take(point, running)
            certificate = take(certificate, running)
        point = step(sdp, point, certificate)
    return Point(gram(root), duals, multipliers), rows
