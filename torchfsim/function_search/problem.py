"""A user's function, constraints and data, and calling them on the rows of a search.

A *drop* is one instance of the data, and B counts them. A *row* is one candidate design for a drop.
A *shared* variable has the same value in all drops. C counts a row's constraints.
"""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfsim.errors import InputError, RunError, plugin_code, suggestion
from torchfsim.function_search.variables import Arrays, Variables


class UserFunction:
    """A function of keywords, which gets those of the ``names`` that it has parameters for."""

    def __init__(self, label: str, function: Callable[..., Tensor], names: Collection[str]) -> None:
        if not callable(function):
            raise InputError(f"{label} must be callable, not {type(function).__name__}")
        self.label = label
        self.function = function
        called = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = inspect.signature(called).parameters
        takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        self.names = [name for name in names if takes_any or name in parameters]
        for name, each in parameters.items():
            variadic = each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
            if name not in names and each.default is each.empty and not variadic:
                raise InputError(
                    f"{label} takes '{name}', which is neither a variable nor data"
                    + suggestion(name, names)
                )

    def __call__(self, arguments: Arrays, rows: int, several: bool = False) -> Tensor:
        """Return its value [rows], or [rows, C] if it may give ``several`` for each row."""
        with plugin_code(self.label):  # An error in the user's code becomes a ``RunError``.
            value = self.function(**{name: arguments[name] for name in self.names})
        per_row = "values" if several else "one value"
        wanted = f"{self.label} must return a real tensor with {per_row} for each row"
        if not isinstance(value, Tensor):
            raise InputError(f"{wanted}, not {type(value).__name__}")
        checked_axes = value.shape[:1] if several else value.shape
        if checked_axes != (rows,):
            raise InputError(
                f"{wanted}, but gave shape {list(value.shape)} for {rows} rows; the first axis of "
                "every argument counts the rows"
            )
        if not value.is_floating_point():
            advice = "; take its .real or .abs()" if value.is_complex() else ""
            raise InputError(f"{wanted}, but gave {value.dtype}{advice}")
        return value.reshape(rows, -1) if several else value


@dataclass(frozen=True)
class FunctionProblem:
    """Maximise ``function`` over the ``variables``, with every constraint at 0 or above.

    To fit a shared variable, each row of the search holds all ``drops_per_row`` drops of the data.
    Its value is then their mean, and its constraints are those of them all.
    """

    function: UserFunction
    constraints: UserFunction | None
    variables: Variables
    data: Arrays = field(repr=False)  # [B or 1, ...]
    drops_per_row: int = 1
    constraint_count: int = 0  # in a row

    def data_of(self, drops: Tensor) -> Arrays:
        """Return the data of rows that belong to those ``drops``."""
        if self.drops_per_row > 1:
            drops = torch.arange(self.drops_per_row, device=drops.device).repeat(len(drops))
        return of_drops(self.data, drops)

    def outputs(self, values: Arrays, data: Arrays, rows: int) -> tuple[Tensor, Tensor]:
        """Return the function's value [rows] and the constraints [rows, C], in float64."""
        batch = rows * self.drops_per_row  # the first axis of the function's arguments
        arguments = dict(data)
        for name, value in values.items():
            is_shared = len(value) < batch
            arguments[name] = value.repeat_interleave(self.drops_per_row, 0) if is_shared else value
        value = self.function(arguments, batch).double().view(rows, -1).mean(1)
        if self.constraints is None:
            return value, value.new_zeros(rows, 0)
        constraints = self.constraints(arguments, batch, several=True)
        return value, constraints.double().reshape(rows, -1)


def of_drops(arrays: Arrays, drops: Tensor) -> Arrays:
    """Return the entries ``drops`` of each array [B, ...]. An array [1, ...] serves all drops."""
    chosen = {}
    for name, array in arrays.items():
        if len(array) == 1:
            chosen[name] = array.expand(len(drops), *array.shape[1:])
        else:
            chosen[name] = array[drops]
    return chosen


def is_singular_matrix(error: RunError) -> bool:
    """Return whether the user's code failed in ``torch.linalg``, which one bad row can cause."""
    return isinstance(error.__cause__, torch.linalg.LinAlgError)


def in_calls(
    compute: Callable[[Tensor], list[Tensor]], rows: Tensor, most: int, failed: list[Tensor]
) -> list[Tensor]:
    """Return the tensors of ``compute(rows)``, from calls on at most ``most`` rows each.

    A call that meets a singular matrix is repeated on each half of its rows. In the end, the row
    with that matrix gets the tensors ``failed`` [1, ...], and spoils no other.
    """
    results = []
    for part in rows.split(most):
        try:
            results.append(compute(part))
        except RunError as error:
            if not is_singular_matrix(error):
                raise
            if len(part) == 1:
                results.append(failed)
            else:
                results.append(in_calls(compute, part, (len(part) + 1) // 2, failed))
    if len(results) == 1:
        return results[0]
    return [torch.cat(pieces) for pieces in zip(*results, strict=True)]
