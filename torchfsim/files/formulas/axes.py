"""Enumerate the ways to read the axes of a user's arrays.

The settings may give K, M, N, L and E. The file must settle the other sizes, among them the number
of drops B, and where the drop axis is. All readings are tried, and the closest matches are kept.

The subcarriers F, and each user's antennas or streams R, are 1 unless the settings say otherwise.
Here K counts all users' rows and U the users, so K = U·R. In text, both are called K.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchfsim.files.containers.variables import Variable
from torchfsim.files.formulas.mapping import BANDED, KNOWN_AXES, REAL_ARRAYS, Source

Places = tuple[str, ...]  # where a drop axis may be: first, last or none
FIRST, LAST, ANYWHERE = ("first", "none"), ("last", "none"), ("first", "last", "none")
_COUNTED = "BFKUEL"  # the axes that cells and subscripts can count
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


class _Order(NamedTuple):
    inner: str  # the axes within each cell, with 1 for one that is not there
    outer: str = ""  # the axes that count cells
    place: str = "none"
    counts: tuple[tuple[str, str], ...] = ()
    sizes: tuple[tuple[str, int], ...] = ()  # those that the subscripts fix


def _countable(array: Array, known: Mapping[str, int], places: Places) -> list[str]:
    """Return the axes that the array's cells and subscripts may index."""
    named = "f" in (*array.source.cells, *array.source.subscripts) and array.role in BANDED
    axes = "B" * (places != ("none",)) + "F" * (array.is_banded(known) or named) + array.axes
    if known["R"] > 1:
        axes = axes.replace("K", "U" if array.role == "weights" else "KU")
    return [axis for axis in axes if axis in _COUNTED]


def _choices(countable: list[str], count: int) -> Iterator[str]:
    every = map("".join, itertools.permutations(countable, count))
    return (chosen for chosen in every if not {"K", "U"} <= set(chosen))


def _with_batch_axes(rest: str, place: str, band: bool) -> list[str]:
    """Return the orders of ``rest`` with B at ``place`` and, if ``band``, F at either end."""
    before, after = "B" * (place == "first"), "B" * (place == "last")
    orders = [before + rest + after]
    if band:
        orders += [f"{before}F{rest}{after}", f"{before}{rest}F{after}"]
        orders += [f"FB{rest}"] * bool(before) + [f"{rest}BF"] * bool(after)
    return orders


def _orders(array: Array, known: Mapping[str, int], places: Places) -> Iterator[_Order]:
    source, cells = array.source, array.variable.cell_axes
    users = "U" if array.role == "weights" and known["R"] > 1 else "K"
    if source.axes:
        yield _Order(source.axes.replace("K", "U" if "R" in source.axes else users))
        return
    countable = _countable(array, known, places)
    for matrix_axes in array.factor_axes or (array.axes.replace("K", users),):
        axes = matrix_axes[:: -1 if source.transposed else 1]
        for outer in _choices(countable, cells):
            rest = "".join("1" if axis in outer else axis for axis in axes)
            rest = rest.replace("K", "R") if "U" in outer else rest
            counts = tuple(zip(source.cells, outer, strict=False)) * (len(source.cells) == cells)
            band = array.is_banded(known) and "F" not in outer
            if source.subscripts:
                taken = outer + "KU" * bool({"K", "U"} & set(outer))
                left = [axis for axis in countable if axis not in taken]
                for order in _subscripted(array, rest, left, band):
                    yield order._replace(outer=outer, counts=counts + order.counts)
                continue
            # Cells of users hold the rows of a [K, N] matrix, or the columns of an [N, K] one.
            for place in ("none",) if "B" in outer else ANYWHERE if cells else places:
                column = place != "first" and array.shape[:1] != (1,)
                either = array.span or len(axes) != 2 or array.shape[:2] == (1, 1)
                for inner in _with_batch_axes(rest, place, band):
                    lies = either or inner[0] == "F" or column == (axes[0] not in "KE")
                    if lies or not {"K", "E"} & set(outer):
                        yield _Order(inner, outer, "none" if cells else place, counts)


