"""Parts of x that some candidates hold still at the beginning of a search.

When variables are coupled, one of them may gain quickly in a way that blocks the others for good.
For example, giving all power to one user pays sooner than nulling the interference does, and the
other users then never come back. A candidate that holds the powers at first must null instead.

x [rows, D] holds the free reals of the candidate designs. A *round* is a run of quasi-Newton steps
that begins at ``origin``. The optimiser moves x freely, but the score is taken at
``restored(x, origin)``, in which all that is held is as it was in ``origin``.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsim.algebra import tiny

_BALANCING_STEP = 0.45  # in the logarithm of a norm, for a part that adds nothing to the score


@dataclass(frozen=True, eq=False)
class HeldNorms:
    """Parts of x, such as a precoder's streams, each of which keeps its norm for a round."""

    parts: Tensor  # [parts, entries], indices in x
    holders: Tensor  # [candidates], the mask of the candidates that hold these norms
    zero: Tensor  # [parts, entries], the entries of x at which a part's norm is 0
    largest_size: float  # a cap on the root mean square of the parts' entries minus ``zero``
    growth: float = 1.0  # of all norms from round to round

    def restored(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return ``x`` with the norms that the parts have in ``origin``."""
        return self._with_parts(x, self.zero + self._offsets(x) * self._ratio(x, origin))

    def gradient(self, x: Tensor, origin: Tensor, restored_gradient: Tensor) -> Tensor:
        """Return the gradient in ``x``, from that in ``restored(x, origin)``."""
        outward = self._offsets(x) / self._norms(x)
        gradient = restored_gradient[:, self.parts]
        tangent = gradient - outward * (outward * gradient).sum(2, keepdim=True)
        return self._with_parts(restored_gradient, tangent * self._ratio(x, origin))

    def balanced(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return ``x`` with the next round's norms, which favour the parts that add least.

        The score's slope in the logarithm of a stream's norm is about SINR / (1 + SINR). A user
        with a slope near 0 is drowned in interference, and nulling that would gain nothing. With
        more power the user counts again, and the other streams learn their nulls.

        Each norm is multiplied by exp(step · √(norm / largest norm) · (1 − slope / largest slope)).
        One common factor then makes the total norm grow by ``growth``, up to ``largest_size``.
        """
        offsets = self._offsets(x)
        slopes = (offsets * gradient[:, self.parts]).sum(2, keepdim=True)
        shortfall = 1 - (slopes / tiny(slopes.abs().amax(1, keepdim=True))).nan_to_num(0)
        # Two users with like channels would settle at an SINR of 1, with a slope of a half each.
        # The one that was drowned needs more, so the part with the larger norm rises faster.
        norms = self._norms(x)
        lead = (norms / norms.amax(1, keepdim=True)).sqrt()
        raised = offsets * (_BALANCING_STEP * lead * shortfall).exp()

        size = _size(offsets)
        wanted = (self.growth * size).clamp_max(self.largest_size)
        rescaled = raised * (wanted / tiny(_size(raised)))
        balanced = self._with_parts(x, self.zero + rescaled)
        # Parts start far above that size only if interference matters little at any size.
        return balanced.where(size[:, 0] < 2 * self.largest_size, x)

    def step_sizes(self, x: Tensor, sizes: Tensor) -> Tensor:
        """Return the step ``sizes``, with those of each part in proportion to its own norm."""
        entries = self.parts.shape[1]
        of_parts = self._norms(x).expand(-1, -1, entries) / entries**0.5
        return self._with_parts(sizes, of_parts)

    def _offsets(self, x: Tensor) -> Tensor:
        return x[:, self.parts] - self.zero

    def _norms(self, x: Tensor) -> Tensor:
        return tiny(self._offsets(x).norm(dim=2, keepdim=True))

    def _ratio(self, x: Tensor, origin: Tensor) -> Tensor:
        return self._norms(origin) / self._norms(x)

    def _with_parts(self, x: Tensor, parts: Tensor) -> Tensor:
        """Return ``x`` with ``parts`` [rows, parts, entries] written into the holders' rows."""
        changed = x.index_copy(1, self.parts.flatten(), parts.flatten(1))
        return changed.where(self.holders[:, None], x)


def _size(parts: Tensor) -> Tensor:
    """Return the root mean square [rows, 1, 1] of ``parts`` [rows, parts, entries]."""
    return parts.square().mean((1, 2), keepdim=True).sqrt()


@dataclass(frozen=True, eq=False)
class Holds:
    """What each candidate holds. A candidate is a holder in at most one ``HeldNorms``."""

    entries: Tensor  # [candidates, D], the mask of the entries that do not move
    norms: tuple[HeldNorms, ...] = ()

    def of(self, candidates: Tensor) -> "Holds":
        """Return the holds of those ``candidates``, which may repeat."""
        norms = tuple(replace(each, holders=each.holders[candidates]) for each in self.norms)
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

    @property
    def holds_norms(self) -> Tensor:
        """The mask of the candidates that hold norms."""
        mask = torch.zeros_like(self.entries[:, 0])
        for each in self.norms:
            mask = mask | each.holders
        return mask

    def balanced(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return ``x`` with the held norms of the next round."""
        for each in self.norms:
            x = each.balanced(x, gradient)
        return x

    def step_sizes(self, x: Tensor, sizes: Tensor) -> Tensor:
        for each in self.norms:
            sizes = each.step_sizes(x, sizes)
        return sizes
