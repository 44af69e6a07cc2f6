"""The matrices of a cascade whose atoms stand still, and its adjoint in the phases."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfsim.algebra import times
from torchfsim.kernels import calls
from torchfsim.kernels.loop import can_fuse
from torchfsim.model.elements.shifts import Amplitude, shifts
from torchfsim.model.elements.waves import with_direct
from torchfsim.records import Batch, broadcast, take

_FEW_DROPS = 8  # leave a loop's lanes empty, so that on a large surface matrix products win
PhaseGradient = Callable[[Tensor], Tensor]  # from the derivative of H to [B, L, N]


@dataclass(frozen=True, eq=False)
class StackMatrices(Batch):
    """H = direct + users · Φ_L · hops_(L−1) ⋯ Φ_1 · feed, for G layouts of B/G drops each."""

    feed: Tensor  # [B or 1, N, M]
    hops: Tensor  # [G, L − 1, N, N], to by from
    users: Tensor  # [B, K, N]
    direct: Tensor | None  # [B, K, M]
    amplitude: Amplitude | None = dataclasses.field(default=None, kw_only=True)
    # [B], if G = B but the drops stand on only a few layouts: the number of each one's
    layout: Tensor | None = dataclasses.field(default=None, kw_only=True)
    plain: ClassVar[bool] = True  # whether H is that product, without reflections

    def shifts(self, phases: Tensor) -> Tensor:
        return shifts(phases, self.amplitude)

    def log_derivative(self, phases: Tensor) -> Tensor | complex:
        """Return d log(shifts) / dθ."""
        return 1j if self.amplitude is None else 1j + self.amplitude.growth(phases)

    def _fields(self, shifts: Tensor) -> list[Tensor]:
        """Return the field [B, M, N] behind each layer, for ``shifts`` [B, layers, N]."""
        fields = [self.feed.mT.contiguous() * shifts[:, 0, None]]
        for layer in range(1, shifts.shape[1]):
            fields.append(times(fields[-1], self.hops[:, layer - 1].mT) * shifts[:, layer, None])
        return fields

    def _backwards(self, rows: Tensor, shifts: Tensor, first: int = 0) -> list[Tensor]:
        """Carry ``rows`` [B, ·, N] from behind the last layer to behind each from ``first`` on."""
        behind = [rows]
        for layer in range(shifts.shape[1] - 1, first, -1):
            behind.insert(0, times(behind[0] * shifts[:, layer, None], self.hops[:, layer - 1]))
        return behind

    def received(self, field: Tensor) -> Tensor:
        """Return H [B, K, M] for the field behind the last layer."""
        return with_direct(self.users @ field.mT, self.direct)

    def field(self, phases: Tensor) -> Tensor:
        """Return the field [B, M, N] behind the last layer."""
        return self._fields(self.shifts(phases))[-1]

    def channel(self, phases: Tensor) -> Tensor:
        """Return H [B, K, M]. Only M columns go through the stack, and no N×N product is formed."""
        found = self._fused(phases)
        return found[0] if found else self.received(self.field(phases))

    def vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        """Return H, and the function from its derivative to the phases' gradient."""
        return self._fused(phases) or self._plain_vjp(phases)

    def _plain_vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        shifts = self.shifts(phases)
        fields = self._fields(shifts)

        def backward(derivative: Tensor) -> Tensor:
            pairs = zip(self._backwards(derivative.mT @ self.users, shifts), fields, strict=True)
            sums = torch.stack([(rows * field).sum(1) for rows, field in pairs], 1)
            return (sums * self.log_derivative(phases)).real

        return self.received(fields[-1]), backward

    def _fused(self, phases: Tensor) -> tuple[Tensor, PhaseGradient] | None:
        """Return ``vjp`` by the fused loops, which serve lossless drops that share their hops."""
        few = len(phases) < _FEW_DROPS and phases.shape[-1] > calls.MANY_ATOMS
        if few or not self.plain or self.amplitude or not can_fuse(phases):
            return None
        hops = self.hops if self.hops.shape[1] else None
        if hops is not None and len(hops) > 1:
            return None if self.layout is None else self._vjp_by_layout(phases)
        found = calls.cascade(phases, self.feed, None, hops, None, self.users, 0, 0, 0)
        if not found:
            return None

        def backward(derivative: Tensor) -> Tensor:
            gradient = calls.cascade_backward(derivative, found[1], phases, hops, self.users)
            return gradient[0] if gradient else self._plain_vjp(phases)[1](derivative)

        return with_direct(found[0], self.direct), backward

    @functools.cached_property
    def _groups(self) -> tuple[list[tuple[Tensor, "StackMatrices"]], Tensor]:
        """Each layout's drops with their stack, and each drop's place in the groups end to end."""
        assert self.layout is not None
        members = [(self.layout == number).nonzero()[:, 0] for number in self.layout.unique()]
        shared = (self.replace(hops=self.hops[rows[:1]], layout=None) for rows in members)
        groups = [(rows, take(stack, rows)) for rows, stack in zip(members, shared, strict=True)]
        return groups, torch.cat(members).argsort()

    def _vjp_by_layout(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        groups, order = self._groups
        parts, backwards = zip(*(stack.vjp(phases[rows]) for rows, stack in groups), strict=True)

        def backward(derivative: Tensor) -> Tensor:
            pairs = zip(backwards, groups, strict=True)
            return torch.cat([each(derivative[rows]) for each, (rows, _) in pairs])[order]

        return torch.cat(parts)[order], backward

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return H, ``after`` [B, L, ways, K, N] and ``before`` [B, L, ways, M, N], such that

        ∂H_km / ∂θ_ln = log_derivative_ln · Σ_ways after_lkn · before_lmn

        A wave passes an atom one way, or with reflections two.
        """
        shifts = self.shifts(phases)
        fields = self._fields(shifts)
        after = self._backwards(broadcast(self.users, len(phases)), shifts)
        ways = [torch.stack(waves, 1)[:, :, None] for waves in (after, fields)]
        return self.received(fields[-1]), ways[0], ways[1]

    def around_layer(self, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
        """Return A [B, K, N] and C [B, N, M] such that H = direct + A Φ_layer C."""
        shifts = self.shifts(phases)
        before = self._fields(shifts[:, : layer + 1])[-1] / shifts[:, layer, None]
        return self._backwards(self.users, shifts, layer)[0], before.mT

    def layer_terms(self, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
        """Return T [B, n, K, M] and v [B, 1, n] with H = Σ_n T_n v_n; a direct link has v_n = 1."""
        after, before = self.around_layer(phases, layer)
        terms = after.mT[..., None] * before[:, :, None]
        vector = self.shifts(phases[:, layer, None])
        if self.direct is not None:
            terms = torch.cat([terms, broadcast(self.direct, len(terms))[:, None]], 1)
            vector = torch.nn.functional.pad(vector, (0, 1), value=1)
        return terms, vector
