"""Working out which axis of a user's array is which.

The settings may give K, M, N and L. The file must settle the other sizes, among them the number of
drops B, and where the drop axis is. All readings are tried, and the most literal ones are kept.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchfsim.files.mapping import KNOWN_AXES, REAL_ARRAYS, Source
from torchfsim.files.variables import Variable

Places = tuple[str, ...]  # where a drop axis may be: first, last or none
FIRST, LAST, ANYWHERE = ("first", "none"), ("last", "none"), ("first", "last", "none")
_COUNTED = "BKL"  # the axes that cells and subscripts can count
# How an array's axes of length 1 differ from those of a reading: not, by fewer, or otherwise
LITERAL, SQUEEZED, STRAY = range(3)


@dataclass(frozen=True)
class Reading:
    order: str  # the file's axes
    sizes: Mapping[str, int]
    place: str = "none"  # of the drop axis, if that was for us to find
    strain: int = LITERAL
    counts: tuple[tuple[str, str], ...] = ()  # each named subscript, with its axis

    def meaning(self) -> tuple[tuple[str, int], ...]:
        return tuple((axis, self.sizes[axis]) for axis in self.order if self.sizes[axis] > 1)

    @property
    def drops(self) -> int:
        return self.sizes["B"] if "B" in self.order else 1

    def __str__(self) -> str:
        return f"[{', '.join(self.order)}]"


@dataclass(frozen=True)
class Array:
    """One of our arrays as a file has it, or one of those that a formula makes it of."""

    ours: str
    source: Source
    variable: Variable
    span: tuple[int, int] | None = None  # in the formula
    frames: tuple[str, ...] = ()  # for a factor, the axes that it may have; 1 is a shared one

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

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The shape without the axes that count cells."""
        return self.shape[: len(self.shape) - self.variable.cell_axes]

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
        order = reading.order + "".join(a for a in "B" + self.axes if a not in reading.order)
        values = values.reshape([reading.sizes[a] if a in reading.order else 1 for a in order])
        values = values.transpose([order.index(axis) for axis in "B" + self.axes])
        return np.require(values.conj() if self.source.conjugated else values, None, ["C", "W"])


Fit = list[Reading]  # one for each array


class _Order(NamedTuple):
    inner: str  # the axes within each cell, with 1 for one that is not there
    outer: str = ""  # the axes that count cells
    place: str = "none"
    counts: tuple[tuple[str, str], ...] = ()
    sizes: tuple[tuple[str, int], ...] = ()  # those that the subscripts fix


def _orders(array: Array, places: Places) -> Iterator[_Order]:
    source, cells = array.source, array.variable.cell_axes
    if source.axes:
        yield _Order(source.axes)
        return
    countable = [axis for axis in "B" * (places != ("none",)) + array.axes if axis in _COUNTED]
    for frame in array.frames or (array.axes,):
        axes = frame[:: -1 if source.transposed else 1]
        for outer in map("".join, itertools.permutations(countable, cells)):
            rest = "".join("1" if axis in outer else axis for axis in axes)
            counts = tuple(zip(source.cells, outer, strict=False)) * (len(source.cells) == cells)
            if source.subscripts:
                for order in _subscripted(array, rest, [a for a in countable if a not in outer]):
                    yield order._replace(outer=outer, counts=counts + order.counts)
                continue
            # Cells of users hold the rows of a [K, N] matrix, or the columns of an [N, K] one.
            for place in ("none",) if "B" in outer else ANYWHERE if cells else places:
                inner = {"first": "B" + rest, "last": rest + "B", "none": rest}[place]
                column = place != "first" and array.shape[:1] != (1,)
                either = array.span or len(axes) != 2 or array.shape[:2] == (1, 1)
                if "K" not in outer or either or column == (axes[0] != "K"):
                    yield _Order(inner, outer, "none" if cells else place, counts)


def _subscripted(array: Array, frame: str, countable: list[str]) -> Iterator[_Order]:
    """A named subscript counts drops or users, and the colons are the other axes in turn."""
    places, shape = list(array.source.subscripts), array.cell_shape
    if "..." in places:
        at = places.index("...")
        places[at : at + 1] = ":" * (len(shape) - len(places) + 1)
    elif len(places) == 1 and max(shape, default=1) == math.prod(shape):
        shape = (math.prod(shape),)
    if math.prod(shape[len(places) :]) > 1:
        return
    named = [at for at, place in enumerate(places) if place != ":"]
    for chosen in itertools.permutations(countable, len(named)):
        rest, axes = [a for a in frame if a not in chosen], dict(zip(named, chosen, strict=True))
        if len(rest) > len(places) - len(named):  # as in h(:,b), where K or N is 1
            rest = [axis for axis in rest if axis != "1"]
        inner = ""
        for at in range(len(places)):
            last = ":" not in places[at + 1 :]
            taken = 0 if at in axes else len(rest) if last else 1
            inner, rest = inner + (axes.get(at) or "".join(rest[:taken]) or "1"), rest[taken:]
        counts = tuple((places[at], axis) for at, axis in axes.items())
        sizes = tuple((axis, math.prod(shape[at : at + 1])) for at, axis in axes.items())
        yield _Order(inner + "".join(rest), counts=counts, sizes=sizes)


