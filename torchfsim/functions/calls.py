"""Calling a user's function and constraints on the rows of a search."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.errors import InputError, plugin_code, suggestion
from torchfsim.functions.variables import Values, Variables


class UserFunction:
    """A function of keywords, which gets those of the ``names`` that it has parameters for."""

    def __init__(self, label: str, function: Callable[..., Tensor], names: Collection[str]) -> None:
        if not callable(function):
            raise InputError(f"{label} must be callable, not {type(function).__name__}")
        self.label, self.function, self.names = label, function, list(names)
        target = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = inspect.signature(target).parameters
        if not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            self.names = [name for name in names if name in parameters]
        for name, each in parameters.items():
            variadic = each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
            if name not in names and each.default is each.empty and not variadic:
                raise InputError(
                    f"{label} takes '{name}', which is neither a variable nor data"
                    + suggestion(name, names)
                )

    def __call__(self, arguments: Values, rows: int, several: bool = False) -> Tensor:
        """Return its value [rows], or if it may give ``several``, [rows, C]."""
        with plugin_code(self.label):
            value = self.function(**{name: arguments[name] for name in self.names})
        each = "values" if several else "one value"
        wanted = f"{self.label} must return a real tensor with {each} for each row"
        if not isinstance(value, Tensor):
            raise InputError(f"{wanted}, not {type(value).__name__}")
        if value.shape[: 1 if several else None] != (rows,):
            raise InputError(
                f"{wanted}, but gave shape {list(value.shape)} for {rows} rows; the first axis of "
                "every argument counts the rows"
            )
        if not value.is_floating_point():
            advice = "; take its .real or .abs()" * value.is_complex()
            raise InputError(f"{wanted}, but gave {value.dtype}{advice}")
        return value.reshape(rows, -1) if several else value


@dataclass(frozen=True)
class Model:
    """The function of x and points. Each row holds ``together`` drops, and scores their mean."""

    function: UserFunction
    constraints: UserFunction | None
    variables: Variables
    data: Values = field(repr=False)  # [B or 1, ...]
    together: int = 1
    count: int = 0  # of the constraints in a row

    def data_of(self, drops: Tensor) -> Values:
        """Return the data of rows that belong to those ``drops``."""
        if self.together > 1:
            drops = torch.arange(self.together, device=drops.device).repeat(len(drops))
        return {
            name: value.expand(len(drops), *value.shape[1:]) if len(value) == 1 else value[drops]
            for name, value in self.data.items()
        }

    def __call__(self, x: Tensor, points: Tensor, data: Values) -> tuple[Tensor, Tensor]:
        """Return the value [rows], and the constraints [rows, C] that hold if at least 0."""
        return self.of_values(self.variables.values(x, points), data, len(x))

    def of_values(self, values: Values, data: Values, count: int) -> tuple[Tensor, Tensor]:
        rows = count * self.together
        arguments = data | {
            name: value if len(value) == rows else value.repeat_interleave(self.together, 0)
            for name, value in values.items()
        }
        value = self.function(arguments, rows).double().view(count, -1).mean(1)
        if self.constraints is None:
            return value, value.new_zeros(count, 0)
        return value, self.constraints(arguments, rows, True).double().reshape(count, -1)
