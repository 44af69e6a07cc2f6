"""What is maximised, as a value that any optimiser can take."""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.records import Batch


@dataclass(frozen=True, eq=False)
class SumRate(Batch):
    """Σ_k w_k R_k."""

    weights: Tensor  # [B, K]

    def value(self, rates: Tensor) -> Tensor:
        """The objective [..., B] of the users' rates [..., B, K]."""
        return (rates * self.weights).sum(-1)

    def marginals(self, rates: Tensor) -> Tensor:
        """The derivative of ``value`` in each rate, [B, K]."""
        return self.weights


Objective = SumRate
