"""Where the candidates for a user's function begin: at random, or near a given start.

*Candidates* are designs that compete for one of the B drops. The search works on unconstrained
*free numbers*, which each variable's set maps to its *values*. They are packed into ``x``, and
those of layouts, the atoms' positions in wavelengths, into ``points``.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.errors import InputError, warn
from torchfsim.function_search.problem import FunctionProblem, of_drops
from torchfsim.function_search.variables import Arrays, Variables
from torchfsim.model.scenario import geometry
from torchfsim.records import pick

_JITTER = 0.05  # in the free numbers; the n-th candidate near a start lies √n times as far from it
_OUTSIDE = 1e-4  # a start lies outside its set if it is moved by that share of its size


@dataclass(frozen=True)
class Start:
    """Some of the variables, each [B or 1, ...]. Where an entry is NaN, it is drawn at random."""

    free: Arrays = field(default_factory=dict)  # the free numbers, by variable
    # The start as values. Mapping ``free`` back would round them, which can break a constraint.
    values: Arrays = field(default_factory=dict)

    def of_rows(self, problem: FunctionProblem, drops: Tensor) -> "Start":
        """Return the start of one row for each of the ``drops``."""
        if problem.drops_per_row > 1:
            return self
        return Start(of_drops(self.free, drops), of_drops(self.values, drops))


def start_from(given: Arrays, variables: Variables) -> Start:
    """Return the user's start, or where it lies outside its set, the nearest member."""
    if not given:
        return Start()
    count = max(map(len, given.values()))
    every_drop = torch.arange(count, device=variables.device)
    x, points = variables.drawn(seed=0, stream="trial", index=every_drop, count=1)
    typical = variables.values(x, points)
    given = {name: _like(typical[name], value, name) for name, value in given.items()}
    free = {name: _free_numbers(variables, name, value) for name, value in given.items()}

    x, points = _with_free(variables, free, x, points)
    nearest = variables.values(x, points)
    nearest_on_levels = variables.values(variables.on_levels(x), points)
    rounding = torch.finfo(variables.dtype).eps ** (2 / 3)
    values = {}
    for name, value in given.items():
        size = _largest(value).maximum(_largest(typical[name]))
        outside = int((_largest(nearest[name] - value) > _OUTSIDE * size).sum())
        if outside:
            warn(
                f"in {outside} of {count} drops the start of '{name}' lies outside its set, so the "
                "search begins at the nearest member"
            )
        is_member = _largest(nearest_on_levels[name] - value) <= rounding * size
        member = pick(is_member, value, nearest_on_levels[name])
        values[name] = pick(size.isfinite(), member, torch.full_like(member, torch.nan))
    return Start(free, values)


def _largest(array: Tensor) -> Tensor:
    return array.abs().reshape(len(array), -1).amax(1)


def _like(typical: Tensor, given: Tensor, name: str) -> Tensor:
    """Return ``given`` in the shape and the type of the ``typical`` values of its variable."""
    if given.shape[1:] != typical.shape[1:]:
        wanted = ", ".join(["B or 1", *map(str, typical.shape[1:])])
        raise InputError(
            f"the start of '{name}' has shape {list(given.shape)}, but must be [{wanted}]"
        )
    if given.is_complex() and not typical.is_complex():
        raise InputError(f"the start of '{name}' must be real")
    given = given.to(typical).expand_as(typical)
    return given.where(given.isfinite(), torch.nan)


def _free_numbers(variables: Variables, name: str, value: Tensor) -> Tensor:
    if name in variables.layouts:
        return geometry.to_points(variables.layouts[name].config, value)
    free = variables.sets[name].free(value)
    # A set's ``free`` may turn NaN into a number, so the missing starts are marked again.
    is_missing = value.isnan().reshape(len(value), -1).all(1)
    return pick(is_missing, torch.full_like(free, torch.nan), free)


def _with_free(
    variables: Variables, given: Arrays, x: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``x`` and ``points`` with the ``given`` free numbers, where those are finite."""
    free = variables.unpack(x, points)
    for name, numbers in given.items():
        free[name] = numbers.where(numbers.isfinite(), free[name])
    return variables.pack(free, len(x))


def half_near_start(
    problem: FunctionProblem, start: Start, drops: Tensor, x: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the random ``x`` and ``points``, with the first half of the candidates at the start.

    Only the first lies exactly there. The others lie nearby, since a start can be a point without
    a slope, such as the end of an interval.
    """
    if not start.free:
        return x, points
    free = start.of_rows(problem, drops).free
    all_x = list(x.split(len(drops)))
    all_points = list(points.split(len(drops)))
    for number in range(math.ceil(len(all_x) / 2)):
        # The sine of the random x serves as noise in [−1, 1].
        jitter = _JITTER * math.sqrt(number) * all_x[number].sin()
        given, all_points[number] = _with_free(
            problem.variables, free, all_x[number], all_points[number]
        )
        all_x[number] = given + jitter
    return torch.cat(all_x), torch.cat(all_points)
