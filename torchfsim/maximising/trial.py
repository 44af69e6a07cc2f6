"""A trial of the user's function on a few rows, before any search.

The search calls the function on a batch whose *rows* are candidate designs for many *drops*, the
instances of the data. So a row's value, and its C constraints, must not depend on the other rows,
and every variable must have a gradient. The trial checks both, and measures a row's memory.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsim.errors import InputError, RunError, warn
from torchfsim.function_search.problem import FunctionProblem, is_singular_matrix
from torchfsim.function_search.starts import Start, half_near_start
from torchfsim.function_search.variables import Arrays

_ROWS = 7  # seldom the size of another axis, with which the rows could be confused
_FEWER_ROWS = 2
_DROPS = 7  # that are tried; if there are fewer, some are tried again at other random values
_BYTES_PER_SAVED_BYTE = 3  # what autograd saves, its gradients, and the temporary tensors
# A row's value may change with the batch by its rounding, which is far less than these shares:
_SHARE_OF_SPREAD = 1e-3
_SHARE_OF_VALUE = 1e-5


@dataclass(frozen=True)
class _Call:
    """One call of the function and the constraints."""

    values: Arrays
    data: Arrays
    outputs: Tensor  # [rows, 1 + C], the value and then the constraints
    saved_bytes: int  # that autograd keeps


def try_out(problem: FunctionProblem, start: Start, drops: Tensor) -> tuple[int, int]:
    """Refuse a function that would mislead the search.

    Returns:
        The bytes that the function needs for a row, and the number of its constraints.
    """
    calls = _finite_calls(problem, start, drops)
    first = calls[0]
    fewer = _call(problem, _rows(first.values, _FEWER_ROWS), _rows(first.data, _FEWER_ROWS))
    _check_same(fewer.outputs, first.outputs[:_FEWER_ROWS], _rounding(first))
    _check_drops_apart(problem, calls)
    _check_gradients(calls)
    # The difference of two calls leaves out the memory that does not grow with the rows.
    row_bytes = max(first.saved_bytes - fewer.saved_bytes, 0) // (_ROWS - _FEWER_ROWS)
    return _BYTES_PER_SAVED_BYTE * row_bytes, first.outputs.shape[1] - 1


def _finite_calls(problem: FunctionProblem, start: Start, drops: Tensor) -> list[_Call]:
    """Call the function on drops from all over the batch, with one drop in each call.

    Return the calls in which some row has a finite value.
    """
    calls = []
    singular = None
    for number in range(_DROPS):
        drop = drops[None, number * (len(drops) - 1) // (_DROPS - 1)]
        x, points = problem.variables.drawn(seed=number, stream="trial", index=drop, count=_ROWS)
        values = problem.variables.values(*half_near_start(problem, start, drop, x, points))
        try:
            call = _call(problem, values, problem.data_of(drop.expand(_ROWS)))
        except RunError as error:
            if not is_singular_matrix(error):
                raise
            singular = error
            continue
        if call.outputs[:, 0].isfinite().any():
            calls.append(call)
    if not calls:
        raise singular or InputError(
            "the function is not finite at random values of its variables; give a start at which "
            "it is"
        )
    return calls


def _rows(arrays: Arrays, count: int) -> Arrays:
    return {name: array[:count] for name, array in arrays.items()}


def _call(problem: FunctionProblem, values: Arrays, data: Arrays) -> _Call:
    """Call the function and the constraints, and count the bytes that autograd saves."""
    values = {name: value.detach().clone().requires_grad_() for name, value in values.items()}
    rows = len(next(iter(values.values())))
    sizes = []

    def count(saved: Tensor) -> Tensor:
        # An axis that is only expanded takes no memory.
        kept = saved[tuple(slice(None if stride else 1) for stride in saved.stride())]
        sizes.append(kept.numel() * saved.element_size())
        return saved.detach()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
        value, constraints = problem.outputs(values, data, rows)
        outputs = torch.cat([value[:, None], constraints], 1)
    return _Call(values, data, outputs, sum(sizes))


def _rounding(call: _Call) -> Tensor:
    """Return how much each output [1 + C] of a call on one drop may change by rounding."""
    finite = call.outputs.detach().nan_to_num(0, 0, 0)
    return _SHARE_OF_SPREAD * finite.std(0) + _SHARE_OF_VALUE * finite.abs().amax(0)


def _check_same(outputs: Tensor, expected: Tensor, rounding: Tensor) -> None:
    if outputs.shape != expected.shape or ((outputs - expected).abs() > rounding).any():
        raise InputError(
            "a row's value changes with the other rows, or from call to call; give each sum, mean, "
            "norm and max its axes, also those of the data, and pass random numbers as data"
        )


def _check_drops_apart(problem: FunctionProblem, calls: list[_Call]) -> None:
    """Take one finite row from each call, and check that they keep their values in one batch."""

    def one_row_of_each(tables: list[Arrays]) -> Arrays:
        pairs = list(zip(tables, rows, strict=True))
        return {name: torch.stack([table[name][row] for table, row in pairs]) for name in tables[0]}

    rows = [int(call.outputs[:, 0].isfinite().nonzero()[0]) for call in calls]
    values = one_row_of_each([call.values for call in calls])
    together = _call(problem, values, one_row_of_each([call.data for call in calls]))
    expected = torch.stack([call.outputs[row] for call, row in zip(calls, rows, strict=True)])
    _check_same(together.outputs, expected, torch.stack([_rounding(call) for call in calls]))


def _check_gradients(calls: list[_Call]) -> None:
    """Refuse a variable that has a finite gradient in no row at all."""
    gradients = [_gradients(call) for call in calls]
    for name in calls[0].values:
        present = [each[name] for each in gradients if name in each]
        if not present:
            raise InputError(
                f"the function has no gradient in '{name}'; it must use that variable, through "
                "differentiable torch functions and without .detach(), .item() or NumPy"
            )
        gradient = torch.cat(present)
        if not gradient.isfinite().reshape(len(gradient), -1).all(1).any():
            raise InputError(
                f"the function's gradient in '{name}' is not finite; look for the root, logarithm "
                "or angle of a zero"
            )
        if not gradient.any():
            warn(f"the function's gradient in '{name}' is zero, so the search may not improve it")


def _gradients(call: _Call) -> Arrays:
    """Return the gradient of all outputs together, in each variable that they depend on."""
    if not call.outputs.requires_grad:
        return {}
    # With equal weights, the gradients of two opposite constraints would cancel.
    weights = torch.arange(1, 1 + call.outputs.shape[1], device=call.outputs.device)
    with torch.enable_grad():
        total = (call.outputs * weights).sum()
    found = torch.autograd.grad(total, list(call.values.values()), allow_unused=True)
    pairs = zip(call.values, found, strict=True)
    return {name: gradient for name, gradient in pairs if gradient is not None}
