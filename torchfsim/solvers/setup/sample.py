"""The drops on which ``joint``'s work is measured, and searching several such samples at once.

The *work* is the one number that sets a search's candidates and steps. *Far moves* are jumps of
atoms to places that no gradient leads to. Each point of a sweep has a sample, and samples that
differ only in their powers can be searched as one batch.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfsim.records import Batch, broadcast, take
from torchfsim.solvers.methods.joint.ascent import ascend
from torchfsim.solvers.outcome import State
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.request import Request

# A ``Problem`` has unit power and noise, so these settings change only its channels.
_POWERS = {"system.power_dbm": 0, "system.noise_dbm": 0}


class SampleSearch(NamedTuple):
    """One search of a sample."""

    work: int | None  # None for that of the request, with its number of iterations
    far_moves: bool
    drops: int | None = None  # how many of the first drops; None is all


@dataclass(frozen=True, eq=False)
class Sample:
    """The first usable drops of a run, as ``joint`` would get them."""

    problem: Problem
    start: State
    request: Request

    @property
    def atoms_move(self) -> bool:
        """Whether each drop's atoms can move on their own."""
        return "P" in self.request.blocks and self.problem.layouts().moves

    def first(self, drops: int | None) -> "Sample":
        rows = slice(drops)
        return Sample(self.problem.take(rows), take(self.start, rows), self.request)

    def request_for(self, search: SampleSearch) -> Request:
        request = replace(self.request, far_moves=search.far_moves)
        if search.work is None:
            return request
        return replace(request, work=search.work, iterations=None)

    def kind(self) -> Hashable:
        """Return what must be equal in samples of drawn drops, for one search to serve them."""
        return self.problem.config.replace(_POWERS), _constants(self.problem.objective)


def scores_of(samples: Sequence[Sample], search: SampleSearch) -> tuple[Tensor, ...]:
    """Search ``samples`` of one ``kind`` as more drops of one problem. Returns each one's scores.

    A drop keeps its index, and with it the random numbers that it would get alone.
    """
    parts = [sample.first(search.drops) for sample in samples]
    problem = parts[0].problem
    start = parts[0].start
    drops = len(problem)
    if len(parts) > 1:
        problems = [part.problem for part in parts]
        problem = replace(
            problem,
            channels=_joined([each.channels for each in problems], drops),
            objective=_joined([each.objective for each in problems], drops),
            index=torch.cat([each.index for each in problems]),
        )
        start = _joined([part.start for part in parts], drops)
    found = ascend(problem, start, parts[0].request_for(search), observer=None)
    scores = found.state.score + 0 * start.score  # NaN in a drop that overflows
    return scores.split(drops)


def _joined(records: Sequence[Any], drops: int) -> Any:
    """Concatenate records that have ``drops`` drops each. A tensor that all share stays shared."""
    changes = {}
    for name, first in vars(records[0]).items():
        values = [getattr(record, name) for record in records]
        if isinstance(first, Batch):
            changes[name] = _joined(values, drops)
        elif isinstance(first, Tensor):
            shared = len(first) < drops and all(torch.equal(first, value) for value in values)
            if not shared:
                changes[name] = torch.cat([broadcast(value, drops) for value in values])
    return records[0].replace(**changes)


def _constants(record: Batch) -> Hashable:
    """Return all of a record that is not a tensor."""
    values = (value for value in vars(record).values() if not isinstance(value, Tensor))
    return tuple(_constants(value) if isinstance(value, Batch) else value for value in values)
