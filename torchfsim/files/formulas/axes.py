"""Enumerate the ways to read the axes of a user's arrays.

The settings may give K, M, N, L and E. The file must settle the other sizes, among them the number
of drops B, and where the drop axis is. All readings are tried, and the closest matches are kept.

The subcarriers F, and each user's antennas or streams R, are 1 unless the settings say otherwise.
Here K counts all users' rows and U the users, so K = U·R. In text, both are called K.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchfsim.files.containers.variables import Variable
from torchfsim.files.formulas.mapping import BANDED, KNOWN_AXES, REAL_ARRAYS, Source

Places = tuple[str, ...]  # where a drop axis may be: first, last or none
FIRST, LAST, ANYWHERE = ("first", "none"), ("last", "none"), ("first", "last", "none")
# An array's axes of length 1 match a reading exactly, lack some of its axes, or differ otherwise.
EXACT, SQUEEZED, IRREGULAR = range(3)


@dataclass(frozen=True)
class Reading:
    """One assignment of letters and sizes to the axes of one array."""

    order: str  # the file's axes
    sizes: Mapping[str, int]
    place: str = "none"  # of the drop axis, if it had to be inferred
    mismatch: int = EXACT
    counts: tuple[tuple[str, str], ...] = ()  # each named subscript, with its axis

    def nontrivial_axes(self) -> tuple[tuple[str, int], ...]:
        return tuple((axis, self.sizes[axis]) for axis in self.order if self.sizes[axis] > 1)

    @property
    def drops(self) -> int:
        return self.sizes["B"] if "B" in self.order else 1

    @property
    def letters(self) -> str:
        """The axis order as it is written in a map."""
        return self.order.replace("U", "K")

    @property
    def matrix(self) -> str:
        """The order within one drop and subcarrier, with the users' rows as one axis."""
        return "".join(axis for axis in self.order if axis not in "BFU").replace("R", "K")

    def __str__(self) -> str:
        return f"[{', '.join(self.letters)}]"


@dataclass(frozen=True)
class Array:
    """A variable in a file, used as the array ``role`` or as a part of it in a formula."""

    role: str  # the array that it supplies, a key of KNOWN_AXES
    source: Source
    variable: Variable
    span: tuple[int, int] | None = None  # in the formula
    factor_axes: tuple[str, ...] = ()  # for a factor, the axes that it may have; 1 broadcasts

    @property
    def axes(self) -> str:
        return KNOWN_AXES[self.role]

    @property
    def pair_axis(self) -> int | None:
        """The outer axis along which real and imaginary parts could lie."""
        shape, cells = self.variable.shape, self.variable.cell_axes
        ends = [axis for axis in (len(shape) - 1 - cells, 0) if shape and shape[axis] == 2]
        return ends[0] if ends and not self.variable.is_complex else None

    @property
    def shape(self) -> tuple[int, ...]:
        gone = self.pair_axis if self.source.paired else None
        return tuple(size for axis, size in enumerate(self.variable.shape) if axis != gone)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The shape without the axes that count cells."""
        return self.shape[: len(self.shape) - self.variable.cell_axes]

    def is_banded(self, sizes: Mapping[str, int]) -> bool:
        """Return whether the array may have a subcarrier axis."""
        return self.role in BANDED and sizes.get("F", 1) > 1

    def read_as(self, **changes: object) -> "Array":
        return replace(self, source=replace(self.source, **changes))  # type: ignore[arg-type]

    def flipped(self) -> "Array":
        """Return the array with its transpose toggled: ^H, or ^T if the role is real."""
        flip = not self.source.transposed
        return self.read_as(transposed=flip, conjugated=flip and self.role not in REAL_ARRAYS)

    def __str__(self) -> str:
        return f"'{self.source.name}' has shape {list(self.variable.shape)}"

    def arrange(self, values: np.ndarray, reading: Reading) -> np.ndarray:
        """Reorder ``values`` to [B or 1, *axes], or with subcarriers [B or 1, F or 1, *axes]."""
        if self.source.paired:
            real, imaginary = np.moveaxis(values, self.pair_axis or 0, 0)
            values = real + 1j * imaginary
        apart = "U" in reading.order
        target = "B" + "F" * self.is_banded(reading.sizes)
        target += self.axes.replace("K", "UR") if apart else self.axes
        order = reading.order + "".join(a for a in target if a not in reading.order)
        values = values.reshape([reading.sizes[a] if a in reading.order else 1 for a in order])
        # An axis F that is spelled out has a length of 1 outside a band.
        values = values.transpose([order.index(axis) for axis in dict.fromkeys(target + order)])
        values = values.reshape(values.shape[: len(target)])
        if apart:
            at = target.index("U")
            if self.factor_axes and "R" not in reading.order:  # a user's factor is for all its rows
                values = values.repeat(reading.sizes["R"], at + 1)
            values = values.reshape(*values.shape[:at], -1, *values.shape[at + 2 :])
        return np.require(values.conj() if self.source.conjugated else values, None, ["C", "W"])


class Fit(list[Reading]):
    """A reading for each array, all with the same sizes."""

    def size(self, axis: str) -> int:
        return self[-1].sizes.get(axis, 1) if self else 1

    def nontrivial_axes(self) -> tuple[object, ...]:
        return tuple(reading.nontrivial_axes() for reading in self)

    def count_squeezed(self) -> int:
        return sum(reading.mismatch == SQUEEZED for reading in self)

    def count_irregular(self) -> int:
        return sum(reading.mismatch == IRREGULAR for reading in self)