def _strain(array: Array, order: _Order, sizes: Mapping[str, int]) -> int:
    shape, expected = array.cell_shape, [sizes.get(axis, 1) for axis in order.inner]
    if len(order.inner.replace("B", "")) < 2 or math.prod(shape) == 1:
        return LITERAL
    if array.frames and len(shape) == 1:  # NumPy spreads a vector along the rows
        shape = (1, *shape)
    if list(shape) == expected or (array.source.subscripts and [*shape, 1] == expected):
        return LITERAL
    remaining = iter(expected)
    return SQUEEZED if all(size in remaining for size in shape) else STRAY


def readings(array: Array, known: Mapping[str, int], places: Places) -> Iterator[Reading]:
    """Each way to read one array. Axes of length 1 may be missing or extra."""
    found = [size for size in array.shape if size > 1]
    # In a formula, a row is not a column. And only its subscripts let a factor bring in drops.
    exact = array.span and not (array.frames or array.source.squeezed)
    exact = exact and len(array.cell_shape) <= len(array.axes) + 1
    distinct: dict[object, Reading] = {}
    for each in _orders(array, places):
        order = each.inner.replace("1", "") + each.outer
        free = [axis for axis in order if axis not in known]
        if array.frames and "B" in free and not any(axis == "B" for _, axis in each.counts):
            continue
        for values in itertools.product(sorted({1, *found}, reverse=True), repeat=len(free)):
            sizes = {**known, **dict(zip(free, values, strict=True))}
            if (
                [sizes[axis] for axis in order if sizes[axis] > 1] != found
                or any(sizes[axis] == 1 for axis in each.outer)
                or any(sizes[axis] != size for axis, size in each.sizes)
            ):
                continue
            place = each.place if sizes.get("B", 1) > 1 else "none"
            reading = Reading(order, sizes, place, _strain(array, each, sizes), each.counts)
            key = reading.meaning(), tuple(sorted(sizes.items())), each.counts
            if reading.strain <= (distinct[key].strain if key in distinct else STRAY - bool(exact)):
                distinct[key] = reading
    return iter(distinct.values())


def joint_readings(arrays: list[Array], known: Mapping[str, int], places: Places) -> Iterator[Fit]:
    if not arrays:
        yield []
        return
    for reading in readings(arrays[0], known, places):
        for rest in joint_readings(arrays[1:], reading.sizes, places):
            counts = {pair for each in (reading, *rest) for pair in each.counts}
            if len(counts) == len(dict(counts)) and dict(counts).get("b", "B") == "B":
                yield [reading, *rest]


def strained(fit: Fit, strain: int) -> int:
    return sum(reading.strain == strain for reading in fit)


def fits(arrays: list[Array], known: Mapping[str, int], drop_axis: str) -> list[Fit]:
    """The different readings of all arrays. One without a drop axis serves all drops."""
    attempts: list[list[Places]] = [[tuple(dict.fromkeys((drop_axis, "none")))]]
    if drop_axis == "auto":  # a file that fits one convention is not read as a mixture of two
        attempts = [[FIRST, LAST], [ANYWHERE]]
    for attempt in attempts:
        found = [fit for places in attempt for fit in joint_readings(arrays, known, places)]
        if found:
            found = _most_literal(arrays, found, drop_axis)
            return list(
                {tuple(reading.meaning() for reading in fit): fit for fit in found}.values()
            )
    return []


def _most_literal(arrays: list[Array], found: list[Fit], drop_axis: str) -> list[Fit]:
    fewest = min(strained(fit, STRAY) for fit in found)
    found = [fit for fit in found if strained(fit, STRAY) == fewest]
    if drop_axis in ("first", "last") or any("B" in (a.source.axes or "") for a in arrays):
        found = [fit for fit in found if size_of(fit, "B") > 1] or found  # there is a drop axis

    def costs(fit: Fit) -> tuple[int, int]:
        """An array that seems to serve all drops may as well be squeezed, with drops of its own."""
        shared = sum(
            reading.drops < size_of(fit, "B") and bool(reading.meaning())
            for array, reading in zip(arrays, fit, strict=True)
            if array.ours != "weights"
        )
        return strained(fit, SQUEEZED), shared

    every = {costs(fit) for fit in found}
    beaten = {one for one in every for other in every if other[0] < one[0] and other[1] <= one[1]}
    return [fit for fit in found if costs(fit) not in beaten]


def size_of(fit: Fit, axis: str) -> int:
    return fit[-1].sizes.get(axis, 1) if fit else 1
