"""The batched solver as a cvxpylayers back end."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpy.reductions.utilities import ReducedMat
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from torchfsim.sdp import batched
from torchfsim.sdp.form import Sdp, Shape, flat, pack, unpack


class _ParametersOnly(SCS):
    """SCS's cone program, cut down to the entries that a parameter sets.

    ``BatchedSolver`` knows the rest, which the layer would otherwise write out for every problem.
    It also looks up its rows and signs, so it can do without cvxpy's step that reorders and negates
    rows. That step spends memory on variables × parameters: 8 GB at 100 atoms.
    """

    def name(self) -> str:
        return "TORCHFSIM"

    @classmethod
    def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
        table = problem.A.tocsc(copy=True)
        table.data[table.indptr[-2] :] = 0  # the last column holds the constants
        table.eliminate_zeros()
        problem.reduced_A = ReducedMat(table, problem.x.size)
        return problem

    def apply(self, problem: Any) -> Any:
        data = super().apply(problem)
        table = problem.q.tocsr()
        problem.q = table[np.flatnonzero(np.diff(table.indptr))]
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
        columns = scipy.sparse.vstack([ctx.reduced_A.reduced_mat, ctx.q]).tocsc()[:, :-1]
        columns.eliminate_zeros()
        if (np.diff(columns.indptr) != 1).any():
            raise RuntimeError("this version of cvxpy lays the cone program out in a new way")
        self._entries = columns.indices.astype(np.int64), columns.data
        self._outputs = [found.primal or found.dual for found in ctx.var_recover]

    def _index(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if device not in self._maps:
            rows, signs = (torch.from_numpy(x).to(device) for x in self._entries)
            self._maps[device] = rows, signs
        return self._maps[device]

    def _read(self, q: Tensor, A: Tensor) -> Sdp:
        constraint, blocks, size, logs, rank = self.shape
        rows, signs = self._index(q.device)
        data = torch.cat([A.T, q.T]).index_select(0, rows).div_(signs[:, None]).T
        sizes = [2 * logs * blocks * size * rank, logs, logs, blocks * size * size]
        factors, offsets, weights, cost = data.split(sizes, 1)
        # In memory, each column of F is contiguous, as the low-rank method reads it.
        factors = factors.view(-1, logs, blocks, size, rank, 2).permute(0, 2, 1, 4, 3, 5)
        factors = torch.view_as_complex(factors.contiguous()).permute(0, 1, 4, 2, 3)
        cost = unpack(cost.contiguous().view(-1, blocks, size, size))
        return Sdp(factors, offsets.contiguous(), weights.contiguous(), cost, constraint)

    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        sdp, tolerance = self._read(q, A), solver_args["tolerance"]
        with torch.inference_mode():  # a fifth faster on small batches
            point = batched.solve(sdp, tolerance, solver_args["start"], solver_args["prices"])

        matrix, duals, multipliers = self._outputs
        primal = q.new_zeros(len(q), matrix.stop)  # the layer returns no later variable
        primal[:, matrix] = pack(point.matrix).flatten(1)
        dual = q.new_zeros(len(q), max(duals.stop, multipliers.stop))
        dual[:, duals], dual[:, multipliers] = point.duals, point.multipliers
        saved = (sdp, tolerance, point.duals, [A.shape[1], q.shape[1]])
        return primal, dual, saved if needs_grad else None

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """Gradients flow from V. The dual variables only certify it, and carry none."""
        sdp, tolerance, duals, sizes = saved_state
        upstream = unpack(dprimal[:, self._outputs[0]].reshape(sdp.cost.shape))
        factors, offsets, weights, cost = batched.differentiate(sdp, tolerance, duals, upstream)
        gradient = flat(torch.view_as_real(factors.permute(0, 3, 1, 2, 4)), offsets, weights, cost)
        rows, signs = self._index(dprimal.device)
        both = dprimal.new_zeros(len(dprimal), sum(sizes))
        both[:, rows] = gradient / signs
        da, dq = both.split(sizes, 1)
        return None, dq, da
