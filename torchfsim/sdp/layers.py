"""``Sdp`` as a ``CvxpyLayer``, with a choice of back end."""

import functools
import sys
import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfsim.algebra import EIGEN_BATCH, eigenvalues, in_batches, tiny
from torchfsim.errors import InputError
from torchfsim.sdp.form import Sdp, SdpSolution, certified_gap, rescaled

if TYPE_CHECKING:
    from cvxpylayers.torch import CvxpyLayer

STOCK = {
    # With its default of 0.99, Clarabel now and then stalls 10⁻³ short of the optimum.
    "clarabel": {"solve_method": "Clarabel", "max_step_fraction": 0.9},
    "scs": {"solve_method": "SCS", "eps": 1e-4, "max_iters": 5000},
}


def require_backend(backend: str) -> None:
    """Say what to add if the layers cannot run. Without a diffcp wheel, they are not installed."""
    # In full, since another python may come first on the PATH.
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    pip = f"{python} -m pip install"
    if not find_spec("cvxpylayers"):
        raise InputError(
            "the SDP layers need cvxpylayers, which is left out where diffcp has no wheel. Our "
            f'back end runs without diffcp: {pip} --no-deps "cvxpylayers>=1.2,<1.3"'
        )
    if backend in STOCK and not find_spec("diffcp"):
        raise InputError(
            f"solver.sdp = {backend} needs diffcp, which a C++ compiler builds: "
            f'{pip} "diffcp>=1.1.9"'
        )


def _fold(real: Any, size: int) -> Any:
    """Re V + Im V for the Hermitian V that a real symmetric 2n×2n matrix stands for."""
    top, bottom = slice(0, size), slice(size, None)
    return (real[top, top] + real[bottom, bottom] + real[bottom, top] - real[top, bottom]) / 2


@functools.lru_cache(maxsize=16)
def _layer(
    backend: str, constraint: str, blocks: int, size: int, users: int, rank: int
) -> "CvxpyLayer":
    """cvxpylayers refuses complex variables, so V enters as the real matrix Re V + Im V."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    from torchfsim.sdp.interface import BatchedSolver

    entries = blocks * size * size
    levels, logs = cp.Variable(users), cp.Variable(users)
    data, offsets = cp.Parameter(users * entries), cp.Parameter(users)
    weights, cost = cp.Parameter(users), cp.Parameter(entries)
    packed: cp.Expression
    if backend in STOCK:
        # V is the image of a free real matrix. With the structured cone below, whose dual is not
        # unique, Clarabel stalls far from the optimum at a high SNR.
        unknowns = [cp.Variable((2 * size, 2 * size), symmetric=True) for _ in range(blocks)]
        packed = cp.hstack([cp.vec(_fold(x, size), order="C") for x in unknowns])
        cones = [x >> 0 for x in unknowns]
    else:
        unknowns = [cp.Variable(entries)]
        packed = unknowns[0]
        squares = (
            cp.reshape(packed[j * size * size : (j + 1) * size * size], (size, size), order="C")
            for j in range(blocks)
        )
        cones = [cp.bmat([[z + z.T, z.T - z], [z - z.T, z + z.T]]) >> 0 for z in squares]
    diagonals = packed[
        [j * size * size + n * (size + 1) for j in range(blocks) for n in range(size)]
    ]
    budget = diagonals == 1 if constraint == "diagonal" else cp.sum(diagonals) <= 1
    heard = levels == cp.reshape(data, (users, entries), order="C") @ packed + offsets
    problem = cp.Problem(
        cp.Maximize(weights @ logs - cost @ packed), [*cones, budget, heard, logs <= cp.log(levels)]
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(too many parameters|Sparse).*")
        return CvxpyLayer(
            problem,
            parameters=[data, offsets, weights, cost],
            variables=[*unknowns, budget.dual_variables[0], heard.dual_variables[0]],
            solver=None
            if backend in STOCK
            else BatchedSolver(constraint, blocks, size, users, rank),
        )


def solve_sdp(
    sdp: Sdp, backend: str = "batched", tolerance: float = 1e-5, *, prices: Tensor | None = None
) -> SdpSolution:
    """Solve a batch through cvxpylayers. Judge each solution by its ``gap``.

    ``batched`` runs on the tensors' device and aims at a gap of ``tolerance``. ``clarabel`` and
    ``scs`` run on the CPU, a problem at a time. The gap is recomputed from the returned primal
    and dual points, so it does not rest on what a back end says of itself. The ``prices``
    of a similar problem's solution give ``batched`` a warm start.
    """
    require_backend(backend)
    from torchfsim.sdp.interface import pack, unpack

    if backend != "batched" and backend not in STOCK:
        raise InputError(f"unknown SDP back end '{backend}'; choose batched, clarabel or scs")
    count, blocks, size, users, rank = sdp.factors.shape
    if sdp.constraint != "trace" and (sdp.constraint, blocks) != ("diagonal", 1):
        raise InputError("an Sdp's constraint is 'trace', or 'diagonal' with a single block")
    layer = _layer(backend, sdp.constraint, blocks, size, users, rank)
    factors = sdp.factors.permute(0, 3, 1, 2, 4)
    inputs = (
        pack(factors @ factors.mH).flatten(1),
        sdp.offsets,
        sdp.weights,
        pack(sdp.cost).flatten(1),
    )
    if backend in STOCK:
        packed, prices, multipliers = _one_by_one(layer, inputs, backend, size)
    else:
        packed, prices, multipliers = layer(
            *inputs, solver_args={"tolerance": tolerance, "prices": prices}
        )
    matrix = unpack(packed.reshape(sdp.cost.shape))
    prices, multipliers = prices.detach().reshape(count, -1), multipliers.detach()
    if backend in STOCK:
        matrix, prices, multipliers = _repaired(sdp, matrix, prices, multipliers)
    matrix = rescaled(sdp, matrix)
    with torch.no_grad():
        gap = certified_gap(sdp, matrix, prices, multipliers)
    return SdpSolution(matrix, sdp.objective(matrix), gap, prices)


def _one_by_one(
    layer: "CvxpyLayer", inputs: tuple[Tensor, ...], backend: str, size: int
) -> list[Tensor]:
    """A stock solver raises on a problem that it cannot solve, which must not stop the others."""
    import diffcp

    answers = []
    for row in zip(*(value.cpu() for value in inputs), strict=True):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # "inaccurate": the gap tells that, and by how much
                *blocks, prices, multipliers = layer(*row, solver_args=STOCK[backend])
        except (diffcp.SolverError, ValueError):
            *blocks, prices, multipliers = (
                row[0].new_full(variable.shape, torch.nan) for variable in layer.ctx.variables or ()
            )
        answers.append((torch.stack([_fold(x, size) for x in blocks]), prices, multipliers))
    return [torch.stack(column).to(inputs[0].device) for column in zip(*answers, strict=True)]


def _negative_part(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * (-values).clamp_min(0)[..., None, :]) @ vectors.mH


def _repaired(
    sdp: Sdp, matrix: Tensor, prices: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A stock solver's answer, which is only nearly feasible, moved onto the two cones."""
    with torch.no_grad():
        lift = in_batches(_negative_part, matrix.nan_to_num(0, 0, 0), EIGEN_BATCH)
        multipliers = tiny(multipliers)
        least = eigenvalues(sdp.slack(prices, multipliers).nan_to_num(0, 0, 0))
        prices = prices - least.amin((1, 2))[:, None]
    return matrix + lift, prices.clamp_min(0) if sdp.constraint == "trace" else prices, multipliers
