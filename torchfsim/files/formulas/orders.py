"""List the orders in which an array's axes may lie."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torchfsim.files.formulas.axes import (
    ANYWHERE,
    Array,
    Places,
)
from torchfsim.files.formulas.mapping import BANDED

_COUNTED = "BFKUEL"  # the axes that cells and subscripts can count


class AxisOrder(NamedTuple):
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


def axis_orders(array: Array, known: Mapping[str, int], places: Places) -> Iterator[AxisOrder]:
    source, cells = array.source, array.variable.cell_axes
    users = "U" if array.role == "weights" and known["R"] > 1 else "K"
    if source.axes:
        yield AxisOrder(source.axes.replace("K", "U" if "R" in source.axes else users))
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
                        yield AxisOrder(inner, outer, "none" if cells else place, counts)


def _subscripted(
    array: Array, matrix_axes: str, countable: list[str], band: bool
) -> Iterator[AxisOrder]:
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
            yield AxisOrder(inner + left, counts=counts, sizes=sizes)
