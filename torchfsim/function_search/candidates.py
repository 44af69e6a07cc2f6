"""The candidates for a user's function, with its constraints as an augmented Lagrangian.

Several *candidates* compete for each drop (an instance of the data), as the *rows* of one batch. A
row has the free reals ``x`` [D], and stands on the atoms' positions ``points[layout[row]]``. Its
*value* is the user's function, and its *score* is that value less any penalty. The *scale* of the
value, or of one of the C constraints, is about how much it changes near the row.
"""

from typing import Self

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.function_search.problem import FunctionProblem, in_calls
from torchfsim.function_search.variables import Arrays
from torchfsim.randomness import uniform
from torchfsim.records import finite_rows, put, take_unshared
from torchfsim.search.climbing import ClimbingCandidates
from torchfsim.search.lagrangian import Lagrangian
from torchfsim.search.units import UNMET

_FIRST_WEIGHT = 10  # of the penalty
_WORST_VIOLATION = 1e100  # in place of an infinite one, which would look like a failure
_GROSS_VIOLATION = 0.5  # in scales; beyond it, the score is no guide to the feasible value
_NEARBY = 1e-3  # in the free numbers, and in wavelengths

# The local scales are measured at so many places, which are at most that far from the row:
_PROBES = 4
_PROBE_STEPS = 0.6  # step sizes, in x
_PROBE_WAVELENGTHS = 0.1  # in the points
_SCALE_JUMP = 2.7  # after a scale has changed by this factor, the curvature is out of date

_LEAST_SCORE_SIZE = 1e-10  # of the spread of the random starts' values


