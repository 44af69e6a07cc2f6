"""The independent parts of a set-up, and the cores that run them.

A *set-up* is what a run computes once, before its first drop. Each part runs on one thread, and the
settings alone decide how a set-up is cut into parts. So its result is the same on any number of
cores.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch

from torchfsim.config import Config
from torchfsim.devices import device_for_plugins, made_current
from torchfsim.errors import RunError, is_out_of_memory
from torchfsim.kernels import switch
from torchfsim.plugins import registry


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def on_one_thread(config: Config, task: str) -> Iterator[None]:
    """Run on one thread, since more would change the rounding. ``task`` names the job in errors."""
    cpu = torch.device("cpu")
    for_users_code = device_for_plugins(config, cpu) if registry.plugins_for(config) else cpu
    try:
        with threads(1), switch.off_if_never(config.run.compile), made_current(for_users_code):
            yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise RunError(f"{task} ran out of memory; reduce the atoms, users or waves") from None


@dataclass(frozen=True, eq=False)
class SetupPart:
    """A piece of a set-up that any process can compute."""

    config: Config
    task: str  # what it is a part of, in words
    function: Callable[[], Any]  # it must be one that can be pickled
    seconds: float  # a rough estimate

    def solve(self) -> Any:
        """Return the result. Any parts within this part run in the same process."""
        with on_one_thread(self.config, self.task), torch.no_grad(), spread_over(SetupWorkers()):
            return self.function()


class SetupWorkers:
    """What solves the parts. This class has only the present process; a run gives it more."""

    @property
    def are_several(self) -> bool:
        return False

    def expect(self, seconds: float) -> None:
        """Get ready for about so many ``seconds`` of work."""

    def solve(self, parts: Sequence[SetupPart]) -> list[Any]:
        """Return the parts' results, in their order."""
        return [part.solve() for part in parts]


_WORKERS: ContextVar[SetupWorkers | None] = ContextVar("set-up workers", default=None)


@contextlib.contextmanager
def spread_over(workers: SetupWorkers) -> Iterator[None]:
    """Let ``workers`` solve the parts of all set-ups within the context."""
    token = _WORKERS.set(workers)
    try:
        yield
    finally:
        _WORKERS.reset(token)


def setup_workers() -> SetupWorkers:
    return _WORKERS.get() or SetupWorkers()
