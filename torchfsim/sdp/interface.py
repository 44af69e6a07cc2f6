"""The batched solver as a cvxpylayers back end."""

from typing import Any

import numpy as np
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpy.reductions.utilities import ReducedMat
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from torchfsim.sdp import batched
from torchfsim.sdp.form import Sdp, Shape, pack, unpack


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


class BatchedSolver(SolverInterface):
    """Reads an ``Sdp`` out of cvxpy's cone program and solves it on the tensors' device.

    The layer must be that of ``programs.with_factors``.
    """

    @property
    def canon_solver_name(self) -> Any:
        return _ParametersOnly()  # cvxpylayers hands this to cvxpy, which takes solver objects too

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._maps: dict[torch.device, list[tuple[Tensor, Tensor]]] = {}

    def setup(self, ctx: Any) -> None:
        """Find, for each parameter entry, the one canonical entry that it sets, and its sign."""
        sizes = [parameter.size for parameter in ctx.parameters]
        order = np.argsort(ctx.user_order_to_col_order)
        starts = dict(zip(order, np.cumsum([0, *(sizes[i] for i in order)]), strict=False))
        self._entries = []
        for number, table in enumerate([ctx.reduced_A.reduced_mat] * 2 + [ctx.q] * 2):
            columns = table.tocsc()[:, starts[number] : starts[number] + sizes[number]]
            columns.eliminate_zeros()
            if (np.diff(columns.indptr) != 1).any():
                raise RuntimeError("this version of cvxpy lays the cone program out in a new way")
            self._entries.append((columns.indices.astype(np.int64), columns.data))
        self._outputs = [found.primal or found.dual for found in ctx.var_recover]

    def _index(self, device: torch.device) -> list[tuple[Tensor, Tensor]]:
        if device not in self._maps:
            self._maps[device] = [
                (torch.from_numpy(rows).to(device), torch.from_numpy(signs).to(device))
                for rows, signs in self._entries
            ]
        return self._maps[device]

    def _read(self, q: Tensor, A: Tensor) -> Sdp:
        constraint, blocks, size, logs, rank = self.shape
        factors, offsets, weights, cost = (
            source.T.index_select(0, rows).div_(signs[:, None]).T.contiguous()
            for source, (rows, signs) in zip((A, A, q, q), self._index(q.device), strict=True)
        )
        factors = torch.view_as_complex(factors.view(-1, logs, blocks, size, rank, 2))
        cost = unpack(cost.view(-1, blocks, size, size))
        return Sdp(factors.permute(0, 2, 3, 1, 4).contiguous(), offsets, weights, cost, constraint)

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
        saved = (sdp, tolerance, point.duals, q.shape, A.shape)
        return primal, dual, saved if needs_grad else None

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """Gradients flow from V. The dual variables only certify it, and carry none."""
        sdp, tolerance, duals, q_shape, a_shape = saved_state
        upstream = unpack(dprimal[:, self._outputs[0]].reshape(sdp.cost.shape))
        factors, offsets, weights, cost = batched.differentiate(sdp, tolerance, duals, upstream)
        factors = torch.view_as_real(factors.permute(0, 3, 1, 2, 4))
        gradients = (factors, offsets, weights, pack(cost))
        dq, da = dprimal.new_zeros(q_shape), dprimal.new_zeros(a_shape)
        targets, entries = (da, da, dq, dq), self._index(dq.device)
        for target, gradient, (rows, signs) in zip(targets, gradients, entries, strict=True):
            target[:, rows] = gradient.flatten(1) / signs
        return None, dq, da
