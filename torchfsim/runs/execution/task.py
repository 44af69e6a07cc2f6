"""One chunk's work, which any process on any machine can do.

A chunk is the drops of one task, and its span is the range of their indices. It is solved as one
batch, unless memory runs out. A traced task also makes records of its iterations for TensorBoard.
The preparation, or set-up, is what all chunks share. Block curves say what the positions, the
beamforming and the phases had each gained at each iteration of the alternating methods.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace

import torch

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.devices import device_name, made_current, resolve_device
from torchfsim.errors import FsimWarning
from torchfsim.halving import with_halving
from torchfsim.kernels.switch import fusing
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.plugins import registry
from torchfsim.records import take
from torchfsim.runs.execution.sizing import drops_that_fit
from torchfsim.runs.reporting.block_curves import BlockRecorder
from torchfsim.runs.reporting.trace import Record, Tracer
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.outcome import Step
from torchfsim.solvers.result import Result, joined
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.setup.preparation import SetupInputs, prepare
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.starts.state import Design, Init
from torchfsim.stopwatch import Stopwatch


def init_for(init: Init, start: int, stop: int) -> Init:
    """Return the given designs ``start`` to ``stop``. Any other kind of start serves all drops."""
    return take(init, slice(start, stop)).copy() if isinstance(init, Design) else init


@dataclass(frozen=True)
class TaskOutput:
    result: Result
    device: str
    records: list[Record] = field(default_factory=list)  # if the task is traced
    batch_limit: int | None = None  # the drops that were solved at once, if memory ran out
    channels: Channels | None = None  # if a user's model drew them
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0  # of starting, solving and scoring
    one_off_seconds: float = 0.0  # of imports, building layers and compiling, on top of those
    block_curves: torch.Tensor | None = None  # [B, steps, columns], if the task asks for them


@dataclass(frozen=True)
class Portable:
    """Work that another process can do, with the user's code and default precision."""

    config: Config
    _: KW_ONLY
    plugins: dict[registry.Key, registry.Plugin] = field(default_factory=dict)
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    def __post_init__(self) -> None:
        self.plugins.update(registry.plugins_for(self.config))

    @contextlib.contextmanager
    def elsewhere(self) -> Iterator[list[str]]:
        """Adopt the sender's plugins and precision. On exit, the list gets the warnings raised."""
        registry.adopt(self.plugins)
        torch.set_default_dtype(self.default_dtype)
        messages: list[str] = []
        recording = warnings.catch_warnings(record=True, action="always", category=FsimWarning)
        with usual_modes(), recording as caught:
            yield messages
        for warning in caught or []:
            if issubclass(warning.category, FsimWarning):
                messages.append(str(warning.message))


@dataclass(frozen=True)
class SetupTask(Portable):
    """What all chunks of a run share, made ahead of them."""

    inputs: SetupInputs

    def solve(self) -> tuple[Preparation, list[str]]:
        """Return the set-up. Its warnings have been raised here, so the list is empty."""
        stopwatch = Stopwatch()
        preparation = prepare(self.inputs)
        return replace(preparation, seconds=stopwatch.seconds), []

    def solve_remotely(self) -> tuple[Preparation, list[str]]:
        with self.elsewhere() as messages:
            preparation, _ = self.solve()
            return preparation, messages


