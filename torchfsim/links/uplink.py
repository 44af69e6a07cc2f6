"""The users' rates in the dual uplink, R_k = −log2 [(I + A Aᴴ)⁻¹]_kk with A = diag(amplitudes) H.

At 60 dB, float32 would lose the identity beside A Aᴴ, so these K×K matrices are in float64.
``forward`` and ``backward`` take complex tensors as pairs; compiled, they spell the algebra out.
"""

import torch
from torch import Tensor

from torchfsim import algebra
from torchfsim.algebra import tiny
from torchfsim.fusion import fusable, product
from torchfsim.links.precoding import plus_identity
from torchfsim.model.rates import LN2
from torchfsim.records import cast

_SPELLED_OUT = 8  # users; the compiled code grows with their number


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


def rates(channel: Tensor, amplitudes: Tensor) -> Tensor:
    """[..., K] for H [..., K, M]; differentiable by autograd."""
    return -_inverse(channel, unit(amplitudes)[0])[1].diagonal(dim1=-2, dim2=-1).real.log2()


def _times(left: Tensor, right: Tensor) -> Tensor:
    (a, b), (c, d) = left.unbind(-1), right.unbind(-1)
    if not torch.compiler.is_compiling():
        return torch.view_as_real(torch.view_as_complex(left) @ torch.view_as_complex(right))
    return torch.stack([product(a, c) - product(b, d), product(a, d) + product(b, c)], -1)


def _eliminated(rows: Tensor) -> Tensor:
    """(I + A Aᴴ)⁻¹ by Gauss-Jordan steps, which need no pivoting on a definite matrix."""
    a, b = rows.unbind(-1)
    eye = torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    real, imag = product(a, a.mT) + product(b, b.mT) + eye, product(b, a.mT) - product(a, b.mT)
    for k, own in enumerate(eye):
        share, others = 1 / real[:, k, k, None, None], (1 - own)[:, None] * (1 - own)
        p, q = real[:, :, k, None] * (1 - own[:, None]) - own[:, None], imag[:, :, k, None]
        r, s = (real[:, None, k] * (1 - own) + own) * share, imag[:, None, k] * share
        real, imag = real * others - (p * r - q * s), imag * others - (p * s + q * r)
    return torch.stack([real, imag], -1)


def forward(channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, ...]:
    """The rates [B, K], then what ``backward`` needs."""
    fits = channel.shape[1] <= _SPELLED_OUT
    return (_forward if fits else _forward.__wrapped__)(channel, amplitudes)  # type: ignore[attr-defined]


@fusable
def _forward(channel: Tensor, amplitudes: Tensor) -> tuple[Tensor, ...]:
    scaled, scale = unit(amplitudes)
    if torch.compiler.is_compiling():
        rows = (channel * scaled[..., None, None]).double()
        inverse = _eliminated(rows)
    else:
        rows, inverse = map(torch.view_as_real, _inverse(torch.view_as_complex(channel), scaled))
    errors = inverse[..., 0].diagonal(dim1=1, dim2=2)
    return -errors.log2(), scaled, scale, rows, inverse


@fusable
def backward(
    channel: Tensor, marginals: Tensor, scaled: Tensor, scale: Tensor, rows: Tensor, inverse: Tensor
) -> tuple[Tensor, Tensor]:
    """The slope of H and the gradient of the amplitudes, from the objective's ``marginals``."""
    worth = marginals / inverse[..., 0].diagonal(dim1=1, dim2=2) * (2 / LN2)
    pull = _times(inverse, _times(inverse, rows) * worth[..., None, None]).to(channel.dtype)
    gradient = through_unit((pull * channel).sum((2, 3)), scaled, scale)
    real, imag = (pull * scaled[..., None, None]).unbind(-1)
    return torch.stack([real, -imag], -1), gradient