def _subscripted(
    array: Array, matrix_axes: str, countable: list[str], band: bool
) -> Iterator[_Order]:
    """Yield the orders in which named subscripts index ``countable`` axes, and colons the rest."""
    subscripts, shape = list(array.source.subscripts), array.cell_shape
    if "..." in subscripts:
        at = subscripts.index("...")
        subscripts[at : at + 1] = ":" * (len(shape) - len(subscripts) + 1)
    elif len(subscripts) == 1 and max(shape, default=1) == math.prod(shape):
        shape = (math.prod(shape),)
    if math.prod(shape[len(subscripts) :]) > 1:
        return
    named = [at for at, subscript in enumerate(subscripts) if subscript != ":"]
    for chosen in _choices(countable, len(named)):
        axes = dict(zip(named, chosen, strict=True))
        rest = "".join(axis for axis in matrix_axes if axis not in chosen)
        rest = rest.replace("K", "R") if "U" in chosen else rest
        colons = len(subscripts) - len(named)
        if len(rest) > colons:  # as in h(:,b), where K or N is 1
            rest = rest.replace("1", "")
        counts = tuple((subscripts[at], axis) for at, axis in axes.items())
        sizes = tuple((axis, math.prod(shape[at : at + 1])) for at, axis in axes.items())
        spare = band and "F" not in chosen and colons > len(rest) and not array.factor_axes
        pages = _with_batch_axes(rest, "none", spare)
        if len(matrix_axes) == colons > len(rest):  # in H(:,:,k), each page may be one user's row
            pages.append("".join("1" if axis in chosen else axis for axis in matrix_axes))
        for left in pages:
            inner = ""
            for at in range(len(subscripts)):
                last = ":" not in subscripts[at + 1 :]
                taken = 0 if at in axes else len(left) if last else 1
                inner, left = inner + (axes.get(at) or left[:taken] or "1"), left[taken:]
            yield _Order(inner + left, counts=counts, sizes=sizes)


def _mismatch(array: Array, order: _Order, sizes: Mapping[str, int]) -> int:
    shape, expected = array.cell_shape, [sizes.get(axis, 1) for axis in order.inner]
    if len(order.inner.replace("B", "").replace("F", "")) < 2 or math.prod(shape) == 1:
        return EXACT
    if array.factor_axes and len(shape) == 1:  # NumPy spreads a vector along the rows
        shape = (1, *shape)
    if list(shape) == expected or (array.source.subscripts and [*shape, 1] == expected):
        return EXACT
    remaining = iter(expected)
    return SQUEEZED if all(size in remaining for size in shape) else IRREGULAR


def _with_users(sizes: dict[str, int]) -> dict[str, int] | None:
    """Complete ``sizes`` with K = U·R, or return None if they contradict it."""
    if not sizes.keys() & {"K", "U"}:
        return sizes
    users = sizes.get("U") or sizes["K"] // sizes["R"]
    rows = users * sizes["R"]
    return sizes | {"K": rows, "U": users} if sizes.get("K", rows) == rows else None


def readings(array: Array, known: Mapping[str, int], places: Places) -> Iterator[Reading]:
    """Yield each way to read one array. Axes of length 1 may be missing or extra."""
    found = [size for size in array.shape if size > 1]
    # In a formula, a row is not a column. And only its subscripts let a factor bring in drops.
    exact = array.span and not (array.factor_axes or array.source.squeezed)
    known = _with_users({"F": 1, "R": 1, **known}) or {}
    distinct: dict[object, Reading] = {}
    for each in _orders(array, known, places) if known else ():
        order = each.inner.replace("1", "") + each.outer
        if array.role == "precoder" and known["F"] > 1 and "F" not in order:
            continue
        strict = exact and len(array.cell_shape) <= len(array.axes) + 1 + ("F" in each.inner)
        free = [axis for axis in order if axis not in known]
        if array.factor_axes and "B" in free and not any(axis == "B" for _, axis in each.counts):
            continue
        for values in itertools.product(sorted({1, *found}, reverse=True), repeat=len(free)):
            sizes = _with_users({**known, **dict(zip(free, values, strict=True))})
            if (
                sizes is None
                or [sizes[axis] for axis in order if sizes[axis] > 1] != found
                or any(sizes[axis] == 1 for axis in each.outer)
                or any(sizes[axis] != size for axis, size in each.sizes)
            ):
                continue
            place = each.place if sizes.get("B", 1) > 1 else "none"
            reading = Reading(order, sizes, place, _mismatch(array, each, sizes), each.counts)
            key = reading.nontrivial_axes(), tuple(sorted(sizes.items())), each.counts
            allowed = SQUEEZED if strict else IRREGULAR
            if reading.mismatch <= (distinct[key].mismatch if key in distinct else allowed):
                distinct[key] = reading
    return iter(distinct.values())


