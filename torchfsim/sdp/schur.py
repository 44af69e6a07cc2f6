"""The linear algebra that the two Newton methods share."""

import torch
from torch import Tensor

from torchfsim.sdp.form import Sdp, diagonal


class Schur:
    """The real, positive definite system for dy and dλ that is left once dV is eliminated.

    ``entries`` [B, J, n, n] couples V's diagonal entries, ``edge`` [B, J, n, K] couples them with
    the logs, and ``logs`` [B, K, K] couples those, whose own ``curvature`` [B, K] is added.
    """

    def __init__(
        self, sdp: Sdp, entries: Tensor, edge: Tensor, logs: Tensor, curvature: Tensor
    ) -> None:
        each_entry = sdp.constraint == "diagonal"
        corner = entries[:, 0] if each_entry else entries.sum((1, 2, 3))[:, None, None]
        edge, self.count = sdp.gather(edge), corner.shape[1]
        system = torch.cat([torch.cat([corner, edge], 2), torch.cat([edge.mT, logs], 2)], 1)
        diagonal(system)[:, self.count :].add_(curvature)
        diagonal(system).mul_(1 + 1e-14)
        self.cholesky = torch.linalg.cholesky_ex(system).L

    def solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Return dy and −dλ, given the right-hand side of the constraints and then of the logs."""
        right = torch.linalg.solve_triangular(self.cholesky, right[..., None], upper=False)
        answer = torch.linalg.solve_triangular(self.cholesky.mT, right, upper=True)[..., 0]
        return answer[:, : self.count], answer[:, self.count :]
