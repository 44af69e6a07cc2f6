"""Working out which axis of a user's array is which.

The settings give K, M, N and L. The file must settle the number of drops B, the numbers of plane
waves, and where the drop axis is. All readings are tried.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchfsim.files.mapping import KNOWN_AXES, REAL_ARRAYS, Source
from torchfsim.files.variables import Variable

Places = tuple[str, ...]  # where a drop axis may be: first, last or none
FIRST, LAST, ANYWHERE = ("first", "none"), ("last", "none"), ("first", "last", "none")


@dataclass(frozen=True)
class Reading:
    order: str  # the file's axes
    sizes: Mapping[str, int]
    place: str = "none"  # of the drop axis, if that was for us to find

    def meaning(self) -> tuple[tuple[str, int], ...]:
        return tuple((axis, self.sizes[axis]) for axis in self.order if self.sizes[axis] > 1)

    def __str__(self) -> str:
        return f"[{', '.join(self.order)}]"


@dataclass(frozen=True)
class Array:
    """One of our arrays, as a file has it."""

    ours: str
    source: Source
    variable: Variable

    @property
    def axes(self) -> str:
        return KNOWN_AXES[self.ours]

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

    def read_as(self, **changes: object) -> "Array":
        return replace(self, source=replace(self.source, **changes))  # type: ignore[arg-type]

    def flipped(self) -> "Array":
        """Read the other way round: by the conjugate transpose, if the array can be complex."""
        turn = not self.source.transposed
        return self.read_as(transposed=turn, conjugated=turn and self.ours not in REAL_ARRAYS)

    def __str__(self) -> str:
        return f"'{self.source.name}' has shape {list(self.variable.shape)}"

    def arrange(self, values: np.ndarray, reading: Reading) -> np.ndarray:
        """The variable's ``values`` as [B or 1, *axes]."""
        if self.source.paired:
            real, imaginary = np.moveaxis(values, self.pair_axis or 0, 0)
            values = real + 1j * imaginary
        values, order = values.reshape([reading.sizes[a] for a in reading.order]), reading.order
        values, order = (values, order) if "B" in order else (values[None], "B" + order)
        values = values.transpose([order.index(axis) for axis in "B" + self.axes])
        return np.require(values.conj() if self.source.conjugated else values, None, ["C", "W"])


Fit = list[Reading]  # one for each array


def _orders(array: Array, places: Places) -> Iterator[tuple[str, str, str]]:
    """The axes that the array could have within its cells and across them, and the drops' place."""
    if array.source.axes:
        yield array.source.axes, "", "none"
        return
    axes, cells = array.axes[:: -1 if array.source.transposed else 1], array.variable.cell_axes
    countable = [axis for axis in "B" * (places != ("none",)) + axes if axis in "BKL"]
    for outer in map("".join, itertools.permutations(countable, cells)):
        rest = "".join(axis for axis in axes if axis not in outer)
        # Cells of users hold the rows of a [K, N] matrix, or the columns of an [N, K] one.
        for place in ("none",) if "B" in outer else ANYWHERE if cells else places:
            inner = {"first": "B" + rest, "last": rest + "B", "none": rest}[place]
            column = place != "first" and array.shape[:1] != (1,)
            if "K" not in outer or len(axes) != 2 or column == (axes[0] != "K"):
                yield inner, outer, "none" if cells else place


def readings(array: Array, known: Mapping[str, int], places: Places) -> Iterator[Reading]:
    """Each way to read one array. Axes of length 1 may be missing or extra anywhere."""
    found = [size for size in array.shape if size > 1]
    for inner, outer, place in _orders(array, places):
        order = inner + outer
        free = [axis for axis in order if axis not in known]
        for values in itertools.product(sorted({1, *found}, reverse=True), repeat=len(free)):
            sizes = {**known, **dict(zip(free, values, strict=True))}
            fits = [sizes[axis] for axis in order if sizes[axis] > 1] == found
            if fits and all(sizes[axis] > 1 for axis in outer):
                yield Reading(order, sizes, place if sizes.get("B", 1) > 1 else "none")


def joint_readings(arrays: list[Array], known: Mapping[str, int], places: Places) -> Iterator[Fit]:
    if not arrays:
        yield []
        return
    for reading in readings(arrays[0], known, places):
        for rest in joint_readings(arrays[1:], reading.sizes, places):
            yield [reading, *rest]


def fits(arrays: list[Array], known: Mapping[str, int], drop_axis: str) -> list[Fit]:
    """The different readings of all arrays. One without a drop axis serves all drops."""
    attempts: list[list[Places]] = [[tuple(dict.fromkeys((drop_axis, "none")))]]
    if drop_axis == "auto":  # a file that fits one convention is not read as a mixture of two
        attempts = [[FIRST, LAST], [ANYWHERE]]
    for attempt in attempts:
        found = [fit for places in attempt for fit in joint_readings(arrays, known, places)]
        if len(found) > 1 and drop_axis in ("first", "last"):  # the user says there is a drop axis
            found = [fit for fit in found if fit[-1].sizes.get("B", 1) > 1] or found
        distinct = {tuple(reading.meaning() for reading in fit): fit for fit in found}
        if distinct:
            return list(distinct.values())
    return []
