"""The users' rates in the dual uplink, R_k = −log2 [(I + A Aᴴ)⁻¹]_kk with A = diag(amplitudes) H.

At 60 dB, float32 would lose the identity beside A Aᴴ, so these K×K matrices are in float64.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim import algebra
from torchfsim.algebra import tiny
from torchfsim.kernels.loop import Loop, can_fuse
from torchfsim.links.precoding import plus_identity
from torchfsim.model.receivers import LN2
from torchfsim.records import cast

Pull = Callable[[Tensor], tuple[Tensor, Tensor]]
_SOLVE = Loop(
    "uplink.solve",
    "complex[B,K,M] real[B,K] double[w,K] float -> double[B,K] complex[B,K,M] real[B,K]",
)


def unit(amplitudes: Tensor) -> tuple[Tensor, Tensor]:
    """Free amplitudes scaled to the power budget, and the scale used."""
    scale = tiny(amplitudes.square().sum(-1, keepdim=True)).rsqrt()
    return amplitudes * scale, scale


def through_unit(gradient: Tensor, scaled: Tensor, scale: Tensor) -> Tensor:
    """The gradient of the free amplitudes, from that of the ``scaled`` ones."""
    return (gradient - scaled * (gradient * scaled).sum(-1, keepdim=True)) * scale


def _inverse(channel: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    rows = cast(channel * scaled[..., None], torch.float64)
    return rows, algebra.inverse(plus_identity(rows @ rows.mH))


def _fused(channel: Tensor, amplitudes: Tensor, marginals: Tensor | None) -> list[Tensor] | None:
    floor = torch.finfo(amplitudes.dtype).tiny ** 0.5
    return _SOLVE(channel, amplitudes, marginals, floor, wanted=1 if marginals is None else 3)


def rates(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """[..., K] for H [..., K, M]; differentiable by autograd."""
    if can_fuse(channel, amplitudes):
        each, free = channel, amplitudes
        if channel.shape[:-1] != amplitudes.shape:
            each, free = torch.broadcast_tensors(channel, amplitudes[..., None])
            free = free[..., 0]
        if free.dim() > 1 and (found := _fused(each.flatten(0, -3), free.flatten(0, -2), None)):
            return found[0].log2_().neg_().view(free.shape)
    return -_inverse(channel, unit(amplitudes)[0])[1].diagonal(dim1=-2, dim2=-1).real.log2()


def vjp(channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Pull]:
    """The rates [B, K], and the function that turns an objective's derivatives in them into the
    slope of H and the gradient of the amplitudes."""
    found = _fused(channel, amplitudes, None)
    if not found:
        return _plain_vjp(channel, amplitudes)

    def pull(marginals: Tensor) -> tuple[Tensor, Tensor]:
        # To invert again costs less than to keep the inverse.
        parts = _fused(channel, amplitudes, marginals.double())
        return (parts[1], parts[2]) if parts else _plain_vjp(channel, amplitudes)[1](marginals)

    return found[0].log2_().neg_(), pull


def _plain_vjp(channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, Pull]:
    scaled, scale = unit(amplitudes)
    rows, inverse = _inverse(channel, scaled)
    errors = inverse.diagonal(dim1=1, dim2=2).real

    def pull(marginals: Tensor) -> tuple[Tensor, Tensor]:
        worth = marginals / errors * (2 / LN2)
        slope = (inverse @ (inverse @ rows * worth[..., None])).to(channel.dtype).conj_physical()
        gradient = through_unit((slope * channel).real.sum(2), scaled, scale)
        return slope * scaled[..., None], gradient

    return -errors.log2(), pull
