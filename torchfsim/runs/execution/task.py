"""One chunk's work, which any process on any machine can do."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch

from torchfsim.config import Config
from torchfsim.devices import device_name, resolve_device
from torchfsim.errors import FsimWarning, RunError, is_out_of_memory, warn
from torchfsim.kernels.switch import fusing
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.plugins import registry
from torchfsim.records import take
from torchfsim.runs.execution.sizing import drops_that_fit
from torchfsim.runs.reporting.trace import Record, Tracer
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.portfolio import Preparation
from torchfsim.solvers.preparation import prepare
from torchfsim.solvers.problem import Observer
from torchfsim.solvers.result import Result, joined
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.starts.state import Design, Init


def init_for(init: Init, start: int, stop: int) -> Init:
    return take(init, slice(start, stop)).copy() if isinstance(init, Design) else init


@dataclass(frozen=True)
class Answer:
    result: Result
    device: str
    records: list[Record] = field(default_factory=list)  # unless they were passed on live
    warnings: list[str] = field(default_factory=list)
    preparation: Preparation | None = None  # if the task made it
    piece: int | None = None  # the drops that were solved at once, if memory ran out
    channels: Channels | None = None  # if a user's model drew them


@dataclass(frozen=True)
class Task:
    config: Config
    span: range
    channels: Channels | None  # None if they are to be drawn
    init: Init
    preparation: Preparation | None  # None if the task is its whole run, and makes it itself
    fuse: bool = False
    traced: bool = False
    piece: int | None = None  # the most drops to solve at once
    plugins: dict[registry.Key, registry.Plugin] = field(
        default_factory=dict
    )  # they travel with it
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)  # of users' code

    def __post_init__(self) -> None:
        self.plugins.update(registry.plugins_for(self.config))

    def solve(self, live: Callable[[Record], None] | None = None) -> Answer:
        """On the device of ``run.device``, where the result stays."""
        if self.preparation is None:
            made = prepare(self.config, self.channels, self.init)
            return replace(replace(self, preparation=made).solve(live), preparation=made)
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
            result, piece = self._in_pieces(channels, tracer)
        modelled = channels if self.config.channel.is_modelled else None
        return Answer(result, device_name(device), records, piece=piece, channels=modelled)

    def solve_remotely(self) -> Answer:
        """The same for another process, which gets the warnings too."""
        registry.adopt(self.plugins)
        torch.set_default_dtype(self.default_dtype)
        with warnings.catch_warnings(record=True, action="always", category=FsimWarning) as caught:
            answer = self.solve()
        said = [str(w.message) for w in caught or [] if issubclass(w.category, FsimWarning)]
        channels = answer.channels and answer.channels.to("cpu")
        return replace(answer, result=answer.result.to("cpu"), warnings=said, channels=channels)

    def _in_pieces(
        self, channels: Channels, observer: Observer | None
    ) -> tuple[Result, int | None]:
        """The result, and the size of the pieces if memory ran out. The first one is observed."""
        parts: list[Result] = []
        done, piece, count = 0, self.piece, len(channels)
        # A chunk may have been cut before its search was measured to need more candidates.
        work = self.preparation.work if self.preparation else None
        raised = (work or 0) > EFFORTS[self.config.solver.effort].least_work
        most = drops_that_fit(self.config, channels.device, work) if raised else count
        while done < count:
            stop = min(done + min(piece or count, most), count)
            whole = stop - done == count
            part = channels if whole else channels[done:stop]
            init = self.init if whole else init_for(self.init, done, stop)
            try:
                seen = None if parts else observer
                parts.append(solve_batch(self.config, part, init, self.preparation, seen))
                done = stop
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                piece = (stop - done) // 2
            if piece == 0:
                raise RunError(
                    f"{channels.device} has too little free memory for even one drop of this size"
                )
        return joined(parts), piece


class Pieces:
    """How many drops fit at once. Once a chunk has run out of memory, later ones do not try."""

    size: int | None = None

    def learn(self, answer: Answer) -> None:
        if answer.piece and answer.piece < (self.size or answer.piece + 1):
            self.size = answer.piece
            warn(
                f"{answer.device} ran out of memory, so the run goes on with {self.size} drops at "
                f"a time; --chunk {self.size} avoids the failed attempts"
            )
