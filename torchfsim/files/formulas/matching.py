"""Find all ways to read the axes of a user's arrays, and keep the closest matches.

The settings give some sizes, the ``known`` ones. The shapes must settle the others, among them the
number of drops B, and where the drop axis is. A *reading* gives each axis of one array a letter and
a size, and a *fit* is a reading of every array with the same sizes.

F counts subcarriers and E listeners. Each of the U users has R rows, and K = U·R counts all rows.
``drop_axis`` is the setting ``run.drop_axis``: auto, first, last or none.

Shapes are matched on their axes longer than 1. An array that lacks some axes of length 1 is then
*squeezed*, and one that has them elsewhere is *irregular*. An order's ``outer`` axes count the
cells of a MATLAB cell array, and its ``inner`` axes lie within a cell. A *formula* is the user's
line for the channel, such as ``loss(b) * H(:,:,b)``, in which ``loss`` is a *factor*.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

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
    Sizes,
)
from torchfsim.files.formulas.mapping import BANDED
from torchfsim.files.formulas.orders import AxisOrder, axis_orders


def fits(arrays: list[Array], known: Sizes, drop_axis: str) -> list[Fit]:
    """Return the distinct fits that match best. An array without a drop axis serves all drops."""
    if drop_axis == "auto":
        candidates = [*joint_readings(arrays, known, FIRST), *joint_readings(arrays, known, LAST)]
        if not candidates:  # only then is a file read as a mixture of both conventions
            candidates = list(joint_readings(arrays, known, ANYWHERE))
    else:
        places = ("none",) if drop_axis == "none" else (drop_axis, "none")
        candidates = list(joint_readings(arrays, known, places))
    if not candidates:
        return []
    candidates = _closest_matches(arrays, candidates, drop_axis)
    if candidates[0].size("F") > 1:
        candidates = _most_consistent(arrays, candidates, drop_axis)
    distinct = {fit.nontrivial_axes(): fit for fit in candidates}
    return list(distinct.values())


def joint_readings(arrays: list[Array], known: Sizes, places: Places) -> Iterator[Fit]:
    """Yield every fit. Each array is read under the sizes that those before it have settled."""
    if not arrays:
        yield Fit()
        return
    for reading in readings(arrays[0], known, places):
        for rest in joint_readings(arrays[1:], reading.sizes, places):
            fit = Fit([reading, *rest])
            if _indices_agree(fit):
                yield fit


def readings(array: Array, known: Sizes, places: Places) -> list[Reading]:
    """Return each way to read one array. Axes of length 1 may be missing or extra."""
    given = _with_users({"F": 1, "R": 1, **known})
    if given is None:
        return []
    lengths = [length for length in array.shape if length > 1]
    best: dict[object, Reading] = {}  # of the readings that differ only in axes of length 1
    for order in axis_orders(array, given, places):
        letters = order.inner.replace("1", "") + order.outer
        if not _suits_the_role(array, order, letters, given):
            continue
        for sizes in _matching_sizes(lengths, order, letters, given):
            place = order.place if sizes.get("B", 1) > 1 else "none"
            mismatch = _mismatch(array, order, sizes)
            reading = Reading(letters, sizes, place, mismatch, order.indexed_axes)
            key = (reading.nontrivial_axes(), frozenset(sizes.items()), order.indexed_axes)
            limit = best[key].mismatch if key in best else _allowed_mismatch(array, order)
            if mismatch <= limit:
                best[key] = reading
    return list(best.values())


def _with_users(sizes: dict[str, int]) -> dict[str, int] | None:
    """Complete ``sizes`` with K = U·R, or return None if they contradict it."""
    if "K" not in sizes and "U" not in sizes:
        return sizes
    users = sizes.get("U") or sizes["K"] // sizes["R"]
    rows = users * sizes["R"]
    if sizes.get("K", rows) != rows:
        return None
    return sizes | {"K": rows, "U": users}


def _suits_the_role(array: Array, order: AxisOrder, letters: str, known: Sizes) -> bool:
    """Return whether the array may have the axes ``letters``, whatever its shape."""
    if array.role == "precoder" and known["F"] > 1 and "F" not in letters:
        return False  # with subcarriers, each needs its own precoder
    if array.is_factor and "B" in letters and "B" not in known:
        # Only an index, as in loss(b), lets a factor set the number of drops.
        return any(axis == "B" for _, axis in order.indexed_axes)
    return True


def _matching_sizes(
    lengths: list[int], order: AxisOrder, letters: str, known: Sizes
) -> Iterator[dict[str, int]]:
    """Yield each completion of ``known`` that gives the axes longer than 1 those ``lengths``."""
    unknown = [axis for axis in letters if axis not in known]
    choices = sorted({1, *lengths}, reverse=True)
    for values in itertools.product(choices, repeat=len(unknown)):
        sizes = _with_users({**known, **dict(zip(unknown, values, strict=True))})
        if (
            sizes is not None
            and [sizes[axis] for axis in letters if sizes[axis] > 1] == lengths
            and all(sizes[axis] != 1 for axis in order.outer)
            and all(sizes[axis] == size for axis, size in order.fixed_sizes)
        ):
            yield sizes


def _mismatch(array: Array, order: AxisOrder, sizes: Sizes) -> int:
    """Return how well the array's axes of length 1 match those of ``order``."""
    shape = list(array.cell_shape)
    matrix_axes = order.inner.replace("B", "").replace("F", "")
    if len(matrix_axes) < 2 or math.prod(shape) == 1:  # a vector may be a row or a column
        return EXACT
    if array.is_factor and len(shape) == 1:  # NumPy spreads a vector along the rows
        shape = [1, *shape]
    expected = [sizes.get(axis, 1) for axis in order.inner]
    if shape == expected or (array.source.subscripts and [*shape, 1] == expected):
        return EXACT
    return SQUEEZED if _is_subsequence(shape, expected) else IRREGULAR


