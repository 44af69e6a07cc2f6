"""A trial of the user's function on a few rows, before any search."""

import torch
from torch import Tensor

from torchfsim.errors import InputError, RunError, warn
from torchfsim.function_search.problem import FunctionProblem
from torchfsim.function_search.variables import Arrays

_ROWS = 7  # seldom the size of another axis, with which the rows could be confused
_TRIED = 8  # drops, until one has a finite value


def try_out(problem: FunctionProblem, drops: Tensor) -> tuple[int, int]:
    """Refuse a function that would mislead the search. Return a row's bytes and constraints."""
    failure = None
    for drop in drops[:_TRIED].split(1):
        values = problem.variables.values(*problem.variables.drawn(0, "trial", drop, _ROWS))
        values = {name: value.detach().clone().requires_grad_() for name, value in values.items()}
        data = problem.data_of(drop.expand(_ROWS))
        try:
            outputs, size = _recorded(problem, values, data, _ROWS)
        except RunError as error:
            if not isinstance(error.__cause__, torch.linalg.LinAlgError):
                raise
            failure = error
            continue
        if outputs[:, 0].isfinite().any():
            first = [{name: x[:2] for name, x in table.items()} for table in (values, data)]
            fewer, less = _recorded(problem, first[0], first[1], 2)
            _check_rows(outputs[:2].detach(), fewer.detach(), outputs.detach())
            _check_gradients(problem, outputs, values)
            return 3 * max(size - less, 0) // (_ROWS - 2), outputs.shape[1] - 1
    raise failure or InputError("the function is not finite at random values of its variables")


def _recorded(
    problem: FunctionProblem, values: Arrays, data: Arrays, rows: int
) -> tuple[Tensor, int]:
    """Return the value beside the constraints, and the bytes that autograd keeps for them."""
    sizes = [0]

    def count(saved: Tensor) -> Tensor:
        # An axis that is only expanded takes no memory.
        kept = saved[tuple(slice(None if stride else 1) for stride in saved.stride())]
        sizes.append(kept.numel() * saved.element_size())
        return saved.detach()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
        value, constraints = problem.outputs(values, data, rows)
        return torch.cat([value[:, None], constraints], 1), sum(sizes)


def _check_rows(among_many: Tensor, among_few: Tensor, every: Tensor) -> None:
    finite = every.nan_to_num(0, 0, 0)
    slack = 1e-3 * finite.std(0) + 1e-5 * finite.abs().amax(0)
    if among_few.shape != among_many.shape or ((among_many - among_few).abs() > slack).any():
        raise InputError(
            "a row's value changes with the other rows, or from call to call; give each sum, mean, "
            "norm and max its axes, and pass random numbers as data"
        )


def _check_gradients(problem: FunctionProblem, outputs: Tensor, values: Arrays) -> None:
    gradients: tuple[Tensor | None, ...] = (None,) * len(values)
    if outputs.requires_grad:
        with torch.enable_grad():
            total = (outputs * torch.arange(1, 1 + outputs.shape[1], device=outputs.device)).sum()
        gradients = torch.autograd.grad(total, list(values.values()), allow_unused=True)
    for name, gradient in zip(values, gradients, strict=True):
        if gradient is None:
            raise InputError(
                f"the function has no gradient in '{name}'; it must use that variable, through "
                "differentiable torch functions and without .detach(), .item() or NumPy"
            )
        if not gradient.isfinite().reshape(_ROWS, -1).all(1).any():
            raise InputError(
                f"the function's gradient in '{name}' is not finite; look for the root, logarithm "
                "or angle of a zero"
            )
        if not gradient.any():
            warn(f"the function's gradient in '{name}' is zero, so the search may not improve it")
