"""What a *loop*, one of this folder's compiled functions, takes and gives.

The compiler reads this module too, so it imports no PyTorch.

A signature reads like ``real[B,N] complex[b,N,3] float -> real[B,3]``:

- ``real`` and ``complex`` follow the call's precision, and ``double`` and ``bool`` do not.
  ``lanes`` is complex and keeps the drops in the vector lanes, for a later loop to read.
- A capital letter is a size that must agree wherever it occurs. B is the number of drops.
- A small letter is a divisor of B: each entry serves that many consecutive drops.
- ``!`` marks a tensor that is changed in place. ``float`` is a Python number.

The loops check no index, so these rules are what keeps them within their tensors.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

ENTRY = "torchfsim_loop"  # the one function that a loop's object code exports
# The indices of the 64-bit words at the head of a workspace, which is a loop's scratch memory
CAPACITY = 0  # the workspace's size in bytes
USED = 1  # the bytes that are taken
DROPS = 2  # the number of drops
BLOCK = 3  # the number of the present block of drops, which has one drop in each SIMD lane
HEAD = 8  # how many words the head takes, which keeps the arrays after it aligned


@dataclass(frozen=True)
class Parameter:
    kind: str
    axes: tuple[str, ...]
    in_place: bool

    def stored(self, sizes: Sequence[int], width: int) -> tuple[int, ...]:
        """Return the shape in memory. ``lanes`` is [B / width, ..., 2, width], real part first."""
        if self.kind != "lanes":
            return tuple(sizes)
        blocks = math.ceil(sizes[0] / width)
        return blocks, *sizes[1:], 2, width


def parsed(text: str) -> list[Parameter]:
    """Return the parameters of a signature, or of one side of its arrow."""
    parameters = []
    for kind, axes, in_place in re.findall(r"(\w+)(?:\[(.*?)\])?(!?)", text):
        axis_names = tuple(re.findall(r"\w+", axes))
        parameters.append(Parameter(kind, axis_names, bool(in_place)))
    return parameters