def joint_readings(arrays: list[Array], known: Mapping[str, int], places: Places) -> Iterator[Fit]:
    if not arrays:
        yield Fit()
        return
    for reading in readings(arrays[0], known, places):
        for rest in joint_readings(arrays[1:], reading.sizes, places):
            if _counts_agree(fit := Fit([reading, *rest])):
                yield fit


def _counts_agree(fit: Fit) -> bool:
    """Return whether each subscript indexes one axis: b drops, f subcarriers, e listeners."""
    if any(dict(r.counts).get("e", "E") != "E" for r in fit if "E" in r.order):
        return False
    counts = {(name, "K" if axis in "UE" else axis) for r in fit for name, axis in r.counts}
    counts |= {("b", "B"), *[("f", "F")] * (fit[0].sizes["F"] > 1)}
    return len(counts) == len(dict(counts))


def fits(arrays: list[Array], known: Mapping[str, int], drop_axis: str) -> list[Fit]:
    """Return the distinct joint readings. An array without a drop axis is shared by all drops."""
    attempts: list[list[Places]] = [[tuple(dict.fromkeys((drop_axis, "none")))]]
    if drop_axis == "auto":  # a file that fits one convention is not read as a mixture of two
        attempts = [[FIRST, LAST], [ANYWHERE]]
    for attempt in attempts:
        found = [fit for places in attempt for fit in joint_readings(arrays, known, places)]
        if found:
            found = _closest_matches(arrays, found, drop_axis)
            if found[0].size("F") > 1:
                found = _most_consistent(arrays, found, drop_axis)
            return list({fit.nontrivial_axes(): fit for fit in found}.values())
    return []


def _closest_matches(arrays: list[Array], found: list[Fit], drop_axis: str) -> list[Fit]:
    fewest = min(fit.count_irregular() for fit in found)
    found = [fit for fit in found if fit.count_irregular() == fewest]
    if drop_axis in ("first", "last") or any("B" in (a.source.axes or "") for a in arrays):
        found = [fit for fit in found if fit.size("B") > 1] or found  # there is a drop axis

    def costs(fit: Fit) -> tuple[int, int, int]:
        """Count the squeezed arrays, and those shared by all drops or by all subcarriers."""
        pairs = list(zip(arrays, fit, strict=True))
        links = [r for a, r in pairs if a.role != "weights" and r.nontrivial_axes()]
        shared = sum(reading.drops < fit.size("B") for reading in links)
        flat = sum(a.is_banded(r.sizes) and "F" not in r.order for a, r in pairs)
        return fit.count_squeezed(), shared, flat

    every = {costs(fit) for fit in found}
    dominated = {
        one
        for one, other in itertools.product(every, every)
        if other[0] < one[0] and other[1] <= one[1] and other[2] <= one[2]
    }
    return [fit for fit in found if costs(fit) not in dominated]


def _most_consistent(arrays: list[Array], found: list[Fit], drop_axis: str) -> list[Fit]:
    """Keep the fits that order drops and subcarriers alike in all arrays."""

    def styles(fit: Fit) -> list[str]:
        return [
            "".join(axis for axis, _ in reading.nontrivial_axes() if axis in "BF")
            for array, reading in zip(arrays, fit, strict=True)
            if array.role in BANDED and not (array.source.axes or reading.counts)
        ]

    def at_the_end(fit: Fit) -> int:
        end = 0 if drop_axis == "first" else -1
        return sum(r.place == drop_axis and r.order[end] == "B" for r in fit)

    def listing_order(fit: Fit) -> tuple[bool, int]:
        """Sort the usual orders, [B, F, K, N] and K × N × F × B, first."""
        both = [r.order for r in fit if {"B", "F"} <= set(r.order)]
        odd = sum(not (order.startswith("BF") or order.endswith("FB")) for order in both)
        return {"B", "F"} <= set(styles(fit)), odd + styles(fit).count("F")

    if drop_axis in ("first", "last"):
        most = max(map(at_the_end, found))
        found = [fit for fit in found if at_the_end(fit) == most]
    found = [fit for fit in found if not {"BF", "FB"} <= set(styles(fit))] or found
    return sorted(found, key=listing_order)