def _is_subsequence(short: list[int], long: list[int]) -> bool:
    remaining = iter(long)  # each search goes on from where the last one stopped
    return all(item in remaining for item in short)


def _allowed_mismatch(array: Array, order: AxisOrder) -> int:
    """Return the worst match that counts. In a formula, a row must not pass for a column."""
    if not array.in_formula or array.is_factor or array.source.squeezed:
        return IRREGULAR
    batch_axes = "BF" if "F" in order.inner else "B"
    has_extra_axes = len(array.cell_shape) > len(batch_axes + array.axes)
    return IRREGULAR if has_extra_axes else SQUEEZED


def _indices_agree(fit: Fit) -> bool:
    """Return whether each index has one axis in all arrays: b drops, f subcarriers, e listeners."""
    axis_of = {"b": "B"}
    if fit[0].sizes["F"] > 1:
        axis_of["f"] = "F"
    for reading in fit:
        if "E" in reading.order and dict(reading.indexed_axes).get("e", "E") != "E":
            return False
        for index, axis in reading.indexed_axes:
            if axis in "UE":  # one index may serve all kinds of receivers
                axis = "K"
            if axis_of.setdefault(index, axis) != axis:
                return False
    return True


class _Assumptions(NamedTuple):
    """How many arrays a fit takes to lack some axis."""

    squeezed: int  # they lack an axis of length 1
    shared: int  # they serve all drops
    flat: int  # they serve all subcarriers

    def beats(self, other: "_Assumptions") -> bool:
        """Return whether fewer arrays are squeezed, and no more are shared or flat."""
        no_worse = self.shared <= other.shared and self.flat <= other.flat
        return self.squeezed < other.squeezed and no_worse


def _assumptions(arrays: list[Array], fit: Fit) -> _Assumptions:
    shared = flat = 0
    for array, reading in zip(arrays, fit, strict=True):
        is_link = array.role != "weights" and reading.nontrivial_axes()
        if is_link and reading.drops < fit.size("B"):
            shared += 1
        if array.is_banded(reading.sizes) and "F" not in reading.order:
            flat += 1
    return _Assumptions(fit.count_squeezed(), shared, flat)


def _closest_matches(arrays: list[Array], candidates: list[Fit], drop_axis: str) -> list[Fit]:
    """Keep the fits with the fewest irregular arrays, and of those the ones that none ``beats``."""
    fewest = min(fit.count_irregular() for fit in candidates)
    candidates = [fit for fit in candidates if fit.count_irregular() == fewest]

    map_has_drops = any("B" in (array.source.axes or "") for array in arrays)
    if drop_axis in ("first", "last") or map_has_drops:
        candidates = [fit for fit in candidates if fit.size("B") > 1] or candidates

    assumed = [_assumptions(arrays, fit) for fit in candidates]
    distinct = set(assumed)
    beaten = {one for one in distinct if any(other.beats(one) for other in distinct)}
    return [fit for fit, one in zip(candidates, assumed, strict=True) if one not in beaten]


def _most_consistent(arrays: list[Array], candidates: list[Fit], drop_axis: str) -> list[Fit]:
    """Keep the fits that order drops and subcarriers alike in all arrays, the usual ones first."""

    def batch_orders(fit: Fit) -> list[str]:
        """Return BF, FB, B, F or "" for each array whose axes the user has not stated."""
        return [
            "".join(axis for axis in reading.nontrivial_order if axis in "BF")
            for array, reading in zip(arrays, fit, strict=True)
            if array.role in BANDED and not (array.source.axes or reading.indexed_axes)
        ]

    def count_drops_outermost(fit: Fit) -> int:
        end = 0 if drop_axis == "first" else -1
        return sum(reading.place == drop_axis and reading.order[end] == "B" for reading in fit)

    def unusualness(fit: Fit) -> tuple[bool, int]:
        """Return a key that sorts [B, F, K, N] and MATLAB's K × N × F × B first."""
        orders = [reading.order for reading in fit]
        with_both = [order for order in orders if "B" in order and "F" in order]
        unusual = sum(not (order.startswith("BF") or order.endswith("FB")) for order in with_both)
        batch = batch_orders(fit)
        is_mixed = "B" in batch and "F" in batch
        return is_mixed, unusual + batch.count("F")

    if drop_axis in ("first", "last"):
        most = max(map(count_drops_outermost, candidates))
        candidates = [fit for fit in candidates if count_drops_outermost(fit) == most]
    consistent = [fit for fit in candidates if not {"BF", "FB"} <= set(batch_orders(fit))]
    return sorted(consistent or candidates, key=unusualness)
