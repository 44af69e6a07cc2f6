"""Variables that all drops share."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchfsim.errors import warn
from torchfsim.functions.rows import Rows
from torchfsim.functions.solver import SAMPLE, Solver
from torchfsim.functions.variables import Values, Variables
from torchfsim.search.budget import EFFORTS
from torchfsim.search.effort import Calibration
from torchfsim.sets import Layout, Set


def with_shared(
    solver: Solver,
    sets: Mapping[str, Set | Layout],
    shared: list[str],
    drops: Tensor,
    effort: str,
    work: int | None,
) -> tuple[Solver, Values, Calibration | None]:
    """Fit the ``shared`` variables, in one search that holds every drop's own variables too.

    Returns:
        The solver of what is left for each drop, which has the shared values as data; those
        values; and what was measured of the search.
    """
    model, form = solver.model, (solver.model.variables.device, solver.model.variables.dtype)
    trial = Rows(model, drops, *model.variables.drawn(solver.seed, "trial", drops, 1), solver.batch)
    usable = drops[trial.score.isfinite()]
    training = usable[: max(solver.drops_that_fit(work or EFFORTS[effort].least_work), SAMPLE)]
    if len(training) < len(usable):
        warn(f"the shared variables are fitted on the first {len(training)} drops, to fit memory")

    def of_training(arrays: Values) -> Values:
        return {name: x if len(x) == 1 else x[training] for name, x in arrays.items()}

    own, count = {name: each for name, each in sets.items() if name not in shared}, len(training)
    variables, data = Variables(sets, *form, dict.fromkeys(own, count)), of_training(model.data)
    joined = replace(
        model, variables=variables, data=data, together=count, count=model.count * count
    )
    start = {k: x[:1] if k in shared else x for k, x in of_training(solver.start).items()}
    first = replace(solver, model=joined, start=start)
    found, _, measured = first.at_effort(drops[:1] * 0, effort, work, "shared")

    values, starts = variables.values(found.x, found.points), {}
    for name in own:  # A start is drawn where it is NaN.
        empty = values[name].new_full((int(drops[-1]) + 2, *values[name].shape[1:]), torch.nan)
        starts[name] = empty.index_copy(0, training, values[name])
    common = {name: values[name] for name in shared}
    rest = replace(model, variables=Variables(own, *form), data=model.data | common)
    return replace(solver, model=rest, start=starts), common, measured
