"""The batched solver as a cvxpylayers back end. An ``Sdp`` is

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs. V has J Hermitian blocks of size n, and A_k = F_k F_kᴴ, where F_k
has r columns. The dual variables are y for the constraints (``duals``) and λ for the logs
(``multipliers``). ``prices`` is a guess of y.

The design requires every SDP to be a cvxpylayers layer, whichever back end solves it. The layer
turns its parameter (F, b, w and C in one vector) into a cone program, with an objective vector q
and a constraint matrix A, which is not an A_k. Each entry of the parameter sets just one entry of q
or A, so ``BatchedSolver`` can read the ``Sdp`` back, and return gradients the same way.
"""

from typing import Any

import cvxpy
import numpy as np
import scipy.sparse
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpy.reductions.utilities import ReducedMat
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from torchfsim.algebra import pack, unpack
from torchfsim.errors import RunError
from torchfsim.sdp import batched
from torchfsim.sdp.form import Sdp, Shape, flat


class _ParametersOnly(SCS):
    """SCS's cone program, cut down to the entries that a parameter sets.

    ``BatchedSolver`` knows the rest, which the layer would otherwise write out for every problem.
    """

    def name(self) -> str:
        return "TORCHFSIM"

    def apply(self, problem: Any) -> Any:
        # Here A and q are sparse maps from the parameter, with a column for each of its entries.
        constraints = problem.A.tocsc(copy=True)
        constraints.data[constraints.indptr[-2] :] = 0  # the last column holds the constants
        constraints.eliminate_zeros()
        problem.reduced_A = ReducedMat(constraints, problem.x.size)
        # cvxpy 1.9 would next reorder and negate rows, in a step that takes 8 GB at 100 atoms.
        # ``BatchedSolver`` looks up its rows and signs, so any order will do.
        problem.formatted = True
        data = super().apply(problem)

        objective = problem.q.tocsr()
        filled_rows = np.flatnonzero(np.diff(objective.indptr))
        problem.q = objective[filled_rows]
        return data


class BatchedSolver(SolverInterface):
    """Reads an ``Sdp`` out of cvxpy's cone program and solves it on the tensors' device.

    The layer must be that of ``programs.with_factors``.
    """

    @property
    def canon_solver_name(self) -> Any:
        return _ParametersOnly()  # cvxpylayers hands this to cvxpy, which takes solver objects too

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._maps: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def setup(self, ctx: Any) -> None:
        """Find, for each entry of the parameter, the one entry of A or q it sets, and the sign."""
        # A row for each entry of A and q, and a column for each parameter entry, then the constants
        table = scipy.sparse.vstack([ctx.reduced_A.reduced_mat, ctx.q]).tocsc()
        table.eliminate_zeros()
        entries_per_column = np.diff(table.indptr)
        constants = entries_per_column[-1]
        if constants or (entries_per_column[:-1] != 1).any():
            raise RunError(
                f"cvxpy {cvxpy.__version__} lays out its cone programs in a way that the SDP back "
                "end 'batched' does not know; install torchfsim again with pip, which picks "
                "versions of cvxpy and cvxpylayers that have been tested"
            )
        self._rows = table.indices.astype(np.int64)
        self._signs = table.data
        # Three slices: of V in the primal vector, and of y and λ in the dual vector
        self._outputs = [variable.primal or variable.dual for variable in ctx.var_recover]

    def _rows_and_signs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if device not in self._maps:
            rows = torch.from_numpy(self._rows).to(device)
            signs = torch.from_numpy(self._signs).to(device)
            self._maps[device] = rows, signs
        return self._maps[device]

    def _read(self, q: Tensor, A: Tensor) -> Sdp:
        """Return the problems whose cone programs have these entries, one row a problem."""
        constraint, blocks, size, logs, rank = self.shape
        rows, signs = self._rows_and_signs(q.device)
        entries = torch.cat([A.T, q.T]).index_select(0, rows)
        parameter = entries.div_(signs[:, None]).T
        sizes = [2 * logs * blocks * size * rank, logs, logs, blocks * size * size]
        factors, offsets, weights, cost = parameter.split(sizes, 1)

        # In memory, each column of F is contiguous, as the low-rank method reads it.
        factors = factors.view(-1, logs, blocks, size, rank, 2)  # [B, K, J, n, r, Re and Im]
        by_column = factors.permute(0, 2, 1, 4, 3, 5).contiguous()  # [B, J, K, r, n, 2]
        factors = torch.view_as_complex(by_column).permute(0, 1, 4, 2, 3)  # [B, J, n, K, r]
        cost = unpack(cost.contiguous().view(-1, blocks, size, size))
        return Sdp(factors, offsets.contiguous(), weights.contiguous(), cost, constraint)

    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        sdp = self._read(q, A)
        tolerance = solver_args["tolerance"]
        with torch.inference_mode():  # a fifth faster on small batches
            point = batched.solve(sdp, tolerance, solver_args["start"], solver_args["prices"])

        matrix_slice, duals_slice, multipliers_slice = self._outputs
        primal = q.new_zeros(len(q), matrix_slice.stop)  # the layer returns no later variable
        primal[:, matrix_slice] = pack(point.matrix).flatten(1)  # Re V + Im V
        dual = q.new_zeros(len(q), max(duals_slice.stop, multipliers_slice.stop))
        dual[:, duals_slice] = point.duals
        dual[:, multipliers_slice] = point.multipliers
        saved = (sdp, tolerance, point, [A.shape[1], q.shape[1]])
        return primal, dual, saved if needs_grad else None

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """Gradients flow from V. The dual variables only certify it, and carry none."""
        sdp, tolerance, point, sizes = saved_state
        upstream = unpack(dprimal[:, self._outputs[0]].reshape(sdp.cost.shape))
        factors, offsets, weights, cost = batched.differentiate(sdp, tolerance, point, upstream)
        by_log = factors.permute(0, 3, 1, 2, 4)  # [B, K, J, n, r], the parameter's order
        gradient = flat(torch.view_as_real(by_log), offsets, weights, cost)

        rows, signs = self._rows_and_signs(dprimal.device)
        both = dprimal.new_zeros(len(dprimal), sum(sizes))
        both[:, rows] = gradient / signs
        da, dq = both.split(sizes, 1)
        return None, dq, da  # None is for P, the quadratic term that this program lacks
