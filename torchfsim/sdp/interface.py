"""The batched solver as a cvxpylayers back end."""

from typing import Any

import numpy as np
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.sdp import interior_point
from torchfsim.sdp.form import Sdp, diagonal


def pack(matrix: Tensor) -> Tensor:
    """A Hermitian matrix as the real matrix Re + Im. This keeps inner products."""
    return matrix.real + matrix.imag


def unpack(packed: Tensor) -> Tensor:
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2


def _factorise(data: Tensor, rank: int) -> Tensor:
    """F [..., n, rank] with F Fᴴ = data, by pivoted Cholesky steps."""
    left, columns = diagonal(data).real, []  # type: Tensor, list[Tensor]
    floor = 1e-15 * left.amax(-1, keepdim=True)
    for _ in range(rank):
        size, pivot = left.max(-1, keepdim=True)
        column = data.take_along_dim(pivot[..., None], -1)[..., 0]
        for earlier in columns:
            column = column - earlier * earlier.gather(-1, pivot).conj()
        columns.append(column * torch.where(size > floor, tiny(size).rsqrt(), 0))
        left = left - columns[-1].abs().square()
    return torch.stack(columns, -1)


class _Unformatted(SCS):
    """SCS's cone program without the last step, which only reorders and negates rows.

    cvxpy spends memory on variables × parameters there: 8 GB at 100 atoms. ``BatchedSolver``
    looks up its rows and signs, so it has no use for that step.
    """

    def name(self) -> str:
        return "TORCHFSIM"

    @classmethod
    def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
        return problem


class BatchedSolver(SolverInterface):
    """Reads an ``Sdp`` out of cvxpy's cone program and solves it on the tensors' device.

    The layer's parameters must be (A, b, w, C) and its variables (V, y, λ), as in ``layers``.
    """

    @property
    def canon_solver_name(self) -> Any:
        return _Unformatted()  # cvxpylayers hands this to cvxpy, which takes solver objects too

    def __init__(self, constraint: str, blocks: int, size: int, users: int, rank: int) -> None:
        self.constraint, self.rank = constraint, rank
        self.shape = (users, blocks, size, size)
        self._maps: dict[torch.device, list[tuple[Tensor, Tensor]]] = {}

    def setup(self, ctx: Any) -> None:
        """Find, for each parameter entry, the one canonical entry that it sets, and its sign."""
        sizes = [parameter.size for parameter in ctx.parameters]
        order = np.argsort(ctx.user_order_to_col_order)
        starts = dict(zip(order, np.cumsum([0, *(sizes[i] for i in order)]), strict=False))
        self._places = []
        for number, table in enumerate([ctx.reduced_A.reduced_mat] * 2 + [ctx.q] * 2):
            columns = table.tocsc()[:, starts[number] : starts[number] + sizes[number]]
            columns.eliminate_zeros()
            if (np.diff(columns.indptr) != 1).any():
                raise RuntimeError("this version of cvxpy lays the cone program out in a new way")
            self._places.append((columns.indices.astype(np.int64), columns.data))
        self._outputs = [found.primal or found.dual for found in ctx.var_recover]
        self._primal_size = ctx.q.shape[0] - 1

    def _index(self, device: torch.device) -> list[tuple[Tensor, Tensor]]:
        if device not in self._maps:
            self._maps[device] = [
                (torch.from_numpy(rows).to(device), torch.from_numpy(signs).to(device))
                for rows, signs in self._places
            ]
        return self._maps[device]

    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        data, offsets, weights, cost = (
            source[:, rows] / signs
            for source, (rows, signs) in zip((A, A, q, q), self._index(q.device), strict=True)
        )
        factors = _factorise(unpack(data.reshape(-1, *self.shape)), self.rank)
        factors, cost = factors.permute(0, 2, 3, 1, 4), unpack(cost.reshape(-1, *self.shape[1:]))
        if self.constraint == "trace":  # a spare block takes up the unused power
            factors, cost = (torch.cat([x, torch.zeros_like(x[:, :1])], 1) for x in (factors, cost))
        sdp = Sdp(factors.contiguous(), offsets, weights, cost, self.constraint)
        # Closer to the boundary than this, rounding spoils the system that gives the gradient.
        point = interior_point.solve(
            sdp, max(solver_args["tolerance"], 1e-7 * needs_grad), solver_args["prices"]
        )

        matrix, prices, multipliers = self._outputs
        primal = q.new_zeros(len(q), self._primal_size)
        primal[:, matrix] = pack(point.matrix[:, : self.shape[1]]).flatten(1)
        dual = q.new_zeros(len(q), max(prices.stop, multipliers.stop))
        dual[:, prices], dual[:, multipliers] = point.prices, point.multipliers
        return primal, dual, (sdp, point, q.shape, A.shape) if needs_grad else None

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """Gradients flow from V. The dual variables only certify it, and carry none."""
        sdp, point, q_shape, a_shape = saved_state
        blocks = self.shape[1]
        upstream = torch.zeros_like(point.matrix)
        upstream[:, :blocks] = unpack(dprimal[:, self._outputs[0]].reshape(-1, *self.shape[1:]))
        data, offsets, weights, cost = interior_point.differentiate(sdp, point, upstream)
        gradients = (pack(data[:, :, :blocks]), offsets, weights, pack(cost[:, :blocks]))
        dq, da = dprimal.new_zeros(q_shape), dprimal.new_zeros(a_shape)
        for target, gradient, (rows, signs) in zip(
            (da, da, dq, dq), gradients, self._index(dq.device), strict=True
        ):
            target[:, rows] = gradient.flatten(1) / signs
        return None, dq, da
