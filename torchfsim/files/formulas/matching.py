"""Match the orders of axes with the arrays' shapes."""

import itertools
import math
from collections.abc import Iterator, Mapping

from torchfsim.files.formulas.axes import (
    ANYWHERE,
    EXACT,
    FIRST,
    IRREGULAR,
    LAST,
    SQUEEZED,
    Array,
    Fit,
    Places,
    Reading,
)
from torchfsim.files.formulas.mapping import BANDED
from torchfsim.files.formulas.orders import AxisOrder, axis_orders


def _mismatch(array: Array, order: AxisOrder, sizes: Mapping[str, int]) -> int:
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
    for each in axis_orders(array, known, places) if known else ():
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
