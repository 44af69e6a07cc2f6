"""One chunk's work, which any process on any machine can do."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torchfsim import registry
from torchfsim.config import Config
from torchfsim.errors import FsimWarning, RunError, is_out_of_memory
from torchfsim.fusion import fusing
from torchfsim.model.channels import Channels
from torchfsim.model.drops import draw_channels
from torchfsim.records import join, take
from torchfsim.runs.devices import device_name, resolve_device
from torchfsim.runs.trace import Record, Tracer
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.preparation import prepare
from torchfsim.solvers.problem import Observer
from torchfsim.solvers.result import Result
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.starts import Design, Init


def init_for(init: Init, start: int, stop: int) -> Init:
    return take(init, slice(start, stop)).copy() if isinstance(init, Design) else init


@dataclass(frozen=True)
class Answer:
    result: Result
    device: str
    records: list[Record] = field(default_factory=list)  # unless they were passed on live
    warnings: list[str] = field(default_factory=list)
    portfolio: Portfolio | None = None  # if the task prepared it


@dataclass(frozen=True)
class Task:
    config: Config
    span: range
    channels: Channels | None  # None if they are to be drawn
    init: Init
    portfolio: Portfolio | None
    fuse: bool = False
    traced: bool = False
    prepares: bool = False  # whether it is its whole run, and finds the portfolio itself
    plugins: dict[registry.Key, registry.Plugin] = field(
        default_factory=dict
    )  # they travel with it

    def __post_init__(self) -> None:
        self.plugins.update(
            registry.plugins_for(self.config.solver.method, self.config.solver.objective)
        )

    def solve(self, live: Callable[[Record], None] | None = None) -> Answer:
        """On the device of ``run.device``, where the result stays."""
        if self.prepares:
            portfolio = prepare(self.config, self.channels, self.init)
            answer = replace(self, portfolio=portfolio, prepares=False).solve(live)
            return replace(answer, portfolio=portfolio)
        device, span = resolve_device(self.config.run.device), self.span
        if self.channels is None:
            channels = draw_channels(self.config, len(span), first=span.start, device=device)
        else:
            channels = self.channels.to(device)
        records: list[Record] = []
        tracer = (
            Tracer(self.config, live or records.append, channels.finite()) if self.traced else None
        )
        with fusing(self.fuse):
            result = self._halving(channels, self.init, tracer)
        return Answer(result, device_name(device), records)

    def solve_remotely(self) -> Answer:
        """The same for another process, which gets the warnings too."""
        registry.adopt(self.plugins)
        with warnings.catch_warnings(record=True, action="always", category=FsimWarning) as caught:
            answer = self.solve()
        said = [str(w.message) for w in caught or [] if issubclass(w.category, FsimWarning)]
        return replace(answer, result=answer.result.to("cpu"), warnings=said)

    def _halving(self, channels: Channels, init: Init, observer: Observer | None) -> Result:
        """If memory runs out, solve the batch's halves. Only the first half is observed."""
        try:
            return solve_batch(self.config, channels, init, self.portfolio, observer)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        # Outside the handler, the failed attempt's tensors are no longer held by its traceback.
        if len(channels) == 1:
            raise RunError(
                f"{channels.device} has too little free memory for even one drop of this size"
            )
        half, count = len(channels) // 2, len(channels)
        first = self._halving(channels[:half], init_for(init, 0, half), observer)
        return join([first, self._halving(channels[half:], init_for(init, half, count), None)])
