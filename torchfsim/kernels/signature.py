"""How a call's tensors are described to a loop's machine code, by the rules of ``parameters``.

A *loop* is a compiled function with a signature such as ``real[B,N] complex[b,N] -> real[B]``. A
capital letter must have one size throughout, B counts the drops, and a small letter must divide B.
A *layout* here is how the tensors lie in memory, and has nothing to do with atoms.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchfsim.kernels.parameters import Parameter, parsed

TensorSpec = tuple[Sequence[int], Sequence[int], torch.dtype] | None  # shape, strides and dtype


@dataclass(frozen=True)
class CallLayout:
    """The description of a call's tensors, apart from their addresses."""

    precision: torch.dtype
    drops: int
    copied: tuple[int, ...]  # indices of the inputs to copy, as their drops are not contiguous
    outputs: tuple[tuple[tuple[int, ...], torch.dtype], ...]
    unwanted: tuple[int, ...]  # a null address for each output that is left out
    description: bytes  # each array's shape, then its strides in bytes


def _dtype(parameter: Parameter, precision: torch.dtype) -> torch.dtype:
    fixed = {"double": torch.float64, "bool": torch.bool, "complex": precision.to_complex()}
    return fixed.get(parameter.kind, precision)


class Signature:
    """A loop's inputs and outputs, as its signature's ``text`` declares them."""

    def __init__(self, text: str) -> None:
        self.inputs, self.outputs = map(parsed, text.split("->"))
        self.parameters = self.inputs + self.outputs
        codes = "".join("Q" if parameter.axes else "d" for parameter in self.parameters)
        self.pack = struct.Struct(codes).pack  # addresses and numbers

    def layout(self, specs: Sequence[TensorSpec], wanted: int, width: int) -> CallLayout | None:
        """Describe a call, or return None if the inputs do not fit. Absent tensors are empty.

        The first ``wanted`` outputs are made, and ``width`` is the number of SIMD lanes.
        """
        pairs = zip(self.inputs, specs, strict=True)
        given = [(parameter, spec) for parameter, spec in pairs if spec]
        _, (_, _, first_dtype) = given[0]
        precision = first_dtype.to_real()
        sizes = _sizes(given)
        if sizes is None or precision not in (torch.float32, torch.float64):
            return None
        copied = []
        outputs = []
        words = []
        for place, parameter in enumerate(self.parameters):
            spec = specs[place] if place < len(specs) else None
            is_wanted_output = len(specs) <= place < len(specs) + wanted
            if not spec and not is_wanted_output:
                words += [0, 0] * len(parameter.axes)
                continue
            dtype = _dtype(parameter, precision)
            logical = [sizes.get(axis) or int(axis) for axis in parameter.axes]
            shape = parameter.stored(logical, width)
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            # A spec is (shape, strides, dtype). Only the drops' stride may differ from dense.
            if not spec:
                outputs.append((shape, dtype))
            elif tuple(spec[0]) != shape or spec[2] != dtype:
                return None
            elif _dense_per_drop(shape, spec[1], strides):
                strides[0] = spec[1][0]
            elif parameter.in_place:
                return None
            else:
                copied.append(place)
            count = len(parameter.axes)
            words += [*shape[:count], *(stride * dtype.itemsize for stride in strides[:count])]
        description = struct.pack(f"{len(words)}q", *words)
        drops = sizes["B"]
        unwanted = (0,) * (len(self.outputs) - wanted)
        return CallLayout(precision, drops, tuple(copied), tuple(outputs), unwanted, description)


def _dense_per_drop(shape: Sequence[int], strides: Sequence[int], dense: Sequence[int]) -> bool:
    """Whether each drop's numbers are contiguous, however far apart the drops lie."""
    return all(shape[axis] == 1 or strides[axis] == dense[axis] for axis in range(1, len(shape)))


def _sizes(given: Sequence[tuple[Parameter, TensorSpec]]) -> dict[str, int] | None:
    """Return the size of each named axis, taken from where it first occurs."""
    sizes: dict[str, int] = {}
    for parameter, spec in given:
        if not spec or len(spec[0]) < len(parameter.axes) or 0 in spec[0]:
            return None
        if parameter.kind != "lanes":
            pairs = zip(parameter.axes, spec[0], strict=False)
            sizes = {axis: size for axis, size in pairs if axis.isalpha()} | sizes
    divisors = [size for axis, size in sizes.items() if axis.islower()]
    sizes.setdefault("B", max(divisors, default=1))
    return None if any(sizes["B"] % size for size in divisors) else sizes