@dataclass(frozen=True)
class Task(Portable):
    """The drops of one chunk, with all that is needed to solve them."""

    span: range
    channels: Channels | None  # None if they are to be drawn
    init: Init
    preparation: Preparation
    fuse: bool = False  # whether to use compiled code
    traced: bool = False
    batch_limit: int | None = None  # the most drops to solve at once
    rows: torch.Tensor | None = None  # the drops to solve, counted within the chunk; None is all
    records_blocks: bool = False  # whether to return each drop's ``block_curves``

    def solve(self, on_record: Callable[[Record], None] | None = None) -> TaskOutput:
        """Solve the chunk on ``run.device``, where the result stays."""
        device = resolve_device(self.config.run.device)
        span = self.span
        if self.channels is None:
            channels = draw_channels(self.config, len(span), first=span.start, device=device)
        else:
            channels = self.channels.to(device)
        records: list[Record] = []

        def sink(record: Record) -> None:
            records.append(record)
            if on_record:
                on_record(record)

        stopwatch = Stopwatch()
        tracer = None
        if self.traced:
            with stopwatch.paused():
                tracer = Tracer(self.config, sink, channels.finite(), stopwatch)
        with made_current(device), fusing(self.fuse), stopwatch.running():
            result, block_curves, limit = self._solve_in_batches(channels, tracer)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        modelled = channels if self.config.channel.is_registered_model else None
        return TaskOutput(
            result,
            seconds=stopwatch.seconds,
            one_off_seconds=stopwatch.one_off_seconds,
            device=device_name(device),
            records=records,
            block_curves=block_curves,
            batch_limit=limit,
            channels=modelled,
        )

    def solve_remotely(self, on_record: Callable[[Record], None] | None = None) -> TaskOutput:
        """Solve the chunk for another process: the output is on the CPU, with the warnings."""
        with self.elsewhere() as messages:
            output = self.solve(on_record)
        return replace(
            output,
            result=output.result.to("cpu"),
            warnings=messages,
            channels=output.channels and output.channels.to("cpu"),
            block_curves=None if output.block_curves is None else output.block_curves.cpu(),
        )

    def _solve_in_batches(
        self, channels: Channels, tracer: Tracer | None
    ) -> tuple[Result, torch.Tensor | None, int | None]:
        """Solve, halving the batch while memory runs out.

        Returns the result, any curves of the blocks, and the limit on the batch.
        """
        count = len(channels if self.rows is None else self.rows)
        most = self._most_that_fit(channels.device) or count

        def solve_next(size: int) -> tuple[Result, torch.Tensor | None]:
            first_tracer = tracer if done == 0 else None
            return self._solve_batch(channels, slice(done, done + size), first_tracer)

        results = []
        curves = []
        done = 0
        batch_limit = self.batch_limit
        while done < count:
            wanted = min(batch_limit or count, most, count - done)
            smallest = f"one drop of this size on {channels.device}"
            (result, block_curves), size = with_halving(solve_next, wanted, smallest)
            if size < wanted:
                batch_limit = size
            results.append(result)
            if block_curves is not None:
                curves.append(block_curves)
            done += size
        all_curves = torch.cat(curves) if len(curves) == len(results) else None
        return joined(results), all_curves, batch_limit

    def _most_that_fit(self, device: torch.device) -> int | None:
        """Return a limit on the batch, if the measured search needs more memory than the default.

        The chunk may have been sized for the least work (the number that scales a search), and
        without far moves (trials of distant places for atoms).
        """
        work = self.preparation.work
        far_moves = self.preparation.far_moves
        has_more_work = (work or 0) > EFFORTS[self.config.solver.effort].least_work
        if far_moves or has_more_work:
            return drops_that_fit(self.config, device, work, far_moves)
        return None

    def _solve_batch(
        self, channels: Channels, batch: slice, tracer: Tracer | None
    ) -> tuple[Result, torch.Tensor | None]:
        """Return the result of some drops of the chunk, and any curves of their blocks."""
        config = self.config
        init = self.init
        if self.rows is not None:
            rows = self.rows[batch]
            return solve_batch(config, channels, init, self.preparation, rows=rows), None
        if batch.stop - batch.start < len(channels):
            channels = channels[batch]
            init = init_for(init, batch.start, batch.stop)
        if not self.records_blocks:
            return solve_batch(config, channels, init, self.preparation, tracer), None
        recorder = BlockRecorder()

        def observer(step: Step) -> None:
            recorder(step)
            if tracer:
                tracer(step)

        result = solve_batch(config, channels, init, self.preparation, observer)
        last_iteration = result.history.shape[1] - 1
        return result, recorder.curves(last_iteration, config.data_share)
