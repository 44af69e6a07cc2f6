"""A user's array, and a way to read its axes.

A file gives only shapes. A ``Reading`` says what each axis of one array counts, such as [K, N, B]
for users × atoms × drops. A ``Fit`` has a reading for each array, and all agree on the sizes.

The letters are B for drops, F subcarriers, M base-station antennas, N atoms, L layers, E listeners,
and P and Q paths. Each of the U users has R rows, one for each antenna or stream, and K = U·R
counts all rows. Messages and maps call both K and U "K". F and R are 1 unless the settings say
otherwise.

An array's *role* is what it supplies, such as ``feed``. The user assigns roles by a *map*, such as
``feed=G``, or by a *formula*, such as ``Hd' + sqrt(loss) * Hr' * Theta * G``. There, ``loss`` is a
*factor*: it only scales a matrix. A drop is one channel draw, and a listener an unserved receiver.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchfsim.files.containers.variables import Variable
from torchfsim.files.formulas.mapping import BANDED, KNOWN_AXES, REAL_ARRAYS, Source

Sizes = Mapping[str, int]  # by the axis's letter

# Where an array may have its drop axis. With "none", it serves all drops.
Places = tuple[str, ...]
FIRST = ("first", "none")
LAST = ("last", "none")
ANYWHERE = ("first", "last", "none")

# How well an array's axes of length 1 match a reading, from best to worst
EXACT = 0
SQUEEZED = 1  # the array lacks some of them
IRREGULAR = 2  # it has further ones, or has them in other places


@dataclass(frozen=True)
class Reading:
    """One assignment of letters and sizes to the axes of one array."""

    order: str  # the letters of the file's axes
    sizes: Sizes
    place: str = "none"  # of the drop axis, if it had to be inferred
    mismatch: int = EXACT
    indexed_axes: tuple[tuple[str, str], ...] = ()  # ("b", "B") for the b of a formula's H(:,:,b)

    def nontrivial_axes(self) -> tuple[tuple[str, int], ...]:
        """Return (letter, size) for the axes longer than 1, which alone tell readings apart."""
        return tuple((axis, self.sizes[axis]) for axis in self.order if self.sizes[axis] > 1)

    @property
    def nontrivial_order(self) -> str:
        return "".join(axis for axis, _ in self.nontrivial_axes())

    @property
    def drops(self) -> int:
        return self.sizes["B"] if "B" in self.order else 1

    @property
    def letters(self) -> str:
        """The axis order as it is written in a map."""
        return self.order.replace("U", "K")

    @property
    def matrix_order(self) -> str:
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
    span: tuple[int, int] | None = None  # its characters in the formula, if there is one
    # For a factor, the choices for its axes, such as ("KN", "K1", "1N", "11"). A 1 broadcasts, and
    # the choice "" is one number in each drop.
    factor_axes: tuple[str, ...] = ()

    @property
    def axes(self) -> str:
        """The role's axes within one drop, such as "KN"."""
        return KNOWN_AXES[self.role]

    @property
    def in_formula(self) -> bool:
        return self.span is not None

    @property
    def is_factor(self) -> bool:
        """Whether it only scales a link's matrix."""
        return bool(self.factor_axes)

    @property
    def pair_axis(self) -> int | None:
        """The last or first axis, if real and imaginary parts could lie along it."""
        shape = self.variable.shape
        if not shape or self.variable.is_complex:
            return None
        last = len(shape) - 1 - self.variable.cell_axes
        return next((axis for axis in (last, 0) if shape[axis] == 2), None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The variable's shape, once any real and imaginary parts are joined."""
        joined = self.pair_axis if self.source.paired else None
        return tuple(size for axis, size in enumerate(self.variable.shape) if axis != joined)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The shape without the trailing axes that count the cells of a MATLAB cell array."""
        return self.shape[: len(self.shape) - self.variable.cell_axes]

    def is_banded(self, sizes: Sizes) -> bool:
        """Return whether the array may have a subcarrier axis."""
        return self.role in BANDED and sizes.get("F", 1) > 1

    def read_as(self, **changes: object) -> "Array":
        """Return the array with some fields of its ``Source`` changed."""
        return replace(self, source=replace(self.source, **changes))  # type: ignore[arg-type]

    def flipped(self) -> "Array":
        """Return the array with its transpose toggled: ^H, or ^T if the role is real."""
        transposed = not self.source.transposed
        conjugated = transposed and self.role not in REAL_ARRAYS
        return self.read_as(transposed=transposed, conjugated=conjugated)

    def __str__(self) -> str:
        return f"'{self.source.name}' has shape {list(self.variable.shape)}"

    def arrange(self, values: np.ndarray, reading: Reading) -> np.ndarray:
        """Reorder ``values`` to [B or 1, *axes], or with subcarriers [B or 1, F or 1, *axes]."""
        if self.source.paired:
            real, imaginary = np.moveaxis(values, self.pair_axis or 0, 0)
            values = real + 1j * imaginary
        batch_axes = "BF" if self.is_banded(reading.sizes) else "B"
        if "U" in reading.order:  # the file has the users and their rows on separate axes
            target = batch_axes + self.axes.replace("K", "UR")
            values = _reordered(values, reading, target)
            user_axis = target.index("U")
            if self.is_factor and "R" not in reading.order:  # a user's factor is for all its rows
                values = values.repeat(reading.sizes["R"], user_axis + 1)
            # [..., U, R, ...] becomes [..., K, ...].
            before = values.shape[:user_axis]
            after = values.shape[user_axis + 2 :]
            values = values.reshape(*before, -1, *after)
        else:
            values = _reordered(values, reading, batch_axes + self.axes)
        if self.source.conjugated:
            values = values.conj()
        return np.require(values, requirements=["C_CONTIGUOUS", "WRITEABLE"])


def _reordered(values: np.ndarray, reading: Reading, target: str) -> np.ndarray:
    """Return ``values`` with the axes ``target``. Those that the file lacks get a length of 1."""
    missing = "".join(axis for axis in target if axis not in reading.order)
    shape = [reading.sizes[axis] for axis in reading.order]
    values = values.reshape(shape + [1] * len(missing))
    # A map may spell out an axis F without a band. It has a length of 1, and is dropped.
    surplus = "".join(axis for axis in reading.order if axis not in target)
    order = reading.order + missing
    values = values.transpose([order.index(axis) for axis in target + surplus])
    return values.reshape(values.shape[: len(target)])


class Fit(list[Reading]):
    """A reading for each array. Each keeps the sizes of those before it, so the last has all."""

    @property
    def sizes(self) -> Sizes:
        return self[-1].sizes

    def size(self, axis: str) -> int:
        """Return the size of ``axis``, which is 1 if no array has it."""
        return self.sizes.get(axis, 1) if self else 1

    def nontrivial_axes(self) -> tuple[object, ...]:
        return tuple(reading.nontrivial_axes() for reading in self)

    def count_squeezed(self) -> int:
        return sum(reading.mismatch == SQUEEZED for reading in self)

    def count_irregular(self) -> int:
        return sum(reading.mismatch == IRREGULAR for reading in self)
