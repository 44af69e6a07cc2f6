"""Random numbers that depend only on a seed, a stream name and a drop's index.

A *drop* is one draw of the channels, and ``index`` [B] numbers the drops of a batch. A *stream*
names one quantity. With Torch's generators, a drop's numbers would depend on its batch and device.
Here each drop has its own SplitMix64 sequence (Steele, Lea and Flood, 2014), computed in place.
Stored runs redraw their channels from the seed, so these numbers are part of the run format.
"""

import hashlib
import math

import torch
from torch import Tensor

from torchfsim.algebra import phasor
from torchfsim.errors import InputError

# SplitMix64's increment and its two multipliers, as signed 64-bit integers.
_GAMMA = 0x9E3779B97F4A7C15 - 2**64
_FIRST = 0xBF58476D1CE4E5B9 - 2**64
_SECOND = 0x94D049BB133111EB - 2**64


def _shift(state: Tensor, bits: int) -> Tensor:
    """Return the logical right shift: torch's own keeps the sign."""
    return (state >> bits).bitwise_and_(2 ** (64 - bits) - 1)


def splitmix(state: Tensor, count: Tensor) -> Tensor:
    """Return output number ``count`` (from 1) of SplitMix64 started at ``state``, as int64."""
    word = state + count * _GAMMA
    word.bitwise_xor_(_shift(word, 30)).mul_(_FIRST)
    word.bitwise_xor_(_shift(word, 27)).mul_(_SECOND)
    return word.bitwise_xor_(_shift(word, 31))


def uniform(seed: int, stream: str, index: Tensor, *shape: int) -> Tensor:
    """Return U(0, 1) in float64, [B, *shape]. A longer first axis of ``shape`` only appends."""
    digest = hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=8).digest()
    key = torch.full_like(index, int.from_bytes(digest, "little", signed=True))
    count = torch.arange(1, math.prod(shape) + 1, device=index.device)
    state_of_drop = splitmix(key, index + 1)
    words = splitmix(state_of_drop[:, None], count)
    top_52_bits = _shift(words, 12).double()
    numbers = top_52_bits.add_(0.5).mul_(2.0**-52)  # the half keeps them off 0 and 1
    return numbers.view(len(index), *shape)


def complex_normal(seed: int, stream: str, index: Tensor, *shape: int) -> Tensor:
    """Return CN(0, 1) in complex128, [B, *shape]."""
    size, angle = uniform(seed, stream, index, *shape, 2).unbind(-1)
    return (-size.log()).sqrt() * phasor(2 * math.pi * angle)


class Random:
    """Random numbers that depend only on a seed, a name and each drop's index.

    So a drop is the same in any batch, on any worker and at every point of a sweep. Give each
    quantity its own name: the same name gives the same numbers. Results are [B, *shape] in double
    precision, and lengthening the first axis of ``shape`` only appends.

    Args:
        seed: Usually ``config.run.seed``.
        drops: The drops' indices [B].

    Example:
        ``Random(config.run.seed, drops).uniform("bearings", config.system.users)``
    """

    def __init__(self, seed: int, drops: Tensor) -> None:
        self._seed = int(seed)
        self._drops = torch.as_tensor(drops).long()
        if self._drops.dim() != 1:
            shape = list(self._drops.shape)
            raise InputError(f"drops has shape {shape}, but must be the drops' indices [B]")

    def uniform(self, name: str, *shape: int) -> Tensor:
        """Return U(0, 1) numbers."""
        return uniform(self._seed, self._stream("uniform", name), self._drops, *shape)

    def normal(self, name: str, *shape: int) -> Tensor:
        """Return real N(0, 1) numbers."""
        stream = self._stream("normal", name)
        return torch.special.ndtri(uniform(self._seed, stream, self._drops, *shape))

    def complex_normal(self, name: str, *shape: int) -> Tensor:
        """Return circular CN(0, 1) numbers."""
        return complex_normal(self._seed, self._stream("complex", name), self._drops, *shape)

    @staticmethod
    def _stream(distribution: str, name: str) -> str:
        """Return a stream name that differs from the package's own and other distributions'."""
        if not isinstance(name, str):
            raise TypeError('give the numbers a name first, as in uniform("bearings", 4)')
        return f"own/{distribution}/{name}"
