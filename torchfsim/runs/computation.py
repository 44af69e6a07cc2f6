"""What ``solve`` and a run in a folder share: the checked input, and its division into tasks.

A *chunk* is the drops that are solved as one batch, its *span* is the range of their indices, and a
*task* solves one chunk. The *set-up*, or preparation, is what all chunks share: searched positions
of the atoms or one design for all drops, and the *work*, the measured number that scales a search.
The ``load`` estimates the run's time and memory. *Fused* code is compiled, by Numba or PyTorch.
"""

from collections.abc import Iterable, Iterator

import torch

from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import warn
from torchfsim.model.mobility.layouts import layout_set
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels
from torchfsim.model.scenario.own_model import ignores_seed, same
from torchfsim.runs import inputs
from torchfsim.runs.execution.cluster import Cluster
from torchfsim.runs.execution.sizing import Load, chunk_size, even_chunks
from torchfsim.runs.execution.task import SetupTask, Task, TaskOutput, init_for
from torchfsim.runs.storage.own_code import code_digests
from torchfsim.runs.storage.shards import Shard
from torchfsim.solvers.checks import check_channels
from torchfsim.solvers.method import method_for
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.setup.preparation import SetupInputs
from torchfsim.solvers.starts.state import Design, Init

SETUP_DROPS = 1024  # the most drops that a shared design is fitted on
_COMPARED_DROPS = 64  # at a time, so that the comparison with drawn drops ends early if one differs


class Computation:
    """The drops to solve and their starting designs, from the arguments or else the settings.

    ``drops`` has the indices of the whole run, on which the set-up depends. ``part`` has the
    indices to solve here, which are fewer if a ``shard`` names one of several parts of the run.
    """

    def __init__(
        self,
        config: Config,
        channels: Channels | None = None,
        init: Design | Result | None = None,
        shard: Shard | None = None,
    ) -> None:
        layout_set(config)  # called only to refuse ports (fixed sites for atoms) that do not fit
        inputs.check_method(config)
        self.config = config = config.with_current_options()
        self.code = code_digests(config)  # hashed before the user's code can change its own data

        self.model_sample = None  # one drop of the user's channel model, if there is one
        if channels is None:
            self.model_sample = inputs.check_source(config)
            channels = inputs.given_channels(config)
        else:
            channels = inputs.checked_channels(config, channels)
        self.channels = channels
        self.drops = range(default_drops(config))
        if channels is not None:
            check_channels(config, channels)
            self.drops = range(channels.first, channels.first + len(channels))
        self.part = shard.part_of(self.drops) if shard else self.drops

        self.init: Init
        if init is None:
            self.init = inputs.load_init(config, channels)
        else:
            self.init = inputs.checked_init(config, init)
        # The index of the drop that the first of the given designs is for
        self._first_design = inputs.first_designs_drop(config, self.init, self.drops)
        self.as_drawn = False  # whether the set-up may draw its drops, though some are given
        self.preparation: Preparation | None = None
        self._batch_limit: int | None = None

    def allow_drawn_setup(self) -> None:
        """Let the set-up draw its own drops, if the given ones equal those that the settings draw.

        A shared design is then fitted on fresh drops, and not on those that it is scored on.
        """
        if self.channels is None or self._first_design:
            return
        for piece in self.channels[:SETUP_DROPS].pieces(_COMPARED_DROPS):
            drawn = draw_channels(self.config, len(piece), first=piece.first)
            if not same(piece.to("cpu", torch.float64), drawn):
                return
        self.as_drawn = not ignores_seed(self.config)

    @property
    def given_drops(self) -> int | None:
        """How many drops the user gave, unless they count as drawn."""
        return None if self.channels is None or self.as_drawn else len(self.drops)

    def inputs_of_first(self, drops: int) -> tuple[Channels | None, Init]:
        """Return the given channels and the start of only the first ``drops``."""
        channels = None if self.channels is None else self.channels[:drops]
        return channels, init_for(self.init, 0, self.drops.start + drops - self._first_design)

    def _init_for(self, span: range) -> Init:
        return init_for(self.init, span.start - self._first_design, span.stop - self._first_design)

    def size_chunks(self, cluster: Cluster | None = None, uses_all_workers: bool = True) -> int:
        """Estimate ``load`` and return the chunk size. Repeat it once ``preparation`` is set."""
        config = self.config
        drops = len(self.part)
        work = self.preparation.work if self.preparation else None
        if cluster is None:
            device = resolve_device(config.run.device)
            size = chunk_size(config, device, work)
            on_cpu = device.type == "cpu"
        else:
            size, on_cpu = cluster.chunk_size(config, work)
        if self.preparation is None:
            self.load = Load.of(config, drops, on_cpu)
        else:
            self.load = self.load.revised(config, drops, work)
        slots = cluster.slots if cluster else self.load.processes
        # Fusing changes the rounding, so a shard decides as the whole run would.
        whole_load = self.load.revised(config, len(self.drops), work)
        self.fuse = whole_load.fuses(config, slots)
        return config.run.chunk or even_chunks(size, drops, slots if uses_all_workers else 1)

    @property
    def fused(self) -> list[Config]:
        """``[config]`` if this machine will run Numba's loops for it, and otherwise ``[]``."""
        config = self.config
        in_chunks = self.fuse and self.load.on_cpu
        in_setup = method_for(config).prepare is not None and config.run.compile != "never"
        return [config] if in_chunks or in_setup else []

    def tasks(self, config: Config, spans: Iterable[range], trace: bool = False) -> Iterator[Task]:
        """Yield a task for each span of drops. With ``trace``, they record for TensorBoard."""
        first = self.drops.start
        assert self.preparation is not None
        for span in spans:
            channels = None
            if self.channels is not None:  # a copy, or pickling would send all drops each time
                channels = self.channels[span.start - first : span.stop - first].copy()
            yield Task(
                config,
                span,
                channels,
                self._init_for(span),
                self.preparation,
                fuse=self.fuse,
                traced=trace and span.start == self.part.start,
                batch_limit=self._batch_limit,
                records_blocks=trace and method_for(config).reports_blocks,
            )

    def setup_task(self, stored: Preparation | None = None, reported: bool = True) -> SetupTask:
        """Return the task that makes the set-up, with as many of the given drops as it may read.

        ``stored`` is what a resumed run has kept of its set-up. ``reported`` says whether the
        summary will show what a far longer search adds, which must then be measured.
        """
        channels = None
        span = range(SETUP_DROPS)
        if self.channels is not None and not self.as_drawn:
            # The set-up reads up to SETUP_DROPS finite drops, so slice up to the last of them.
            usable = self.channels.finite().nonzero()[:SETUP_DROPS, 0].tolist()
            count = max(SETUP_DROPS, usable[-1] + 1 if usable else 0)
            channels = self.channels[:count].to("cpu").copy()
            span = self.drops[:count]
        init = self._init_for(span)
        inputs = SetupInputs(self.config, channels, init, stored or Preparation(), reported)
        return SetupTask(self.config, inputs)

    def receive(self, output: TaskOutput) -> None:
        """Repeat a task's warnings. If it ran out of memory, later tasks use its smaller batch."""
        for message in output.warnings:
            warn(message)
        limit = output.batch_limit
        if limit and (self._batch_limit is None or limit < self._batch_limit):
            self._batch_limit = limit
            warn(
                f"{output.device} ran out of memory, so the run goes on with {limit} drops at "
                f"a time; --chunk {limit} avoids the failed attempts"
            )
