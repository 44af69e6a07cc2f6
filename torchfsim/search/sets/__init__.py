"""Feasible sets for the *points*, the positions of the atoms, and projections onto them."""

from typing import Protocol

from torch import Tensor


class FeasibleSet(Protocol):
    """A set of arrays [B, ...] onto which a search projects its steps."""

    discrete: bool  # whether steps go through the ``relaxed`` set, and are rounded at their end

    @property
    def relaxed(self) -> "FeasibleSet":
        """The set without the rounding onto discrete places."""

    def project(self, points: Tensor, metric: Tensor | None = None) -> Tensor:
        """Return the members nearest to ``points``, in Σ metric·change². None weighs equally."""
