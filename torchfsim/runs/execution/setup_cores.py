"""This machine's cores as the workers of a set-up.

The *set-up* is what a run computes once for all drops, such as searched positions of the atoms. It
is cut into independent *parts*, which *helpers* (further processes) can solve.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchfsim.errors import warn
from torchfsim.plugins.registry import plugins_for
from torchfsim.runs.execution.cluster import Cluster
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.sizing import Load
from torchfsim.runs.execution.task import Portable
from torchfsim.solvers.setup.parts import SetupPart, SetupWorkers, spread_over

_WORTH_HELPERS = 2.0  # seconds of work ahead; a helper takes about as long to start
_MOST_PROCESSES = 4  # one set-up seldom has more parts at a time


@dataclass(frozen=True)
class _PartTask(Portable):
    part: SetupPart

    def solve(self) -> tuple[Any, list[str]]:
        """Return the part's result, and no warnings, since they are raised in this process."""
        return self.part.solve(), []

    def solve_remotely(self) -> tuple[Any, list[str]]:
        with self.elsewhere() as messages:
            return self.part.solve(), messages


class _SetupCores(SetupWorkers):
    """The helpers of ``cores`` start only once there is enough work to repay that."""

    def __init__(self, cores: Cores) -> None:
        self.cores = cores

    @property
    def are_several(self) -> bool:
        return self.cores.has_helpers

    def expect(self, seconds: float) -> None:
        if seconds > _WORTH_HELPERS:
            self.cores.start()

    def solve(self, parts: Sequence[SetupPart]) -> list[Any]:
        if any(plugins_for(part.config) for part in parts):  # A user's code stays in this process.
            return super().solve(parts)
        longest_first = sorted(parts, key=lambda part: -part.seconds)
        # This process takes the longest part, so only the others could repay starting helpers.
        self.expect(sum(part.seconds for part in longest_first[1:]))
        if len(parts) < 2 or not self.are_several:
            return super().solve(parts)
        results = {}
        tasks = (_PartTask(part.config, part) for part in longest_first)
        for task, (result, messages) in self.cores.map(tasks, _PartTask.solve):
            results[task.part] = result
            for message in messages:
                warn(message)
        return [results[part] for part in parts]


@contextlib.contextmanager
def setup_on_cores(workers: Cluster | Cores, load: Load) -> Iterator[None]:
    """Spread the parts of set-ups over a run's ``workers``, if they are several local cores.

    Otherwise the set-up gets helpers of its own, so that it changes nothing in how the run solves.
    """
    with contextlib.ExitStack() as stack:
        if isinstance(workers, Cores) and workers.processes > 1:
            cores = workers
        else:
            cores = stack.enter_context(Cores(min(load.most_processes, _MOST_PROCESSES)))
        with spread_over(_SetupCores(cores)):
            yield
