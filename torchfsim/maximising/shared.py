"""Variables that all drops share."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.errors import warn
from torchfsim.function_search.candidates import FunctionCandidates
from torchfsim.function_search.search import FunctionSearch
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
    own = {name: each for name, each in sets.items() if name not in shared}

    def of_training(arrays: Arrays) -> Arrays:
        return {name: x if len(x) == 1 else x[training] for name, x in arrays.items()}

    variables = Variables(sets, device, dtype, dict.fromkeys(own, len(training)))
    all_in_one_row = replace(
        problem,
        variables=variables,
        data=of_training(problem.data),
        drops_per_row=len(training),
        constraint_count=problem.constraint_count * len(training),
    )
    start = {k: x[:1] if k in shared else x for k, x in of_training(search.start).items()}
    fit = replace(search, problem=all_in_one_row, start=start)
    fitted = search_at_effort(fit, drops.new_zeros(1), effort, work, watcher, "shared")

    values = variables.values(fitted.found.x, fitted.found.points)
    starts = {}
    for name in own:  # A start is drawn where it is NaN.
        empty = values[name].new_full((int(drops[-1]) + 2, *values[name].shape[1:]), torch.nan)
        starts[name] = empty.index_copy(0, training, values[name])
    common = {name: values[name] for name in shared}
    rest = replace(problem, variables=Variables(own, device, dtype), data=problem.data | common)
    return replace(search, problem=rest, start=starts), common, fitted.gap


def _training_drops(search: FunctionSearch, drops: Tensor, work: int) -> Tensor:
    """Return the first drops that fit the memory, without any that would spoil their mean."""
    problem = search.problem
    x, points = problem.variables.drawn(search.seed, "trial", drops, 1)
    trial = FunctionCandidates(problem, drops, x, points, search.rows_per_call)
    usable = drops[trial.score.isfinite()]
    training = usable[: max(search.drops_that_fit(work), SAMPLE)]
    if len(training) < len(usable):
        warn(f"the shared variables are fitted on the first {len(training)} drops, to fit memory")
    return training
