"""Detect a reading of a file's axes that fits the shapes, but may not be what the user means.

A square matrix may be transposed, two real drops may be the halves of one complex drop, and so on.
``fit`` holds the chosen reading of each of the ``arrays``, and ``known`` the sizes from the
settings. The axes are B for drops, F subcarriers, K the users' rows, R one user's rows and E
listeners, which are receivers that are not served.

An array's *role* is what it supplies, such as ``feed``, and its *source* is how the user said to
read it. A *formula* is the user's line for the channel, such as ``Hd' + Hr' * Theta * G``.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from torchfsim.files.formulas.axes import FIRST, LAST, Array, Fit, Reading, Sizes
from torchfsim.files.formulas.mapping import BANDED, REAL_ARRAYS, Source
from torchfsim.files.formulas.matching import fits, joint_readings


class Ambiguity(NamedTuple):
    """A sentence for the user, and the other interpretation."""

    text: str
    arrays: list[Array]  # as they would be read under the other interpretation
    fits: list[Fit]  # of those arrays; empty if there is no other reading to offer
    subcarriers: int = 0  # their number, if the other interpretation has a band


def ambiguities(arrays: list[Array], fit: Fit, known: Sizes, drop_axis: str) -> Iterator[Ambiguity]:
    """Yield each doubt about reading ``arrays`` as ``fit``."""
    if band := _about_subcarriers(arrays, fit):
        yield band
    if any(array.in_formula for array in arrays):  # a formula already states the transposes
        return
    if drop_axis == "auto":
        if drops := _about_drops(arrays, fit, known):
            yield drops
        if pairs := _about_pairs(arrays, fit, known):
            yield pairs
    for doubted, text in _about_transposes(arrays, fit, known):
        others = [array.flipped() if array is doubted else array for array in arrays]
        yield Ambiguity(text, others, fits(others, known, drop_axis))


def is_square(array: Array, known: Sizes) -> bool:
    """Return whether the array is square and the user has not stated its orientation."""
    if len(array.axes) != 2 or array.source.has_orientation:
        return False
    rows, columns = [known.get(axis, 1) for axis in array.axes]
    return rows == columns > 1


def _about_subcarriers(arrays: list[Array], fit: Fit) -> Ambiguity | None:
    """Detect a subcarrier axis that is read as another because system.subcarriers is not set."""
    if fit.size("F") > 1:
        return None
    for array, reading in zip(arrays, fit, strict=True):
        axis_of_f = dict(reading.indexed_axes).get("f", "F")  # without an index f: F, of size 1
        if reading.sizes[axis_of_f] > 1:
            counted = {"B": "drops", "E": "listeners"}.get(axis_of_f, "users")
            text = f"the subscript f is read as {counted}, but may count subcarriers"
            return Ambiguity(text, arrays, fits=[], subcarriers=reading.sizes[axis_of_f])

        has_standard_name = array.source == Source(array.role) and not array.in_formula
        drops = reading.drops
        as_one_drop = (1, drops, *map(reading.sizes.get, array.axes))
        if has_standard_name and array.role in BANDED and drops > 1 and array.shape == as_one_drop:
            text = f"{array} and is read as {drops} drops, but may be one drop's subcarriers"
            return Ambiguity(text, arrays, fits=[], subcarriers=drops)
    return None


def _about_drops(arrays: list[Array], fit: Fit, known: Sizes) -> Ambiguity | None:
    """Detect arrays that also fit with the drop axis at the other end, perhaps transposed."""
    mixture = _mixed_drop_places(arrays, fit)
    for others, other_fit in _fits_with_any_transposes(arrays, known):
        if other_fit.count_irregular() > fit.count_irregular():
            continue
        for array, reading, other in zip(arrays, fit, other_fit, strict=True):
            if reading.nontrivial_order.find("B") != other.nontrivial_order.find("B"):
                text = f"'{array.source.name}' is read as {reading}, but may be {other}"
                return Ambiguity(f"{mixture}; {text}" if mixture else text, others, [other_fit])
    return Ambiguity(mixture, arrays, fits=[]) if mixture else None


def _mixed_drop_places(arrays: list[Array], fit: Fit) -> str:
    """Return a sentence if one array has its drops first and another last, or else ""."""
    names = {
        reading.place: array.source.name
        for array, reading in zip(arrays, fit, strict=True)
        if array.axes != "K"  # the users' weights are only a vector
    }
    if "first" not in names or "last" not in names:
        return ""
    return f"'{names['first']}' is read with its drops first, but '{names['last']}' with them last"


def _fits_with_any_transposes(
    arrays: list[Array], known: Sizes
) -> Iterator[tuple[list[Array], Fit]]:
    """Yield (arrays, fit) for each way to transpose the matrices whose orientation is open."""
    forms = []
    for array in arrays:
        is_open = len(array.axes) == 2 and not array.source.has_orientation
        forms.append([array, array.flipped()] if is_open else [array])
    for places in (LAST, FIRST):
        for combination in itertools.product(*forms):
            others = list(combination)
            for fit in joint_readings(others, known, places):
                yield others, fit


def _about_pairs(arrays: list[Array], fit: Fit, known: Sizes) -> Ambiguity | None:
    """Detect two real drops that may be the real and imaginary parts of one."""
    two_drops = [array for array, reading in _complex_roles(arrays, fit) if reading.drops == 2]
    is_stated = any(array.source.paired or array.source.axes for array in two_drops)
    if not two_drops or is_stated or any(array.pair_axis is None for array in two_drops):
        return None
    others = [array.read_as(paired=True) if array in two_drops else array for array in arrays]
    text = f"{two_drops[0]} and is read as two real drops, but may hold real and imaginary parts"
    return Ambiguity(text, others, fits(others, known, drop_axis="auto"))


def _complex_roles(arrays: list[Array], fit: Fit) -> list[tuple[Array, Reading]]:
    """Return (array, reading) for the roles that are complex matrices."""
    pairs = zip(arrays, fit, strict=True)
    return [(array, reading) for array, reading in pairs if array.role not in REAL_ARRAYS]


def _about_transposes(arrays: list[Array], fit: Fit, known: Sizes) -> Iterator[tuple[Array, str]]:
    """Yield each matrix that may be meant the other way round, with a sentence that says so."""
    matrices = _complex_roles(arrays, fit)
    transposed = [
        array.source.name
        for array, reading in matrices
        if array.source.has_orientation and reading.matrix_order != array.axes
    ]
    # A user_channel that is not square shows which way round the user lays out the other matrices.
    has_example = any(array.role in ("user_channel", "gains", "phases") for array in arrays)
    for array, reading in matrices:
        name = array.source.name
        lacks_example = array.role == "user_channel" or (not has_example and name != array.role)
        sizes = {**known, "E": reading.sizes.get("E", 1)}
        if "R" in reading.order:
            sizes["K"] = reading.sizes["R"]
        if is_square(array, sizes) and (transposed or lacks_example):
            like = f" like '{transposed[0]}'" if transposed else ""
            text = f"'{name}' is square and is taken as it lies, but may be transposed{like}"
            yield array, text
        elif array.variable.is_complex and _looks_transposed(array, reading):
            yield array, f"{array}, so your formula may have its conjugate transpose"


def _looks_transposed(array: Array, reading: Reading) -> bool:
    """Return whether the array fits untransposed only by moving an axis of length 1.

    An N × 1 column that is read as one user's 1 × N row is an example.
    """
    if array.source.has_orientation or array.variable.cell_axes > 1:
        return False
    sizes = dict(reading.sizes)
    orders = [reading.order]
    if reading.place == "none" and not array.variable.cell_axes:  # it may have a drop axis of 1
        rest = reading.order.replace("B", "")
        orders = [rest, "B" + rest, rest + "B"]
        sizes["B"] = 1

    def shapes(matrix_axes: str) -> set[tuple[int, ...]]:
        turned = [order.replace(array.axes, matrix_axes) for order in orders]
        return {tuple(sizes[axis] for axis in order) for order in turned}

    return array.shape in shapes(array.axes[::-1]) - shapes(array.axes)
