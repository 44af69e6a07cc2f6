"""The linear algebra that the Newton steps of ``interior_point.py`` and ``low_rank.py`` share.

    maximise Σ_k w_k log(⟨A_k, V⟩ + b_k) − ⟨C, V⟩   over V ⪰ 0, with diag V = 1 or tr V ≤ 1

There are B problems and K logs, and V has J blocks of size n. A Newton step changes V by dV, the
constraints' dual variables by dy, and those of the logs by dλ.
"""

import torch
from torch import Tensor

from torchfsim.sdp.form import Sdp, diagonal

_REGULARISATION = 1e-14  # the share added to the diagonal, so that rounding leaves it definite


class Schur:
    """The real, positive definite system for dy and dλ that is left once dV is eliminated.

    Its blocks are ``of_diagonal`` [B, J, n, n] between V's diagonal entries, ``mixed`` [B, J, n, K]
    between those and the logs, and ``logs`` [B, K, K], to which their ``curvature`` [B, K] adds:

        [[of_diagonal, mixed], [mixedᵀ, logs + Diag(curvature)]] · [dy, −dλ] = right

    A trace bound is a single constraint, so the rows and columns of V's entries are summed.
    """

    def __init__(
        self, sdp: Sdp, of_diagonal: Tensor, mixed: Tensor, logs: Tensor, curvature: Tensor
    ) -> None:
        if sdp.constraint == "diagonal":
            corner = of_diagonal[:, 0]
        else:
            corner = of_diagonal.sum((1, 2, 3))[:, None, None]
        self.constraints = corner.shape[1]
        mixed = sdp.gather(mixed)
        top = torch.cat([corner, mixed], 2)
        bottom = torch.cat([mixed.mT, logs], 2)
        system = torch.cat([top, bottom], 1)
        diagonal(system)[:, self.constraints :].add_(curvature)
        diagonal(system).mul_(1 + _REGULARISATION)
        self.cholesky = torch.linalg.cholesky_ex(system).L

    def solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Return dy and −dλ, given the right-hand side of the constraints and then of the logs."""
        right = torch.linalg.solve_triangular(self.cholesky, right[..., None], upper=False)
        answer = torch.linalg.solve_triangular(self.cholesky.mT, right, upper=True)[..., 0]
        return answer[:, : self.constraints], answer[:, self.constraints :]
