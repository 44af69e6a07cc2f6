"""The candidates of ``maximise``, with its constraints as an augmented Lagrangian."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfsim.algebra import tiny
from torchfsim.errors import RunError
from torchfsim.functions.calls import Model
from torchfsim.functions.variables import Values
from torchfsim.search.candidates import Candidates
from torchfsim.search.units import UNMET

_MARGIN = 0.02  # a search aims inside the constraints, by this share of their size over its penalty


class Rows(Candidates):
    """Candidates for the drops ``index`` of a ``Model``, of which a call gets at most ``batch``."""

    def __init__(self, model: Model, index: Tensor, x: Tensor, points: Tensor, batch: int) -> None:
        super().__init__(x, points, len(index))
        self.model, self.index, self.batch, self.locked = model, index, batch, False
        self._data: Values | None = None
        value, constraints = self.outputs(x, points)
        # What the penalty compares the value and each constraint with, whatever their units
        self.first_value, self.size = (
            self._drop_mean(value),
            tiny(self._drop_mean(constraints.abs())),
        )
        self.spread = self._drop_mean((value - self.first_value).abs())
        self.multipliers, self.margin = torch.zeros_like(constraints), 0.0
        self.weight = 10 * tiny(self.spread)[:, None]
        self.score = self._penalised(value, constraints, slice(None))

    def _drop_mean(self, values: Tensor) -> Tensor:
        """Return for each row the mean of the finite ``values`` of its drop's candidates."""
        table = values.unflatten(0, (len(values) // self.drops, self.drops))
        return table.where(table.isfinite(), torch.nan).nanmean(0)[self.drop]

    def _in_parts(
        self, work: Callable[[Tensor, Values], list[Tensor]], rows: Tensor, failed: list[Tensor]
    ) -> list[Tensor]:
        """Join what ``work(places, data)`` gives for parts of ``rows``, which may repeat.

        A row whose matrix is singular gets the entries of ``failed``, and spoils no other.
        """

        def part(places: Tensor) -> list[Tensor]:
            whole = len(places) == len(rows) == len(self.x)
            data = (whole and self._data) or self.model.data_of(self.index[self.drop[rows[places]]])
            self._data = data if whole else self._data
            try:
                return work(places, data)
            except RunError as error:
                if not isinstance(error.__cause__, torch.linalg.LinAlgError):
                    raise
            return joined(places.chunk(2)) if len(places) > 1 else failed

        def joined(parts: tuple[Tensor, ...]) -> list[Tensor]:
            found = [part(places) for places in parts]
            return found[0] if len(found) == 1 else [torch.cat(x) for x in zip(*found, strict=True)]

        return joined(torch.arange(len(rows), device=rows.device).split(self.batch))

    def outputs(self, x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the model's value and constraints. ``x`` may hold all rows several times."""
        rows = torch.arange(len(x), device=x.device) % len(self.x)
        nothing = x.new_full((1, 1 + self.model.count), torch.nan, dtype=torch.float64)
        value, constraints = self._in_parts(
            lambda places, data: list(self.model(x[places], points[places], data)),
            rows,
            [nothing[:, 0], nothing[:, 1:]],
        )
        return value.where(value < torch.inf, torch.nan), constraints

    def _penalised(self, value: Tensor, constraints: Tensor, rows: Tensor | slice) -> Tensor:
        if not constraints.shape[1]:
            return value
        multipliers, weight = self.multipliers[rows], self.weight[rows]
        excess = (self.margin - constraints / self.size[rows]).maximum(-multipliers / weight)
        return value - (excess * (multipliers + weight / 2 * excess)).sum(1)

    def exact(self) -> tuple[Tensor, Tensor]:
        """Return x with its phases on their levels, and its score: a broken constraint loses."""
        x = self.model.variables.on_levels(self.x)
        value, constraints = self.outputs(x, self.points[self.layout])
        short = (-constraints / self.size).clamp_min(0).sum(1)
        return x, value.where(short == 0, UNMET * (1 + short) + 0 * value)

    def value(self, x: Tensor, points: Tensor | None = None) -> Tensor:
        rows = torch.arange(len(x), device=x.device) % len(self.x)
        points = self.points[self.layout[rows]] if points is None else points
        return self._penalised(*self.outputs(x, points), rows)

    def _gradients(self, x: Tensor, points: Tensor, moving: bool) -> list[Tensor]:
        def work(places: Tensor, data: Values) -> list[Tensor]:
            leaves = x[places].requires_grad_(), points[places].requires_grad_(moving)
            with torch.enable_grad():
                score = self._penalised(*self.model(*leaves, data), places)
                total = score.sum() + 0 * leaves[0][:, -1].sum()  # in case it depends on no x
            gradients = torch.autograd.grad(total, leaves[: 1 + moving], materialize_grads=True)
            return [score.detach().where(score < torch.inf, torch.nan), *gradients]

        failed = [self.score[:1] * torch.nan, 0 * x[:1], 0 * points[:1]][: 2 + moving]
        found = self._in_parts(work, torch.arange(len(x), device=x.device), failed)
        if self.locked:
            found[1] = found[1].masked_fill(self.model.variables.levels > 0, 0)
        return found

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = self._gradients(x, self.points[self.layout], False)
        return score, gradient

    def evaluate_at(self, points: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        score, gradient, of_points = self._gradients(x, points, True)
        return score, gradient, of_points

    def tighten(self, penalty: float) -> None:
        value, constraints = self.outputs(self.x, self.points[self.layout])
        excess = self.margin - constraints / self.size
        self.multipliers = (
            (self.multipliers + self.weight * excess).nan_to_num(0, 0, 0).clamp_min(0)
        )
        scale = torch.fmax(self.spread, (value - self.first_value).abs())
        self.weight, self.margin = penalty * tiny(scale)[:, None], _MARGIN / penalty
        self.score = self._penalised(value, constraints, slice(None))
        if self.lbfgs:
            self.lbfgs.value, self.lbfgs.gradient = self.evaluate(self.x)

    def select(self, rows: Tensor) -> None:
        super().select(rows)
        for name in ("first_value", "size", "spread", "multipliers", "weight"):
            setattr(self, name, getattr(self, name)[rows])
        self._data = None
