"""Working out which axis of a user's array is which.

The settings give K, M, N and L. The file must settle the number of drops B, the numbers of plane
waves, and where the drop axis is. All readings are tried; exactly one must fit.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from torchfsim.errors import InputError, suggestion

_SETTING = {
    "K": "system.users",
    "M": "system.antennas",
    "N": "surface.columns × surface.rows",
    "L": "surface.layers",
}


@dataclass(frozen=True)
class Variable:
    theirs: str  # its name in the file
    shape: tuple[int, ...]
    axes: str  # the axes that we need after B
    stated: str | None = None  # the file's own axes, if the user gave them


@dataclass(frozen=True)
class Reading:
    order: str  # the file's axes
    sizes: Mapping[str, int]

    def arrange(self, array: np.ndarray, axes: str) -> np.ndarray:
        """``array`` as [B or 1, *axes]."""
        array = array.reshape([self.sizes[axis] for axis in self.order])
        array, order = (array, self.order) if "B" in self.order else (array[None], "B" + self.order)
        return np.ascontiguousarray(array.transpose([order.index(axis) for axis in "B" + axes]))

    def meaning(self) -> tuple[tuple[str, int], ...]:
        return tuple((axis, self.sizes[axis]) for axis in self.order if self.sizes[axis] > 1)


def parse_map(text: str, known: Mapping[str, str]) -> dict[str, tuple[str, str | None]]:
    """``feed=G,user_channel=Hr:NKB`` as our name to (their name, their axes)."""
    names: dict[str, tuple[str, str | None]] = {}
    for item in filter(None, (part.strip() for part in text.split(","))):
        ours, equals, target = (part.strip() for part in item.partition("="))
        theirs, _, axes = (part.strip() for part in target.partition(":"))
        if ours not in known and theirs in known:
            raise InputError(f"--map {item}: our name comes first, as in {theirs}={ours}")
        if not equals or not theirs or ours not in known:
            hint = suggestion(ours, known) if equals and theirs else ""
            raise InputError(
                f"--map {item}: write NAME=THEIRS, with NAME one of {', '.join(known)}{hint}"
            )
        if axes and sorted(axes.upper().replace("B", "", 1)) != sorted(known[ours]):
            raise InputError(
                f"--map {item}: the axes must be {known[ours]} in any order, with or without B"
            )
        if ours in names:
            raise InputError(f"--map names {ours} twice")
        names[ours] = theirs, axes.upper() or None
    return names


def _readings(
    variable: Variable, known: Mapping[str, int], places: tuple[str, ...]
) -> Iterator[Reading]:
    """Each way to read one array. Axes of length 1 may be missing or extra anywhere."""
    orders = {"first": "B" + variable.axes, "last": variable.axes + "B", "none": variable.axes}
    found = [size for size in variable.shape if size > 1]
    for order in [variable.stated] if variable.stated else [orders[place] for place in places]:
        free = [axis for axis in order if axis not in known]
        for values in itertools.product({1, *found}, repeat=len(free)):
            sizes = {**known, **dict(zip(free, values, strict=True))}
            if [sizes[axis] for axis in order if sizes[axis] > 1] == found:
                yield Reading(order, sizes)


def _joint_readings(
    variables: list[Variable], known: Mapping[str, int], places: tuple[str, ...]
) -> Iterator[list[Reading]]:
    if not variables:
        yield []
        return
    for reading in _readings(variables[0], known, places):
        for rest in _joint_readings(variables[1:], reading.sizes, places):
            yield [reading, *rest]


def resolve(
    variables: Mapping[str, Variable], known: Mapping[str, int], drop_axis: str, source: str
) -> dict[str, Reading]:
    """The one reading of all arrays. An array without a drop axis serves all drops."""
    listed = list(variables.values())
    attempts: list[list[tuple[str, ...]]] = [[(drop_axis, "none")]]
    if drop_axis == "auto":  # a file that fits one convention is not read as a mixture of two
        attempts = [[("first", "none"), ("last", "none")], [("first", "last", "none")]]
    for attempt in attempts:
        fits = [fit for places in attempt for fit in _joint_readings(listed, known, places)]
        if len(fits) > 1 and drop_axis in ("first", "last"):  # the user says there is a drop axis
            fits = [fit for fit in fits if fit[-1].sizes.get("B", 1) > 1] or fits
        distinct = {tuple(reading.meaning() for reading in fit): fit for fit in fits}
        if len(distinct) == 1:
            return dict(zip(variables, next(iter(distinct.values())), strict=True))
        if distinct:
            first, second = list(distinct.values())[:2]
            name, one, other = next(
                row
                for row in zip(variables, first, second, strict=True)
                if row[1].meaning() != row[2].meaning()
            )
            flag = "--drop-axis first, last or none, or " if drop_axis == "auto" else ""
            raise InputError(
                f"{source}: the axes are ambiguous. '{variables[name].theirs}' has shape "
                f"{list(variables[name].shape)}, which fits both [{', '.join(one.order)}] and "
                f"[{', '.join(other.order)}]. Settle it with {flag}"
                f"--map {name}={variables[name].theirs}:{one.order}"
            )
    raise InputError(f"{source}: {_misfit(variables, known, attempts[-1][0])}")


def _misfit(
    variables: Mapping[str, Variable], known: Mapping[str, int], places: tuple[str, ...]
) -> str:
    for name, variable in variables.items():
        if not any(_readings(variable, known, places)):
            sizes = ", ".join(
                f"{a} = {known[a]} ({_SETTING[a]})" for a in variable.axes if a in _SETTING
            )
            return (
                f"'{variable.theirs}' has shape {list(variable.shape)}, but {name} must be "
                f"[B, {', '.join(variable.axes)}]{f' with {sizes}' if sizes else ''}. Change the "
                f"settings, or give its axes, as in "
                f"--map {name}={variable.theirs}:{variable.axes[::-1]}B"
            )
    shapes = ", ".join(f"'{v.theirs}' {list(v.shape)}" for v in variables.values())
    sizes = ", ".join(f"{setting} = {known[axis]}" for axis, setting in _SETTING.items())
    return (
        f"the arrays do not agree on the number of drops or of plane waves: {shapes}, "
        f"read with {sizes}"
    )
