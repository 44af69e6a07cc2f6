"""The public ``maximise``, and the ``Maximum`` that it returns.

A *drop* is one instance of the data, and *candidates* are designs that compete for it. The *work*
is the one number that scales their count and their steps. Unless it is given, it is doubled until
the *search gap*, the share that a far longer search still adds, is as small as ``effort`` asks.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfsim.algebra import TURN
from torchfsim.caller import usual_modes
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike
from torchfsim.function_search.answers import Answers
from torchfsim.function_search.problem import FunctionProblem, UserFunction, of_drops
from torchfsim.function_search.search import FunctionSearch
from torchfsim.function_search.starts import start_from
from torchfsim.function_search.variables import Arrays, Variables
from torchfsim.maximising.arguments import (
    check_names,
    check_options,
    check_size,
    checked_arrays,
    common_device,
)
from torchfsim.maximising.measuring import LEAST_LONGER_WORK, search_at_effort
from torchfsim.maximising.shared import fit_shared
from torchfsim.maximising.trial import try_out
from torchfsim.maximising.watching import watching
from torchfsim.model.ignored_errors import collecting_ignored_errors, note_ignored_errors
from torchfsim.records import pick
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
        history: [B, T + 1], the best objective at the start and after each of the T steps, or NaN
            until the constraints hold.
        search_gap: What a far longer search added on the first drops, as a share of the objective.
            It is None if ``work`` was given.
        ok: [B], whether the drop has a finite objective and meets the constraints.
        work: The size of each drop's search, to which its time is about proportional.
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
    first: int = 0,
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
        seed: The seed of the random starts.
        constraints: Takes keywords as ``function`` does, and returns [rows] or [rows, C]. Each
            entry must end at 0 or above.
        start: Values [B, ...] or [1, ...] of some variables. Half of the candidates begin there.
        shared: The variables that all drops share. They maximise the mean over the drops.
        work: Fixes the length of the search, from 1 to 4096, so that no search gap is measured.
        first: The index of the first drop, as in ``draw_channels``. A drop's random starts depend
            only on the seed and on its index, so with a given ``work`` its result is the same in
            any batch.
        dtype: The real precision of what ``function`` gets: ``torch.float64`` or ``float32``.
        chunk: Drops that are searched at once. Default: as many as fit the memory.
        progress: Whether to show a progress bar. Default: in a terminal.
        tensorboard: A folder to write the curves to.

    Example:
        ``maximise(lambda phases, h: (h * (1j * phases).exp()).sum(1).abs(),
        {"phases": sets.Phases(64)}, {"h": h}).objective``
    """
    shared = [shared] if isinstance(shared, str) else list(shared)
    check_options(effort, seed, work, first, dtype, chunk)
    data = checked_arrays("data", data, dtype)
    start = checked_arrays("start", start, dtype)
    check_names(variables, data, [*start, *shared])
    device = common_device(data or start)
    check_size(variables, work or LEAST_LONGER_WORK[effort], device)
    start = {name: value.to(device) for name, value in start.items()}
    lengths = {name: len(array) for name, array in (data | start).items()}
    count = check_drops(**lengths) if lengths else 1

    names = [*variables, *data]
    problem = FunctionProblem(
        UserFunction("the function", function, names),
        None if constraints is None else UserFunction("constraints", constraints, names),
        Variables(variables, device, dtype),
        data,
    )
    drops = _drops_with_finite_data(problem, count)
    checked_start = start_from(start, problem.variables)
    with _warning_of_ignored_errors(problem):
        row_bytes, constraint_count = try_out(problem, checked_start, drops)
    problem = replace(problem, constraint_count=constraint_count)
    search = FunctionSearch(problem, checked_start, seed, row_bytes, chunk, first)

    with watching(progress, tensorboard) as watcher:
        common: Arrays = {}  # the values [1, ...] of the shared variables
        shared_gap = None
        if shared:
            search, common, shared_gap = fit_shared(
                search, variables, shared, drops, effort, work, watcher
            )
        measured = search_at_effort(search, drops, effort, work, watcher, name="solving")
        found = measured.answers
        searched = found.score.isfinite() & ~found.lacks_gradient
        solved = searched & (found.score > UNMET)  # A lower score marks a broken constraint.
        history = Unit().shown(found.history)  # with NaN for such scores
        watcher.finish(history[solved])

    def of_all_drops(value: Tensor, kept: Tensor) -> Tensor:
        """Return [B, ...], with NaN in the drops that were not searched or are not ``kept``."""
        empty = value.new_full((count, *value.shape[1:]), torch.nan)
        return empty.index_copy(0, drops, pick(kept, value, empty[:1]))

    values = found.values | of_drops(common, drops)
    gap = max((each for each in (shared_gap, measured.gap) if each is not None), default=None)
    _warn_of_failures(found, count)
    _warn_of_gap(gap, effort)
    for name, each in variables.items():
        if isinstance(each, Phases):
            _warn_of_unwrapped_phases(name, values[name][solved])
    objective = of_all_drops(found.score, solved)
    return Maximum(
        values={name: of_all_drops(values[name], searched) for name in variables},
        objective=objective,
        history=of_all_drops(history, solved),
        search_gap=gap,
        ok=objective.isfinite(),
        work=measured.work,
    )


