"""The back ends ``clarabel`` and ``scs``: general conic solvers, which diffcp runs on the CPU.

They are slow, and serve as a check on ``batched``. They solve

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs. V has J Hermitian blocks of size n, and A_k = F_k F_kᴴ, where F_k
has r columns. The dual variables are y for the constraints (``duals``) and λ for the logs
(``multipliers``). Their slack is S = C + Diag(y) − Σ_k λ_k A_k.
"""

import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfsim.algebra import eigenvalues, in_eigen_batches, pack, tiny, unpack
from torchfsim.sdp import batched
from torchfsim.sdp.form import Point, Sdp, flat

if TYPE_CHECKING:
    from cvxpylayers.torch import CvxpyLayer

SOLVERS = {
    # With its default of 0.99, Clarabel now and then stalls 10⁻³ short of the optimum.
    "clarabel": {"solve_method": "Clarabel", "max_step_fraction": 0.9},
    "scs": {"solve_method": "SCS", "eps": 1e-4, "max_iters": 5000},
}


def solve(layer: "CvxpyLayer", sdp: Sdp, backend: str, tolerance: float) -> Point:
    """Solve a batch through the ``layer`` of ``programs.with_matrices``. V is differentiable."""
    with torch.no_grad():
        point = _made_feasible(sdp, _solve_each(layer, sdp, backend))
    data = sdp.factors, sdp.offsets, sdp.weights, sdp.cost
    matrix = _WithGradient.apply(point, sdp.constraint, tolerance, *data)
    return point.replace(matrix=matrix)


class _WithGradient(torch.autograd.Function):
    """Gives an optimal V the gradient that ``batched`` computes, whichever solver found it.

    diffcp's own is wrong under Clarabel: version 1.1.9 permutes the dual of a semidefinite cone
    the wrong way before it differentiates.
    """

    @staticmethod
    def forward(ctx: Any, point: Point, constraint: str, tolerance: float, *data: Tensor) -> Tensor:
        ctx.point = point
        ctx.constraint = constraint
        ctx.tolerance = tolerance
        ctx.save_for_backward(*data)
        return point.matrix.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        factors, offsets, weights, cost = ctx.saved_tensors
        sdp = Sdp(factors, offsets, weights, cost, ctx.constraint)
        return None, None, None, *batched.differentiate(sdp, ctx.tolerance, ctx.point, upstream)


def _solve_each(layer: "CvxpyLayer", sdp: Sdp, backend: str) -> Point:
    """Solve one problem at a time, so that a failure gives NaN and does not stop the others."""
    from torchfsim.sdp.programs import fold

    by_log = sdp.factors.permute(0, 3, 1, 2, 4)  # [B, K, J, n, r]
    parameters = flat(pack(by_log @ by_log.mH), sdp.offsets, sdp.weights, sdp.cost)
    size = sdp.cost.shape[-1]
    matrices = []
    duals = []
    multipliers = []
    for parameter in parameters.cpu():
        *blocks, of_constraints, of_logs = _solve_one(layer, parameter, backend)
        matrices.append(torch.stack([unpack(fold(block, size)) for block in blocks]))
        duals.append(of_constraints.flatten())
        multipliers.append(of_logs)
    point = Point(torch.stack(matrices), torch.stack(duals), torch.stack(multipliers))
    return point.to(parameters.device)


def _solve_one(layer: "CvxpyLayer", parameter: Tensor, backend: str) -> list[Tensor]:
    """Return the layer's variables, which are NaN if the solver fails."""
    import diffcp

    variables = layer.ctx.variables or ()
    failed = [parameter.new_full(variable.shape, torch.nan) for variable in variables]
    if not parameter.isfinite().all():
        return failed
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "inaccurate": the gap tells that, and by how much
            return list(layer(parameter, solver_args=SOLVERS[backend]))
    except (diffcp.SolverError, ValueError):
        return failed


def _negative_part(matrix: Tensor) -> Tensor:
    """Return the least semidefinite matrix whose addition makes ``matrix`` semidefinite."""
    values, vectors = torch.linalg.eigh(matrix)
    depths = (-values).clamp_min(0)
    return (vectors * depths[..., None, :]) @ vectors.mH


def _made_feasible(sdp: Sdp, point: Point) -> Point:
    """Move a conic solver's nearly feasible answer onto the cones V ⪰ 0 and S ⪰ 0."""
    correction = in_eigen_batches(_negative_part, point.matrix.nan_to_num(0, 0, 0))
    multipliers = tiny(point.multipliers)
    slack = sdp.slack(point.duals, multipliers).nan_to_num(0, 0, 0)
    least = eigenvalues(slack).amin((1, 2))
    duals = point.duals - least[:, None]  # which puts S's least eigenvalue at 0
    if sdp.constraint == "trace":
        duals = duals.clamp_min(0)
    return Point(point.matrix + correction, duals, multipliers)
