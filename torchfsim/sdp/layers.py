"""``Sdp`` as a ``CvxpyLayer``, with a choice of back end."""

import functools
import sys
import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfsim.algebra import eigenvalues, in_eigen_batches, tiny
from torchfsim.caller import usual_modes
from torchfsim.errors import InputError
from torchfsim.sdp.form import (
    Point,
    Sdp,
    SdpSolution,
    Shape,
    certified_gap,
    flat,
    pack,
    parts,
    rescaled,
    unpack,
)
from torchfsim.shapes import checked

if TYPE_CHECKING:
    from cvxpylayers.torch import CvxpyLayer

CONIC_SOLVERS = {
    # With its default of 0.99, Clarabel now and then stalls 10⁻³ short of the optimum.
    "clarabel": {"solve_method": "Clarabel", "max_step_fraction": 0.9},
    "scs": {"solve_method": "SCS", "eps": 1e-4, "max_iters": 5000},
}


def require_backend(backend: str) -> None:
    """Raise an error with the pip command if cvxpylayers or a needed diffcp is missing."""
    # In full, since another python may come first on the PATH.
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    pip = f"{python} -m pip install"
    if not find_spec("cvxpylayers"):
        raise InputError(
            "the SDP layers need cvxpylayers, which is left out where diffcp has no wheel. Our "
            f'back end runs without diffcp: {pip} --no-deps "cvxpylayers>=1.2,<1.4"'
        )
    if backend in CONIC_SOLVERS and not find_spec("diffcp"):
        raise InputError(
            f"solver.sdp = {backend} needs diffcp, which a C++ compiler builds: "
            f'{pip} "diffcp>=1.1.9"'
        )


@functools.lru_cache(maxsize=16)
@usual_modes()
def _layer(backend: str, shape: Shape, device: torch.device) -> "CvxpyLayer":
    from cvxpylayers.torch import CvxpyLayer

    from torchfsim.sdp import programs
    from torchfsim.sdp.interface import BatchedSolver

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(too many parameters|Sparse).*")
        if backend in CONIC_SOLVERS:
            return CvxpyLayer(*programs.with_matrices(shape), solver="DIFFCP")
        # The time of the COO back end is linear in the parameters.
        program, solver = programs.with_factors(shape), BatchedSolver(shape)
        # Left on the host, the layer would upload its sparse matrices in every call.
        return CvxpyLayer(*program, solver=solver, canon_backend="COO").to(device)


def solve_sdp(
    sdp: Sdp,
    backend: str = "batched",
    tolerance: float = 1e-5,
    *,
    prices: Tensor | None = None,
    start: Tensor | None = None,
) -> SdpSolution:
    """Solve a batch through cvxpylayers. Judge each solution by its ``gap``.

    ``batched`` runs on the tensors' device and aims at a gap of ``tolerance``. ``clarabel`` and
    ``scs`` run on the CPU, a problem at a time. The gap is recomputed from the returned primal
    and dual points, so it does not rest on a back end's own report.

    Two hints speed ``batched`` up, and a poor one costs only time. ``start`` [B, J, n] holds
    vectors v with v vᴴ near the solution, from which it tries a low-rank method first. ``prices``
    are the dual variables y of a similar problem's solution.
    """
    require_backend(backend)
    if backend != "batched" and backend not in CONIC_SOLVERS:
        raise InputError(f"unknown SDP back end '{backend}'; choose batched, clarabel or scs")
    shape = _checked_shape(sdp, prices)
    if sdp.constraint != "trace" and (sdp.constraint, shape.blocks) != ("diagonal", 1):
        raise InputError("an Sdp's constraint is 'trace', or 'diagonal' with a single block")
    if start is not None and start.shape != (wanted := sdp.cost.shape[:3]):
        raise InputError(f"start must be [B, J, n] = {list(wanted)}, not {list(start.shape)}")
    layer, factors = _layer(backend, shape, sdp.cost.device), sdp.factors.permute(0, 3, 1, 2, 4)
    rest = sdp.offsets, sdp.weights, sdp.cost
    if backend in CONIC_SOLVERS:
        inputs = flat(pack(factors @ factors.mH), *rest)
        packed, prices, multipliers = _solve_each(layer, inputs, backend, shape.size)
    else:
        options = {"tolerance": tolerance, "start": start, "prices": prices}
        packed, prices, multipliers = layer(flat(parts(factors), *rest), solver_args=options)
    matrix = unpack(packed.reshape(sdp.cost.shape))
    prices, multipliers = prices.detach().reshape(len(matrix), -1), multipliers.detach()
    if backend in CONIC_SOLVERS:
        matrix, prices, multipliers = _made_feasible(sdp, matrix, prices, multipliers)
    matrix = rescaled(sdp, matrix)
    objective = sdp.objective(matrix)
    with torch.no_grad():
        gap = certified_gap(sdp, Point(matrix, prices, multipliers), objective)
    return SdpSolution(matrix, objective, gap, prices)


def _checked_shape(sdp: Sdp, prices: Tensor | None) -> Shape:
    factors = checked("factors", sdp.factors, dict.fromkeys(["B", "J", "n", "K", "r"]))
    drops, blocks, size, logs, rank = factors.shape
    checked("offsets", sdp.offsets, {"B": drops, "K": logs}, real=True)
    checked("weights", sdp.weights, {"B": drops, "K": logs}, real=True)
    checked("cost", sdp.cost, {"B": drops, "J": blocks, "n": size, "n′": size})
    if prices is not None:
        count = size if sdp.constraint == "diagonal" else 1
        checked("prices", prices, {"B": drops, "constraints": count}, real=True)
    return Shape(sdp.constraint, blocks, size, logs, rank)


def _solve_each(layer: "CvxpyLayer", inputs: Tensor, backend: str, size: int) -> list[Tensor]:
    """Solve one problem at a time, so that a failure gives NaN and does not stop the others."""
    import diffcp

    from torchfsim.sdp.programs import fold

    answers = []
    for row in inputs.cpu():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # "inaccurate": the gap tells that, and by how much
                *blocks, duals, multipliers = layer(row, solver_args=CONIC_SOLVERS[backend])
        except (diffcp.SolverError, ValueError):
            shapes = [variable.shape for variable in layer.ctx.variables or ()]
            *blocks, duals, multipliers = (row.new_full(shape, torch.nan) for shape in shapes)
        answers.append((torch.stack([fold(x, size) for x in blocks]), duals, multipliers))
    return [torch.stack(column).to(inputs.device) for column in zip(*answers, strict=True)]


def _negative_part(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * (-values).clamp_min(0)[..., None, :]) @ vectors.mH


def _made_feasible(
    sdp: Sdp, matrix: Tensor, duals: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Move a conic solver's nearly feasible answer onto the cones V ⪰ 0 and S ⪰ 0."""
    with torch.no_grad():
        correction = in_eigen_batches(_negative_part, matrix.nan_to_num(0, 0, 0))
        multipliers = tiny(multipliers)
        least = eigenvalues(sdp.slack(duals, multipliers).nan_to_num(0, 0, 0))
        duals = duals - least.amin((1, 2))[:, None]
    if sdp.constraint == "trace":
        duals = duals.clamp_min(0)
    return matrix + correction, duals, multipliers
