"""The public ``maximise``."""

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.caller import usual_modes
from torchfsim.errors import InputError, suggestion, warn
from torchfsim.files.disk import PathLike
from torchfsim.functions.calls import Model, UserFunction
from torchfsim.functions.checks import try_out
from torchfsim.functions.shared import with_shared
from torchfsim.functions.solver import Solver
from torchfsim.functions.variables import Values, Variables
from torchfsim.functions.watching import watching
from torchfsim.model.ignored_errors import collecting_ignored_errors, note_ignored_errors
from torchfsim.records import as_tensor, cast, pick
from torchfsim.search.budget import EFFORTS
from torchfsim.search.units import UNMET, Unit
from torchfsim.sets import Layout, Phases, Set
from torchfsim.shapes import check_drops


@dataclass(frozen=True, eq=False)
class Maximum:
    """What ``maximise`` found for B drops, on the data's device.

    Attributes:
        values: Each variable, [B, ...]. A shared one is the same in all drops.
        objective: [B], the function at those values. It is NaN where ``ok`` is false.
        history: [B, T + 1], the best objective after each step, or NaN until the constraints hold.
        search_gap: What a far longer search added on the first drops, as a share of the objective.
            It is None if ``work`` was given.
        ok: [B], whether the drop has a finite objective and meets the constraints.
        work: That which each drop's search got.
    """

    values: dict[str, Tensor]
    objective: Tensor
    history: Tensor
    search_gap: float | None
    ok: Tensor
    work: int


@usual_modes()
@torch.no_grad()
def maximise(
    function: Callable[..., Tensor],
    variables: Mapping[str, Set | Layout],
    data: Mapping[str, Any] | None = None,
    effort: str = "normal",
    seed: int = 0,
    *,
    constraints: Callable[..., Tensor] | None = None,
    start: Mapping[str, Any] | None = None,
    shared: Collection[str] = (),
    work: int | None = None,
    dtype: torch.dtype = torch.float64,
    chunk: int | None = None,
    progress: bool | None = None,
    tensorboard: PathLike | None = None,
) -> Maximum:
    """Maximise a differentiable function for all drops at once, on the data's device.

    Args:
        function: Gets the variables and the data as keywords, with one row for each candidate of
            each drop, and returns one real value for each row.
        variables: For each name, its set from ``torchfsim.sets``.
        data: For each name, an array [B, ...]. A first axis of length 1 serves all drops.
        effort: ``quick``, ``normal`` or ``thorough``, for a search gap of 8, 2 or 0.5 %.
        seed: Of the random starts.
        constraints: Takes keywords as ``function`` does, and returns [rows] or [rows, C]. Each
            entry must end at 0 or above.
        start: Values [B, ...] or [1, ...] of some variables. Half of the candidates begin there.
        shared: The variables that all drops share. They maximise the mean over the drops.
        work: Fixes the length of the search, from 1 to 4096, so that no search gap is measured.
        dtype: The real precision of what ``function`` gets: ``torch.float64`` or ``float32``.
        chunk: Drops that are searched at once. Default: as many as fit the memory.
        progress: Whether to show a progress bar. Default: in a terminal.
        tensorboard: A folder to write the curves to.

    Example:
        ``maximise(lambda phases, h: (h * (1j * phases).exp()).sum(1).abs(),
        {"phases": sets.Phases(64)}, {"h": h}).objective``
    """
    shared = [shared] if isinstance(shared, str) else list(shared)
    _check_options(effort, seed, work, dtype, chunk)
    data, start = _arrays("data", data, dtype), _arrays("start", start, dtype)
    _check_names(variables, data, [*start, *shared])
    device = _device(data or start)
    start = {name: value.to(device) for name, value in start.items()}
    count = check_drops(**{name: len(x) for name, x in (data | start).items()} or {"drops": 1})
    names = [*variables, *data]
    model = Model(
        UserFunction("the function", function, names),
        None if constraints is None else UserFunction("constraints", constraints, names),
        Variables(variables, device, dtype),
        data,
    )
    usable = torch.ones(count, dtype=torch.bool, device=device)
    for value in data.values():
        usable &= value.isfinite().reshape(len(value), -1).all(1)
    if not usable.any():
        raise InputError("the data of every drop hold NaN or infinity")
    drops = usable.nonzero()[:, 0]
    with collecting_ignored_errors() as ignored:
        for layout in model.variables.layouts.values():
            note_ignored_errors(layout.config)
        row_bytes, constraint_count = try_out(model, drops)
    if ignored:
        warn(
            f"maximise ignores {' and '.join(sorted(ignored))}, so its result is for a known "
            "channel and exact hardware, unless your function applies them. To be judged as joint "
            "is, call maximise within a method that you give to register_method"
        )
    model = replace(model, count=constraint_count)

    with watching(progress, tensorboard) as watcher:
        solver, gaps = Solver(model, start, seed, row_bytes, watcher.step, chunk), []
        common: Values = {}
        if shared:
            solver, common, first = with_shared(solver, variables, shared, drops, effort, work)
            gaps.append(first)
        found, work, last = solver.at_effort(drops, effort, work, "solving")
        values = solver.model.variables.values(found.x, found.points)
        values |= {name: x.expand(len(drops), *x.shape[1:]) for name, x in common.items()}
        history, solved = Unit().shown(found.history), found.score > UNMET
        watcher.finish(history[solved])

    def of_all(value: Tensor, kept: Tensor) -> Tensor:
        empty = value.new_full((count, *value.shape[1:]), torch.nan)
        return empty.index_copy(0, drops, pick(kept, value, empty[:1]))

    for name, each in variables.items():
        values[name] = values[name] % TURN if isinstance(each, Phases) else values[name]
    objective, finite = of_all(found.score, solved), found.score.isfinite()
    gap = max((each.gap for each in (*gaps, last) if each), default=None)
    _warn(count, count - int(finite.sum()), int((finite & ~solved).sum()), gap, effort)
    values = {name: of_all(values[name], finite) for name in variables}
    return Maximum(values, objective, of_all(history, solved), gap, objective.isfinite(), work)