def _drops_with_finite_data(problem: FunctionProblem, count: int) -> Tensor:
    """Return the indices of the drops that can be searched."""
    usable = torch.ones(count, dtype=torch.bool, device=problem.variables.device)
    for name, array in problem.data.items():
        # In data that only the constraints take, infinity stands for no limit.
        sound = array.isfinite() if name in problem.function.names else ~array.isnan()
        usable &= sound.reshape(len(array), -1).all(1)
    if not usable.any():
        raise InputError("the data of every drop hold NaN or infinity")
    return usable.nonzero()[:, 0]


@contextlib.contextmanager
def _warning_of_ignored_errors(problem: FunctionProblem) -> Iterator[None]:
    """Warn if a layout, or a call within the context, has a config with pilots or errors."""
    with collecting_ignored_errors() as ignored:
        for layout in problem.variables.layouts.values():
            note_ignored_errors(layout.config)
        yield
    if ignored:
        warn(
            f"maximise ignores {' and '.join(sorted(ignored))}, so its result is for a known "
            "channel and exact hardware, unless your function applies them. To be judged as joint "
            "is, call maximise within a method that you give to register_method"
        )


def _warn_of_failures(found: Answers, count: int) -> None:
    finite = found.score.isfinite()
    if failed := count - int(finite.sum()):
        warn(f"{failed} of {count} drops have data or values that are not finite, and give NaN")
    if stuck := int((finite & found.lacks_gradient).sum()):
        warn(
            f"in {stuck} of {count} drops the function's gradient is not finite, so they give NaN; "
            "look for the root, logarithm or angle of a zero, or an SVD with equal singular values"
        )
    if unmet := int((finite & ~found.lacks_gradient & (found.score <= UNMET)).sum()):
        warn(f"in {unmet} of {count} drops no design met the constraints, so they give NaN")


def _warn_of_unwrapped_phases(name: str, phases: Tensor) -> None:
    if ((phases < 0) | (phases > TURN)).any():
        warn(
            f"'{name}' is returned with phases outside [0, 2π), because adding 2π to them changes "
            "the function or breaks a constraint. For an angle with limits, use Interval"
        )


def _warn_of_gap(gap: float | None, effort: str) -> None:
    if gap is not None and gap > EFFORTS[effort].tolerance:
        warn(
            f"the search reached its limit of work with a search gap of {100 * gap:.1f} %, above "
            f"the {100 * EFFORTS[effort].tolerance:g} % that effort = {effort} aims at, so "
            "better designs exist. Give a larger work or a good start"
        )
