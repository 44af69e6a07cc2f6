"""Small tensor formulas that the model and the solvers share."""

import torch
from torch import Tensor


def power(value: Tensor) -> Tensor:
    """|value|², without the square root that ``abs`` takes."""
    return value.real.square() + value.imag.square()


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle). Several times faster on the CPU than ``exp`` or ``polar``."""
    return torch.complex(angle.cos(), angle.sin())


def tiny(value: Tensor) -> Tensor:
    """``value`` kept away from zero, for use as a divisor."""
    return value.clamp_min(torch.finfo(value.dtype).tiny ** 0.5)


def normalised(value: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Complex ``value`` with unit norm along ``dim``. Zeros stay zero."""
    return value * tiny(power(value).sum(dim, keepdim=True)).rsqrt()


def outer(vector: Tensor) -> Tensor:
    """v vᴴ, [..., n, n]."""
    return vector[..., None] * vector[..., None, :].conj()