def _warn(count: int, failed: int, unmet: int, gap: float | None, effort: str) -> None:
    if failed:
        warn(f"{failed} of {count} drops have data or values that are not finite, and give NaN")
    if unmet:
        warn(f"in {unmet} of {count} drops no design met the constraints, so they give NaN")
    if gap is not None and gap > EFFORTS[effort].tolerance:
        warn(
            f"the search reached its limit of work with a search gap of {100 * gap:.1f} %, above "
            f"the {100 * EFFORTS[effort].tolerance:g} % that effort = {effort} aims at. At a high "
            "SNR, compute the precoder inside the function in place of searching for it"
        )


def _check_options(
    effort: str, seed: int, work: int | None, dtype: torch.dtype, chunk: int | None
) -> None:
    if effort not in list(EFFORTS):
        raise InputError(f"effort must be {', '.join(EFFORTS)}, not {effort!r}")
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    ranges = ("seed", seed, 0, 2**63 - 1), ("work", work, 1, 4096), ("chunk", chunk, 1, 10**9)
    for name, value, least, most in ranges:
        whole = isinstance(value, numbers.Integral) and least <= int(value) <= most
        if not whole and (value is not None or name == "seed"):
            raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")


def _check_names(variables: Any, data: Values, used: list[str]) -> None:
    if not isinstance(variables, Mapping) or not variables:
        raise InputError('variables must name at least one set, as in {"phases": sets.Phases(64)}')
    for name, each in variables.items():
        if not isinstance(each, Set | Layout) or not hasattr(each, "shape"):
            raise InputError(
                f"the variable '{name}' needs a set from torchfsim.sets, or a subclass of Set that "
                f"calls super().__init__(*shape), not {type(each).__name__}"
            )
        if name in data:
            raise InputError(f"'{name}' is both a variable and data")
    for name in used:
        if name not in variables:
            raise InputError(f"'{name}' is not a variable{suggestion(str(name), variables)}")


def _arrays(label: str, arrays: Mapping[str, Any] | None, dtype: torch.dtype) -> Values:
    if not isinstance(arrays, Mapping | None):
        raise InputError(f"{label} must be a dict of arrays, not {type(arrays).__name__}")
    return {name: _array(f"{label} '{name}'", x, dtype) for name, x in (arrays or {}).items()}


def _array(label: str, value: Any, dtype: torch.dtype) -> Tensor:
    try:
        array = as_tensor(value)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be an array, not {type(value).__name__}") from None
    if array.device.type == "mps":
        raise InputError(
            f"{label} is on Apple's MPS, which lacks the float64 that the search needs whatever "
            "dtype is; move it with .cpu()"
        )
    if not array.dim() or not len(array):
        raise InputError(f"{label} needs a first axis that counts the drops")
    array = cast(array.detach(), dtype)
    return array.clone() if array.is_inference() else array


def _device(arrays: Values) -> torch.device:
    devices = {value.device: name for name, value in arrays.items()}
    if len(devices) > 1:
        listed = " and ".join(f"'{name}' on {device}" for device, name in devices.items())
        raise InputError(f"the data must be on one device, but there is {listed}")
    return next(iter(devices), torch.device("cpu"))
