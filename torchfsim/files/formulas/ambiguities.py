"""Detect readings that fit the shapes but may not be what the user means."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torchfsim.files.formulas.axes import FIRST, LAST, Array, Fit, Reading
from torchfsim.files.formulas.mapping import BANDED, REAL_ARRAYS, Source
from torchfsim.files.formulas.matching import fits, joint_readings

Sizes = Mapping[str, int]


class Ambiguity(NamedTuple):
    text: str
    arrays: list[Array]  # as they would be read under the other interpretation
    fits: list[Fit]  # of those arrays; empty if there is no other reading to offer
    subcarriers: int = 0  # if the other reading is one of a band


def ambiguities(arrays: list[Array], fit: Fit, known: Sizes, drop_axis: str) -> Iterator[Ambiguity]:
    yield from itertools.islice(_about_subcarriers(arrays, fit), 1)
    if any(array.span for array in arrays):  # a formula already states the transposes
        return
    if drop_axis == "auto":
        yield from _about_drops(arrays, fit, known)
        yield from _about_pairs(arrays, fit, known)
    for array, text in _about_transposes(arrays, fit, known):
        others = [array.flipped() if each is array else each for each in arrays]
        yield Ambiguity(text, others, fits(others, known, drop_axis))


def is_square(array: Array, known: Sizes) -> bool:
    """Return whether the array is square and the user has not stated its orientation."""
    sizes = [known.get(axis, 1) for axis in array.axes]
    return len(sizes) == 2 and sizes[0] == sizes[1] > 1 and not array.source.has_orientation


def _about_subcarriers(arrays: list[Array], fit: Fit) -> Iterator[Ambiguity]:
    """Detect a subcarrier axis that is read as another because system.subcarriers is not set."""
    for array, reading in zip(arrays, fit, strict=True):
        axis, shape = dict(reading.counts).get("f", "F"), array.shape
        if reading.sizes["F"] > 1:
            return
        if reading.sizes[axis] > 1:
            what = {"B": "drops", "E": "listeners"}.get(axis, "users")
            text = f"the subscript f is read as {what}, but may count subcarriers"
            yield Ambiguity(text, arrays, [], reading.sizes[axis])
        standard = array.role in BANDED and array.source == Source(array.role) and not array.span
        as_one_drop = (1, reading.drops, *map(reading.sizes.get, array.axes))
        if standard and reading.drops > 1 and shape == as_one_drop:
            text = f"{array} and is read as {shape[1]} drops, but may be one drop's subcarriers"
            yield Ambiguity(text, arrays, [], shape[1])


def _about_drops(arrays: list[Array], fit: Fit, known: Sizes) -> Iterator[Ambiguity]:
    """Detect arrays that also fit when transposed, with the drop axis at the other end."""
    at = {r.place: a.source.name for a, r in zip(arrays, fit, strict=True) if a.axes != "K"}
    mixed = []
    if "first" in at and "last" in at:
        mixed = [f"'{at['first']}' is read with its drops first, but '{at['last']}' with them last"]
    flippable = [a for a in arrays if len(a.axes) == 2 and not a.source.has_orientation]
    forms = [[a, a.flipped()] if a in flippable else [a] for a in arrays]
    for places, others in itertools.product((LAST, FIRST), map(list, itertools.product(*forms))):
        for other_fit in joint_readings(others, known, places):
            if other_fit.count_irregular() > fit.count_irregular():
                continue
            for array, reading, other in zip(arrays, fit, other_fit, strict=True):
                if _drop_place(reading) != _drop_place(other):
                    text = f"'{array.source.name}' is read as {reading}, but may be {other}"
                    yield Ambiguity("; ".join([*mixed, text]), others, [other_fit])
                    return
    if mixed:
        yield Ambiguity(mixed[0], arrays, [])


def _drop_place(reading: Reading) -> int:
    return "".join(axis for axis, _ in reading.nontrivial_axes()).find("B")


def _about_pairs(arrays: list[Array], fit: Fit, known: Sizes) -> Iterator[Ambiguity]:
    """Detect two real drops that may be the real and imaginary parts of one."""
    complex_arrays = [(a, r) for a, r in zip(arrays, fit, strict=True) if a.role not in REAL_ARRAYS]
    twos = [array for array, reading in complex_arrays if reading.drops == 2]
    unstated = not any(array.source.paired or array.source.axes for array in twos)
    if twos and unstated and all(array.pair_axis is not None for array in twos):
        others = [array.read_as(paired=True) if array in twos else array for array in arrays]
        text = f"{twos[0]} and is read as two real drops, but may hold real and imaginary parts"
        yield Ambiguity(text, others, fits(others, known, "auto"))


def _about_transposes(arrays: list[Array], fit: Fit, known: Sizes) -> Iterator[tuple[Array, str]]:
    matrices = [(a, r) for a, r in zip(arrays, fit, strict=True) if a.role not in REAL_ARRAYS]
    transposed = [a for a, r in matrices if a.source.has_orientation and r.matrix != a.axes]
    alone = not any(array.role in ("user_channel", "gains", "phases") for array in arrays)
    for array, reading in matrices:
        name = array.source.name
        # Otherwise a user_channel that is not square shows which way round the users lie.
        unanchored = array.role == "user_channel" or (alone and name != array.role)
        sizes = {**known, "E": reading.sizes.get("E", 1)}
        if "R" in reading.order:
            sizes["K"] = reading.sizes["R"]
        if is_square(array, sizes) and (transposed or unanchored):
            beside = f" like '{transposed[0].source.name}'" if transposed else ""
            text = f"'{name}' is square and is taken as it lies, but may be transposed{beside}"
            yield array, text
        elif array.variable.is_complex and _looks_transposed(array, reading):
            yield array, f"{array}, so your formula may have its conjugate transpose"


def _looks_transposed(array: Array, reading: Reading) -> bool:
    """Return whether the array fits untransposed only by moving an axis of length 1."""
    if array.source.has_orientation or array.variable.cell_axes > 1:
        return False
    axes, sizes = array.axes, {**reading.sizes}
    orders = [reading.order]
    if reading.place == "none" and not array.variable.cell_axes:
        rest = reading.order.replace("B", "")
        orders, sizes["B"] = [rest, "B" + rest, rest + "B"], 1
    literal, transposed = (
        {tuple(sizes[axis] for axis in order.replace(axes, way)) for order in orders}
        for way in (axes, axes[::-1])
    )
    return array.shape in transposed - literal
