"""Checking an ``Sdp``, solving it through a ``CvxpyLayer``, and certifying the result.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs. V has J Hermitian blocks of size n, and A_k = F_k F_kᴴ, where F_k
has r columns. The dual variables are y for the constraints (``duals``) and λ for the logs
(``multipliers``). The *gap* is their upper bound on the optimum, minus V's objective.
"""

import functools
import sys
import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfsim.algebra import unpack
from torchfsim.caller import usual_modes
from torchfsim.errors import InputError
from torchfsim.records import pick
from torchfsim.sdp import conic
from torchfsim.sdp.form import (
    Point,
    Sdp,
    SdpSolution,
    Shape,
    certified_gap,
    flat,
    hermitian_part,
    parts,
    rescaled,
)
from torchfsim.shapes import checked
from torchfsim.stopwatch import one_off

if TYPE_CHECKING:
    from cvxpylayers.torch import CvxpyLayer

# A problem whose gap is above this share of its objective's scale is not solved, and so has no
# gradient. SCS stays below it wherever it converges.
_UNSOLVED_GAP = 1e-3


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
    if backend in conic.SOLVERS and not find_spec("diffcp"):
        raise InputError(
            f"solver.sdp = {backend} needs diffcp, which a C++ compiler builds: "
            f'{pip} "diffcp>=1.1.9"'
        )


@functools.lru_cache(maxsize=16)
@one_off()  # its time is not counted as a drop's
@usual_modes()
def _layer(backend: str, shape: Shape, device: torch.device) -> "CvxpyLayer":
    """Build the layer for problems of this ``shape``. That is slow, so layers are cached."""
    from cvxpylayers.torch import CvxpyLayer

    from torchfsim.sdp import programs
    from torchfsim.sdp.interface import BatchedSolver

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(too many parameters|Sparse).*")
        if backend in conic.SOLVERS:
            return CvxpyLayer(*programs.with_matrices(shape), solver="DIFFCP")
        # cvxpy's COO canonicalisation is chosen because its time is linear in the parameters.
        program = programs.with_factors(shape)
        layer = CvxpyLayer(*program, solver=BatchedSolver(shape), canon_backend="COO")
        # Left on the host, the layer would upload its sparse matrices in every call.
        return layer.to(device)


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
    and dual points, so it does not rest on a back end's own report. The solution is computed and
    returned in double precision, whatever the precision of the data.

    V and the objective are differentiable in all the data, under every back end. A problem that
    is not solved, such as one with NaN data, gives its data a gradient of zero.

    Two hints speed ``batched`` up, and a poor one costs only time. ``start`` [B, J, n] holds
    vectors v with v vᴴ near the solution, from which it tries a low-rank method first. ``prices``
    are the dual variables y of a similar problem's solution.
    """
    require_backend(backend)
    if backend != "batched" and backend not in conic.SOLVERS:
        raise InputError(f"unknown SDP back end '{backend}'; choose batched, clarabel or scs")
    sdp = _checked_sdp(sdp)
    prices, start = _checked_hints(sdp, prices, start)

    shape = Shape(sdp.constraint, *sdp.factors.shape[1:])
    layer = _layer(backend, shape, sdp.cost.device)
    if backend in conic.SOLVERS:
        point = conic.solve(layer, sdp, backend, tolerance)
    else:
        options = {"tolerance": tolerance, "start": start, "prices": prices}
        point = _solve_batched(layer, sdp, options)

    matrix = rescaled(sdp, point.matrix)
    objective = sdp.objective(matrix)
    with torch.no_grad():
        gap = certified_gap(sdp, point.replace(matrix=matrix), objective)
    if objective.requires_grad:
        _stop_unsolved_gradients(sdp, objective.detach(), gap, tolerance)
    return SdpSolution(matrix, objective, gap, point.duals)


def _checked_sdp(sdp: Sdp) -> Sdp:
    """Return ``sdp`` in double precision and with a Hermitian cost, in tensors of its own."""
    factors = checked("factors", sdp.factors, dict.fromkeys(["B", "J", "n", "K", "r"]))
    if not factors.numel():
        raise InputError(f"factors has shape {list(factors.shape)}, but no axis may be empty")
    drops, blocks, size, logs, _ = factors.shape
    offsets = checked("offsets", sdp.offsets, {"B": drops, "K": logs}, real=True)
    weights = checked("weights", sdp.weights, {"B": drops, "K": logs}, real=True)
    cost = checked("cost", sdp.cost, {"B": drops, "J": blocks, "n": size, "n′": size})
    if sdp.constraint != "trace" and (sdp.constraint, blocks) != ("diagonal", 1):
        raise InputError("an Sdp's constraint is 'trace', or 'diagonal' with a single block")

    # A log that is switched off may be all zeros, and 0·log 0 must not become NaN.
    switched_off = weights.logical_or(offsets).logical_not_()
    offsets = offsets.double().masked_fill(switched_off, 1)
    # Only the Hermitian part of C counts. Rounding leaves another, which spoils the certificate.
    cost = hermitian_part(cost.to(torch.complex128))
    # Views are new tensors, so a gradient hook on them leaves the caller's tensors alone.
    factors = factors.to(torch.complex128).view_as(factors)
    weights = weights.double().view_as(weights)
    return Sdp(factors, offsets, weights, cost, sdp.constraint)


def _checked_hints(
    sdp: Sdp, prices: Tensor | None, start: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    drops, blocks, size = sdp.cost.shape[:3]
    if prices is not None:
        count = size if sdp.constraint == "diagonal" else 1
        prices = checked("prices", prices, {"B": drops, "constraints": count}, real=True)
        prices = prices.detach().to(sdp.weights)
    if start is not None:
        start = checked("start", start, {"B": drops, "J": blocks, "n": size})
        start = start.detach().to(sdp.cost)
    return prices, start


def _solve_batched(layer: "CvxpyLayer", sdp: Sdp, options: dict) -> Point:
    by_log = sdp.factors.permute(0, 3, 1, 2, 4)  # [B, K, J, n, r], the parameter's order
    parameter = flat(parts(by_log), sdp.offsets, sdp.weights, sdp.cost)
    packed, duals, multipliers = layer(parameter, solver_args=options)
    matrix = unpack(packed.reshape(sdp.cost.shape))
    return Point(matrix, duals.detach().reshape(len(matrix), -1), multipliers.detach())


def _stop_unsolved_gradients(sdp: Sdp, objective: Tensor, gap: Tensor, tolerance: float) -> None:
    """Make the gradient of ``sdp``'s data zero for each problem that is not solved.

    That gradient would be wrong or NaN, and would spoil any parameter that the problems share.
    """
    scale = 1 + sdp.weights.detach().sum(1) + objective.abs()
    solved = gap.isfinite() & (gap <= tolerance + _UNSOLVED_GAP * scale)

    def of_solved_problems(gradient: Tensor | None) -> Tensor | None:
        return None if gradient is None else pick(solved, gradient, gradient.new_zeros(()))

    for data in sdp.tensors().values():
        if data.requires_grad:
            data.register_hook(of_solved_problems)
