"""The matrices of a cascade whose atoms stand still, and its adjoint in the phases.

There are B drops, K users and L layers. Layer l multiplies by the diagonal Φ_l of its *shifts*
exp(jθ), times any amplitude. A *hop* is the diffraction from one layer to the next, and a *layout*
is the places of all atoms. *Behind* a layer means after its shifts, towards the users.

A *field* [B, M, N] is the wave at a layer's N atoms when each of the M antennas sends alone. The
*derivative* in H of a real f is the Z with df = Re Σ Z·dH: the conjugate of autograd's gradient.
The *fused loops* are compiled for the CPU, and compute the same as the plain PyTorch here.
"""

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

# Fewer drops leave a fused loop's SIMD lanes empty, so with many atoms matrix products are faster.
_FEW_DROPS = 8
PhaseGradient = Callable[[Tensor], Tensor]  # from the derivative of H to [B, L, N]


@dataclass(frozen=True, eq=False)
class StackMatrices(Batch):
    """H = direct + users · Φ_L · hops_(L−1) ⋯ Φ_1 · feed, for G layouts of B/G drops each."""

    feed: Tensor  # [B or 1, N, M]
    hops: Tensor  # [G, L − 1, N, N], with a row for each receiving atom
    users: Tensor  # [B, K, N]
    direct: Tensor | None  # [B, K, M]
    amplitude: Amplitude | None = dataclasses.field(default=None, kw_only=True)
    # [B], each drop's layout, if G = B but only a few of those layouts differ
    layout: Tensor | None = dataclasses.field(default=None, kw_only=True)
    is_one_product: ClassVar[bool] = True  # whether H is that product, without reflections

    def shifts(self, phases: Tensor) -> Tensor:
        return shifts(phases, self.amplitude)

    def log_derivative(self, phases: Tensor) -> Tensor | complex:
        """Return d log(shifts) / dθ."""
        return 1j if self.amplitude is None else 1j + self.amplitude.growth(phases)

    def _fields(self, shifts: Tensor) -> list[Tensor]:
        """Return the field [B, M, N] behind each layer, for ``shifts`` [B, layers, N]."""
        fields = [self.feed.mT.contiguous() * shifts[:, 0, None]]
        for layer in range(1, shifts.shape[1]):
            arriving = times(fields[-1], self.hops[:, layer - 1].mT)
            fields.append(arriving * shifts[:, layer, None])
        return fields

    def _backwards(self, rows: Tensor, shifts: Tensor, first: int = 0) -> list[Tensor]:
        """Return ``rows`` [B, ·, N] times the factors behind each layer from ``first`` on."""
        behind = [rows]
        for layer in range(shifts.shape[1] - 1, first, -1):
            in_front = behind[0] * shifts[:, layer, None]
            behind.insert(0, times(in_front, self.hops[:, layer - 1]))
        return behind

    def received(self, field: Tensor) -> Tensor:
        """Return H [B, K, M] for the field behind the last layer."""
        return with_direct(self.users @ field.mT, self.direct)

    def field(self, phases: Tensor) -> Tensor:
        """Return the field [B, M, N] behind the last layer."""
        return self._fields(self.shifts(phases))[-1]

    def channel(self, phases: Tensor) -> Tensor:
        """Return H [B, K, M]. Only M columns go through the stack, and no N×N product is formed."""
        fused = self._fused(phases)
        return fused[0] if fused else self.received(self.field(phases))

    def vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        """Return H, and the function from its derivative to the phases' gradient."""
        return self._fused(phases) or self._plain_vjp(phases)

    def _plain_vjp(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        shifts = self.shifts(phases)
        fields = self._fields(shifts)

        def backward(derivative: Tensor) -> Tensor:
            # ∂f/∂θ_ln = Re(log_derivative_ln · Σ_m adjoint_lmn · field_lmn)
            adjoint_fields = self._backwards(derivative.mT @ self.users, shifts)
            pairs = zip(adjoint_fields, fields, strict=True)
            sums = torch.stack([(adjoint * field).sum(1) for adjoint, field in pairs], 1)
            return (sums * self.log_derivative(phases)).real

        return self.received(fields[-1]), backward

    def _fused(self, phases: Tensor) -> tuple[Tensor, PhaseGradient] | None:
        """Return ``vjp`` by the fused loops, which serve lossless drops that share their hops."""
        products_win = len(phases) < _FEW_DROPS and phases.shape[-1] > calls.MANY_ATOMS
        if products_win or not self.is_one_product or self.amplitude or not can_fuse(phases):
            return None
        hops = self.hops if self.hops.shape[1] else None
        if hops is not None and len(hops) > 1:
            return None if self.layout is None else self._vjp_by_layout(phases)
        # With the feed and the hops as matrices, the loop needs no points, gaps or area.
        outputs = calls.cascade(phases, self.feed, None, hops, None, self.users, 0, 0, 0)
        if not outputs:
            return None
        channel, fields = outputs

        def backward(derivative: Tensor) -> Tensor:
            gradient = calls.cascade_backward(derivative, fields, phases, hops, self.users)
            if gradient:
                return gradient[0]
            _, plain_backward = self._plain_vjp(phases)
            return plain_backward(derivative)

        return with_direct(channel, self.direct), backward

    @functools.cached_property
    def _groups(self) -> tuple[list[tuple[Tensor, "StackMatrices"]], Tensor]:
        """Each layout's drops with their stack, and the index that restores the drops' order."""
        assert self.layout is not None
        groups = []
        for number in self.layout.unique():
            drops = (self.layout == number).nonzero()[:, 0]
            with_shared_hops = self.replace(hops=self.hops[drops[:1]], layout=None)
            groups.append((drops, take(with_shared_hops, drops)))
        end_to_end = torch.cat([drops for drops, _ in groups])
        return groups, end_to_end.argsort()

    def _vjp_by_layout(self, phases: Tensor) -> tuple[Tensor, PhaseGradient]:
        """Return ``vjp`` from one call for each layout, whose drops share their hops."""
        groups, order = self._groups
        channels = []
        backwards = []
        for drops, stack in groups:
            channel, group_backward = stack.vjp(phases[drops])
            channels.append(channel)
            backwards.append((drops, group_backward))

        def backward(derivative: Tensor) -> Tensor:
            gradients = [group_backward(derivative[drops]) for drops, group_backward in backwards]
            return torch.cat(gradients)[order]

        return torch.cat(channels)[order], backward

    def sensitivity(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return H, ``after`` [B, L, ways, K, N] and ``before`` [B, L, ways, M, N], such that

        ∂H_km / ∂θ_ln = log_derivative_ln · Σ_ways after_lkn · before_lmn

        A wave passes an atom one way, or with reflections two.
        """
        shifts = self.shifts(phases)
        fields = self._fields(shifts)
        to_users = self._backwards(broadcast(self.users, len(phases)), shifts)
        after = torch.stack(to_users, 1)[:, :, None]
        before = torch.stack(fields, 1)[:, :, None]
        return self.received(fields[-1]), after, before

    def around_layer(self, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
        """Return A [B, K, N] and C [B, N, M] such that H = direct + A Φ_layer C."""
        shifts = self.shifts(phases)
        behind_layer = self._fields(shifts[:, : layer + 1])[-1]
        before = behind_layer / shifts[:, layer, None]
        after = self._backwards(self.users, shifts, first=layer)[0]
        return after, before.mT

    def layer_terms(self, phases: Tensor, layer: int) -> tuple[Tensor, Tensor]:
        """Return T [B, n, K, M] and v [B, 1, n] with H = Σ_n T_n v_n; a direct link has v_n = 1."""
        after, before = self.around_layer(phases, layer)
        terms = after.mT[..., None] * before[:, :, None]
        vector = self.shifts(phases[:, layer, None])
        if self.direct is not None:
            terms = torch.cat([terms, broadcast(self.direct, len(terms))[:, None]], 1)
            vector = torch.nn.functional.pad(vector, (0, 1), value=1)
        return terms, vector