class FunctionCandidates(ClimbingCandidates):
    """Candidates for the drops ``index``. The function gets at most ``rows_per_call`` rows at once.

    With constraints, the score is that of a ``Lagrangian``. Its first scales come from the random
    starts, and each call of ``tighten`` measures them again near the row.
    A row whose value is not finite scores −∞.
    """

    def __init__(
        self, problem: FunctionProblem, index: Tensor, x: Tensor, points: Tensor, rows_per_call: int
    ) -> None:
        super().__init__(x, points, len(index))
        self.problem = problem
        self.index = index
        self.rows_per_call = rows_per_call
        self.locked = False  # whether the discrete phases are on their levels for good
        self._data_of_all_rows: Arrays | None = None

        value, constraints = self.outputs(x, points)
        # [rows]: the mean value of each drop's starts, and their mean absolute deviation
        self.first_value = self._drop_mean(value)
        self.spread = self._drop_mean((value - self.first_value).abs()).nan_to_num(0)
        self.lagrangian = Lagrangian(
            value_scale=self.spread.where(self.spread > 0, 1)[:, None],
            constraint_scales=tiny(self._drop_mean(constraints.abs()).nan_to_num(1)),
            multipliers=torch.zeros_like(constraints),
            weight=torch.full_like(value[:, None], _FIRST_WEIGHT),
        )
        self.has_local_scales = False
        self.score = self._penalised(value, constraints, rows=slice(None))

    def _drop_mean(self, values: Tensor) -> Tensor:
        """Return for each row the mean of the finite ``values`` of its drop's candidates."""
        table = values.unflatten(0, (len(values) // self.drops, self.drops))
        return table.where(table.isfinite(), torch.nan).nanmean(0)[self.drop]

    def _data(self, rows: Tensor, are_all: bool) -> Arrays:
        """Return the data of those ``rows``. Most calls are on all rows, whose data are cached."""
        if not are_all:
            return self.problem.data_of(self.index[self.drop[rows]])
        if self._data_of_all_rows is None:
            self._data_of_all_rows = self.problem.data_of(self.index[self.drop])
        return self._data_of_all_rows

    def outputs(self, x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value and the constraints. ``x`` may be stacked copies of all rows."""

        def compute(part: Tensor) -> list[Tensor]:
            are_all = len(part) == len(x) == len(self.x)
            data = self._data(part % len(self.x), are_all)
            values = self.problem.variables.values(x[part], points[part])
            return list(self.problem.outputs(values, data, len(part)))

        no_value = x.new_full((1,), torch.nan, dtype=torch.float64)
        no_constraints = no_value.expand(1, self.problem.constraint_count)
        every = torch.arange(len(x), device=x.device)
        value, constraints = in_calls(
            compute, every, self.rows_per_call, [no_value, no_constraints]
        )
        return value.where(value < torch.inf, -torch.inf), constraints

    def _penalised(self, value: Tensor, constraints: Tensor, rows: Tensor | slice) -> Tensor:
        if not self.problem.constraint_count:
            return value
        lagrangian_of_rows = take_unshared(self.lagrangian, rows)
        return lagrangian_of_rows.score(value, constraints)

    def exact(self) -> tuple[Tensor, Tensor]:
        """Return x with its phases on their levels, and its value without any penalty.

        A row that breaks a constraint scores ``UNMET`` or less, the lower the more it breaks it.
        """
        x = self.problem.variables.on_levels(self.x)
        value, constraints = self.outputs(x, self.points[self.layout])
        violation = self.lagrangian.violation(constraints).clamp_max(_WORST_VIOLATION).sum(1)
        score = value.where(violation == 0, UNMET * (1 + violation))
        return x, score.where(value.isfinite(), torch.nan)

    def value(self, x: Tensor, points: Tensor | None = None) -> Tensor:
        rows = torch.arange(len(x), device=x.device) % len(self.x)
        if points is None:
            points = self.points[self.layout[rows]]
        return self._penalised(*self.outputs(x, points), rows)

    def _gradients(self, x: Tensor, points: Tensor, moving: bool) -> list[Tensor]:
        """Return the score, its gradient in x, and if ``moving`` its gradient in the points."""

        def compute(part: Tensor) -> list[Tensor]:
            own_x = x[part].requires_grad_()
            own_points = points[part].requires_grad_(moving)
            data = self._data(part, are_all=len(part) == len(x))
            with torch.enable_grad():
                values = self.problem.variables.values(own_x, own_points)
                score = self._penalised(*self.problem.outputs(values, data, len(part)), part)
                # x ends in an unused entry, which gives autograd a graph even if no x matters.
                total = score.sum() + 0 * own_x[:, -1].sum()
            leaves = [own_x, own_points] if moving else [own_x]
            gradients = torch.autograd.grad(total, leaves, materialize_grads=True)
            return [score.detach().where(score < torch.inf, -torch.inf), *gradients]

        failed = [torch.full_like(self.score[:1], -torch.inf), torch.zeros_like(x[:1])]
        if moving:
            failed.append(torch.zeros_like(points[:1]))
        every = torch.arange(len(x), device=x.device)
        score, gradient, *point_gradient = in_calls(compute, every, self.rows_per_call, failed)
        if self.locked:
            gradient = gradient.masked_fill(self.problem.variables.levels > 0, 0)
        return [score, gradient, *point_gradient]

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = self._gradients(x, self.points[self.layout], moving=False)
        return score, gradient

    def evaluate_at(self, points: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        score, gradient, point_gradient = self._gradients(x, points, moving=True)
        return score, gradient, point_gradient

    def lacks_gradient(self, x: Tensor, points: Tensor) -> Tensor:
        """Return the mask of the rows that have a finite score there, but no finite gradient."""
        variables = self.problem.variables
        score, gradient, *point_gradient = self._gradients(x, points, variables.moves)
        finite = finite_rows(gradient)
        if variables.moves:
            finite &= finite_rows(point_gradient[0].where(variables.feasible.movable, 0))
        return score.isfinite() & ~finite

    def lacks_gradient_around(self, x: Tensor, points: Tensor) -> Tensor:
        """Return the mask of the rows that lack a gradient both there and at a place nearby.

        A single place without one, as where the root of a power is 0, can be a true optimum.
        """

        def nearby(array: Tensor) -> Tensor:
            irregular = torch.arange(1, 1 + array[0].numel(), device=array.device).sin()
            return array + _NEARBY * irregular.view_as(array[0])

        variables = self.problem.variables
        near_points = points
        if variables.moves:
            near_points = variables.feasible.relaxed.project(nearby(points))
        return self.lacks_gradient(x, points) & self.lacks_gradient(nearby(x), near_points)

    def step_sizes(self) -> Tensor:
        return self.problem.variables.step_sizes(self.x)

    def score_unit(self) -> Tensor:
        return self.lagrangian.value_scale

    def score_size(self) -> Tensor:
        """Return [rows]: the size against which a gain in the score is large or small."""
        if self.problem.constraint_count:
            return self.lagrangian.value_scale[:, 0]
        # |score| suits an error that tends to 0, and the gain so far a score with a large offset.
        size = torch.fmin(self.score.abs(), (self.score - self.first_value).abs())
        return size.maximum(_LEAST_SCORE_SIZE * self.spread)

    def tighten(self, penalty: float) -> None:
        """Update the multipliers and the scales, and make ``penalty`` the weight."""
        if not self.problem.constraint_count:
            return
        outputs, nearby = self._outputs_here_and_nearby()
        value = outputs[:, 0]
        constraints = outputs[:, 1:]
        earlier = self.lagrangian
        if self.has_local_scales:  # Before that, no search has been made with these multipliers.
            self.lagrangian = self.lagrangian.with_new_multipliers(constraints)
        self.lagrangian = self.lagrangian.with_local_scales(outputs, nearby)
        self.lagrangian = self.lagrangian.replace(weight=torch.full_like(earlier.weight, penalty))
        self.has_local_scales = True
        self.forget_curvature(self.lagrangian.scale_change(earlier) > _SCALE_JUMP)
        self.score = self.lagrangian.score(value, constraints)
        if self.lbfgs:  # It holds the value and gradient of the earlier score.
            self.lbfgs.value, self.lbfgs.gradient = self.evaluate(self.x)

    def _outputs_here_and_nearby(self) -> tuple[Tensor, Tensor]:
        """Return the value beside the constraints, [rows, 1 + C] and [probes, rows, 1 + C]."""

        def directions(array: Tensor) -> Tensor:
            """Return [probes, 1, ...] in (−1, 1). They never change, so the scales can settle."""
            numbers = torch.arange(_PROBES, device=array.device)
            return 2 * uniform(0, "probes", numbers, 1, *array.shape[1:]).to(array.dtype) - 1

        variables = self.problem.variables
        points = self.points[self.layout]
        near_x = self.x + _PROBE_STEPS * self.step_sizes() * directions(self.x)
        near_points = (points + _PROBE_WAVELENGTHS * directions(points)).flatten(0, 1)
        if variables.layouts:
            near_points = variables.feasible.relaxed.project(near_points)
        all_x = torch.cat([self.x, near_x.flatten(0, 1)])
        value, constraints = self.outputs(all_x, torch.cat([points, near_points]))
        outputs = torch.cat([value[:, None], constraints], 1).unflatten(0, (1 + _PROBES, -1))
        return outputs[0], outputs[1:]

    def merit(self) -> Tensor:
        """Rows that break a constraint grossly rank last, the further the more they break it."""
        if not self.problem.constraint_count:
            return self.score
        _, constraints = self.outputs(self.x, self.points[self.layout])
        violation = self.lagrangian.violation(constraints).amax(1)
        return self.score.where(violation < _GROSS_VIOLATION, UNMET * (1 + violation))

    def select(self, rows: Tensor) -> None:
        super().select(rows)
        self.first_value = self.first_value[rows]
        self.spread = self.spread[rows]
        self.lagrangian = take_unshared(self.lagrangian, rows)
        self._data_of_all_rows = None

    def absorb(self, rows: Tensor, part: Self) -> None:
        super().absorb(rows, part)
        self.lagrangian = put(self.lagrangian, rows, part.lagrangian)
