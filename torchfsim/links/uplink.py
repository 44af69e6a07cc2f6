"""The users' rates in the dual uplink, R_k = −log2 [(I + A Aᴴ)⁻¹]_kk with A = diag(root_powers) H.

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

Backward = Callable[[Tensor], tuple[Tensor, Tensor]]
_SOLVE = Loop(
    "uplink.solve",
    "complex[B,K,M] real[B,K] double[w,K] float -> double[B,K] complex[B,K,M] real[B,K]",
)


def unit(root_powers: Tensor) -> tuple[Tensor, Tensor]:
    """Free root_powers scaled to the power budget, and the scale used."""
    scale = tiny(root_powers.square().sum(-1, keepdim=True)).rsqrt()
    return root_powers * scale, scale


def through_unit(gradient: Tensor, scaled: Tensor, scale: Tensor) -> Tensor:
    """The gradient of the free root_powers, from that of the ``scaled`` ones."""
    return (gradient - scaled * (gradient * scaled).sum(-1, keepdim=True)) * scale


def _inverse(channel: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    rows = cast(channel * scaled[..., None], torch.float64)
    return rows, algebra.inverse(plus_identity(rows @ rows.mH))


def _fused(channel: Tensor, root_powers: Tensor, weights: Tensor | None) -> list[Tensor] | None:
    floor = torch.finfo(root_powers.dtype).tiny ** 0.5
    return _SOLVE(channel, root_powers, weights, floor, wanted=1 if weights is None else 3)


def rates(channel: Tensor, root_powers: Tensor) -> Tensor:
    """[..., K] for H [..., K, M]; differentiable by autograd."""
    if can_fuse(channel, root_powers):
        each, free = channel, root_powers
        if channel.shape[:-1] != root_powers.shape:
            each, free = torch.broadcast_tensors(channel, root_powers[..., None])
            free = free[..., 0]
        if free.dim() > 1 and (found := _fused(each.flatten(0, -3), free.flatten(0, -2), None)):
            return found[0].log2_().neg_().view(free.shape)
    return -_inverse(channel, unit(root_powers)[0])[1].diagonal(dim1=-2, dim2=-1).real.log2()


def vjp(channel: Tensor, root_powers: Tensor) -> tuple[Tensor, Backward]:
    """The rates [B, K], and the function that turns an objective's derivatives in them into the
    derivative of H and the gradient of the root_powers."""
    found = _fused(channel, root_powers, None)
    if not found:
        return _plain_vjp(channel, root_powers)

    def backward(weights: Tensor) -> tuple[Tensor, Tensor]:
        # To invert again costs less than to keep the inverse.
        parts = _fused(channel, root_powers, weights.double())
        return (parts[1], parts[2]) if parts else _plain_vjp(channel, root_powers)[1](weights)

    return found[0].log2_().neg_(), backward


def _plain_vjp(channel: Tensor, root_powers: Tensor) -> tuple[Tensor, Backward]:
    scaled, scale = unit(root_powers)
    rows, inverse = _inverse(channel, scaled)
    errors = inverse.diagonal(dim1=1, dim2=2).real

    def backward(weights: Tensor) -> tuple[Tensor, Tensor]:
        scaled_weights = weights / errors * (2 / LN2)
        derivative = (
            (inverse @ (inverse @ rows * scaled_weights[..., None]))
            .to(channel.dtype)
            .conj_physical()
        )
        gradient = through_unit((derivative * channel).real.sum(2), scaled, scale)
        return derivative * scaled[..., None], gradient

    return -errors.log2(), backward
