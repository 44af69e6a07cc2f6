"""Parts of x that some candidates hold still at the beginning of a search.

When variables are coupled, one of them may gain quickly in a way that blocks the others for good.
For example, giving all power to one user pays sooner than nulling the interference does, and the
other users then never come back. A candidate that holds the powers at first must null instead.
"""

from dataclasses import dataclass

from torch import Tensor

from torchfsim.algebra import tiny


@dataclass(frozen=True, eq=False)
class HeldNorms:
    """Parts of x whose entries may move, while the norm of each part stays."""

    parts: Tensor  # [parts, entries], indices in x
    holders: Tensor  # [candidates], the mask of those that hold them

    def restored(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return ``x`` with the norms that the parts have in ``origin``."""
        return self._with_parts(x, x[:, self.parts] * self._ratio(x, origin))

    def gradient(self, x: Tensor, origin: Tensor, restored_gradient: Tensor) -> Tensor:
        """Return the gradient in ``x``, from that in ``restored(x, origin)``."""
        outward = x[:, self.parts] / self._norms(x)
        gradient = restored_gradient[:, self.parts]
        tangent = gradient - outward * (outward * gradient).sum(2, keepdim=True)
        return self._with_parts(restored_gradient, tangent * self._ratio(x, origin))

    def _norms(self, x: Tensor) -> Tensor:
        return tiny(x[:, self.parts].norm(dim=2, keepdim=True))

    def _ratio(self, x: Tensor, origin: Tensor) -> Tensor:
        return self._norms(origin) / self._norms(x)

    def _with_parts(self, x: Tensor, parts: Tensor) -> Tensor:
        changed = x.index_copy(1, self.parts.flatten(), parts.flatten(1))
        return changed.where(self.holders[:, None], x)


@dataclass(frozen=True, eq=False)
class Holds:
    """What each candidate holds. It holds the norms of at most one ``HeldNorms``."""

    entries: Tensor  # [candidates, D], the mask of the entries that do not move
    norms: tuple[HeldNorms, ...] = ()

    def of(self, candidates: Tensor) -> "Holds":
        """Return the holds of those ``candidates``, which may repeat."""
        norms = tuple(HeldNorms(each.parts, each.holders[candidates]) for each in self.norms)
        return Holds(self.entries[candidates], norms)

    def restored(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return ``x`` with all that is held as it is in ``origin``."""
        for each in self.norms:
            x = each.restored(x, origin)
        return origin.where(self.entries, x)

    def gradient(self, x: Tensor, origin: Tensor, restored_gradient: Tensor) -> Tensor:
        """Return the gradient in ``x``, from that in ``restored(x, origin)``."""
        gradient = restored_gradient.masked_fill(self.entries, 0)
        for each in self.norms:
            gradient = each.gradient(x, origin, gradient)
        return gradient
