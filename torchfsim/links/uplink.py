"""The users' rates in the dual uplink, R_k = −log2 [(I + A Aᴴ)⁻¹]_kk with A = diag(root_powers) H.

In the dual uplink the K users send, and the base station receives with MMSE filters. With the same
total power of 1, it reaches the same rates as the best linear precoder in the downlink.

At 60 dB, float32 would lose the identity beside A Aᴴ, so these K×K matrices are in float64.

There are B drops and M antennas. ``root_powers`` are the users' amplitudes, and are scaled to norm
1 here. A *fused* function runs a loop compiled for the CPU, which computes what the plain one does.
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
# The string gives the type and the axes of each input and output of ``_fused``'s loop.
_SOLVE = Loop(
    "uplink.solve",
    "complex[B,K,M] real[B,K] double[w,K] float -> double[B,K] complex[B,K,M] real[B,K]",
)


def unit(root_powers: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``root_powers`` [..., K] scaled to a total power of 1, and the scale [..., 1]."""
    scale = tiny(root_powers.square().sum(-1, keepdim=True)).rsqrt()
    return root_powers * scale, scale


def through_unit(gradient: Tensor, scaled: Tensor, scale: Tensor) -> Tensor:
    """Return the gradient of ``unit``'s argument, from that of its ``scaled`` result."""
    return (gradient - scaled * (gradient * scaled).sum(-1, keepdim=True)) * scale


def _inverse(channel: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """Return A and (I + A Aᴴ)⁻¹, whose diagonal holds the users' mean square errors."""
    rows = cast(channel * scaled[..., None], torch.float64)
    return rows, algebra.inverse(plus_identity(rows @ rows.mH))


def _fused(channel: Tensor, root_powers: Tensor, weights: Tensor | None) -> list[Tensor] | None:
    """Run the compiled CPU loop, or return None if plain PyTorch must run.

    It gives the mean square errors [B, K]. With ``weights``, the results of ``vjp``'s backward
    function follow them.
    """
    floor = torch.finfo(root_powers.dtype).tiny ** 0.5
    return _SOLVE(channel, root_powers, weights, floor, wanted=1 if weights is None else 3)


def _fused_rates(channel: Tensor, root_powers: Tensor) -> Tensor | None:
    if channel.shape[:-1] != root_powers.shape:
        channel, columns = torch.broadcast_tensors(channel, root_powers[..., None])
        root_powers = columns[..., 0]
    if root_powers.dim() == 1:  # The loop needs a drop axis.
        return None
    fused = _fused(channel.flatten(0, -3), root_powers.flatten(0, -2), weights=None)
    return fused[0].log2_().neg_().view(root_powers.shape) if fused else None


def rates(channel: Tensor, root_powers: Tensor) -> Tensor:
    """Return the rates [..., K] for H [..., K, M], differentiable by autograd."""
    if can_fuse(channel, root_powers):
        fused = _fused_rates(channel, root_powers)
        if fused is not None:
            return fused
    scaled, _ = unit(root_powers)
    _, inverse = _inverse(channel, scaled)
    return -inverse.diagonal(dim1=-2, dim2=-1).real.log2()


def vjp(channel: Tensor, root_powers: Tensor) -> tuple[Tensor, Backward]:
    """Return the rates [B, K], and a backward function for an objective f of them.

    It takes w = ∂f/∂R, and returns the Z with df = Re Σ Z·dH and the gradient of ``root_powers``.
    With E = (I + A Aᴴ)⁻¹, it uses df = 2 Re tr(Aᴴ E diag(w_k / E_kk) E dA) / ln 2.
    """
    fused = _fused(channel, root_powers, weights=None)
    if not fused:
        return _plain_vjp(channel, root_powers)

    def backward(weights: Tensor) -> tuple[Tensor, Tensor]:
        # To invert again costs less than to keep the inverse, so the whole loop runs again.
        outputs = _fused(channel, root_powers, weights.double())
        if outputs:
            _, derivative, gradient = outputs
            return derivative, gradient
        _, plain_backward = _plain_vjp(channel, root_powers)
        return plain_backward(weights)

    return fused[0].log2_().neg_(), backward


def _plain_vjp(channel: Tensor, root_powers: Tensor) -> tuple[Tensor, Backward]:
    scaled, scale = unit(root_powers)
    rows, inverse = _inverse(channel, scaled)
    errors = inverse.diagonal(dim1=1, dim2=2).real

    def backward(weights: Tensor) -> tuple[Tensor, Tensor]:
        scaled_weights = weights / errors * (2 / LN2)
        of_rows = inverse @ (inverse @ rows * scaled_weights[..., None])
        derivative = of_rows.to(channel.dtype).conj_physical()
        gradient = through_unit((derivative * channel).real.sum(2), scaled, scale)
        return derivative * scaled[..., None], gradient

    return -errors.log2(), backward
