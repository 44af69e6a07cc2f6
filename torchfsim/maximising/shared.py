"""Variables that all drops share.

A *drop* is one instance of the data, and its *own* variables are those that are not shared. The fit
treats many *training* drops as one problem, whose objective is their mean. Each *row* of that
search, one candidate design, holds the shared variables once and a copy of the own ones per drop.
The *work* scales a search, and its *search gap* is the share that a far longer one still adds.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.errors import InputError, warn
from torchfsim.function_search.kinds import Kind
from torchfsim.function_search.problem import of_drops
from torchfsim.function_search.search import FunctionSearch
from torchfsim.function_search.starts import Start
from torchfsim.function_search.variables import Arrays, Variables
from torchfsim.maximising.measuring import SAMPLE, search_at_effort
from torchfsim.maximising.watching import Watcher
from torchfsim.search.budget import EFFORTS
from torchfsim.sets import Layout, Set


def fit_shared(
    search: FunctionSearch,
    sets: Mapping[str, Set | Layout],
    shared: list[str],
    drops: Tensor,
    effort: str,
    work: int | None,
    watcher: Watcher,
) -> tuple[FunctionSearch, Arrays, float | None]:
    """Fit the ``shared`` variables, in one search that holds every drop's own variables too.

    Returns:
        The search for each drop's own variables, which has the shared values as data; those
        values [1, ...]; and the search gap of the fit.
    """
    problem = search.problem
    device = problem.variables.device
    dtype = problem.variables.dtype
    training = _training_drops(search, drops, work or EFFORTS[effort].least_work)
    every_drop = torch.arange(int(drops[-1]) + 1, device=device)
    own = {name: each for name, each in sets.items() if name not in shared}

    def of_training(arrays: Arrays) -> Arrays:
        return {k: x[:1] if k in shared else x for k, x in of_drops(arrays, training).items()}

    variables = Variables(sets, device, dtype, copies=dict.fromkeys(own, len(training)))
    all_in_one_row = replace(
        problem,
        variables=variables,
        data={k: x if len(x) == 1 else x[training] for k, x in problem.data.items()},
        drops_per_row=len(training),
        constraint_count=problem.constraint_count * len(training),
    )
    start = Start(of_training(search.start.free), of_training(search.start.values))
    fit = replace(search, problem=all_in_one_row, start=start)
    only_drop = drops.new_zeros(1)  # The joint problem counts as a single drop.
    fitted = search_at_effort(fit, only_drop, effort, work, watcher, name="shared")

    def for_each_drop(fitted_arrays: Arrays, given: Arrays) -> Arrays:
        """Return the own variables as fitted, in the other drops as given, or else as NaN."""
        arrays = {}
        for name in own:
            missing = torch.full_like(fitted_arrays[name][:1], torch.nan)
            others = of_drops({name: given.get(name, missing)}, every_drop)[name]
            arrays[name] = others.index_copy(0, training, fitted_arrays[name])
        return arrays

    answers = fitted.answers
    starts = Start(
        for_each_drop(answers.free, search.start.free),
        for_each_drop(answers.values, search.start.values),
    )
    common = {name: answers.values[name] for name in shared}
    rest = replace(problem, variables=Variables(own, device, dtype), data=problem.data | common)
    return replace(search, problem=rest, start=starts), common, fitted.gap


def _training_drops(search: FunctionSearch, drops: Tensor, work: int) -> Tensor:
    """Return the first drops that fit the memory, without any that would spoil their mean."""
    # One candidate of the plain kind for each drop shows which have a finite value and gradient.
    trial = search.first_candidates(drops, [Kind()], search.rows_per_call)
    lacks_gradient = trial.lacks_gradient_around(trial.x, trial.points[trial.layout])
    usable = drops[trial.score.isfinite() & ~lacks_gradient]
    if not len(usable):
        raise InputError(
            "no drop has a finite value and gradient where the search begins, so the shared "
            "variables cannot be fitted; give a start"
        )
    training = usable[: max(search.drops_that_fit(work), SAMPLE)]
    if len(training) < len(usable):
        warn(f"the shared variables are fitted on the first {len(training)} drops, to fit memory")
    return training
