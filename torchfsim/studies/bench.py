"""``torchfsim bench``: speed-ups over plain PyTorch and Clarabel, all measured in one run."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchfsim.algebra import outer
from torchfsim.config import Config
from torchfsim.devices import device_name, resolve_device
from torchfsim.machine import usable_cores
from torchfsim.model.band import narrowband
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.records import join, take
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.sizing import Load, chunk_size
from torchfsim.runs.execution.task import Task, init_for
from torchfsim.runs.inputs import check_method, first_designs_drop, given_channels, load_init
from torchfsim.sdp import Sdp, solve_sdp
from torchfsim.solvers.checks import check_channels
from torchfsim.solvers.methods.ao import sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup.preparation import SetupInputs, prepare
from torchfsim.solvers.starts.state import starting_state
from torchfsim.studies.plain_recipe import plain_recipe

T = TypeVar("T")
ROWS = 9
# The default number of drops, and the most for the rows of ao and of the SDP. A GPU launches the
# same operators for any batch, so only a large one keeps it busy.
_CPU_SIZES, _GPU_SIZES = (256, 32, 64), (4096, 1024, 1024)


@dataclass(frozen=True)
class Row:
    name: str
    seconds: float  # per drop or per problem
    result: str
    speedup: float | None = None


def timed(work: Callable[[], T], device: torch.device, repeats: int = 1) -> tuple[T, float]:
    """Return the result of ``work`` and its median wall time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def first_phase_sdp(config: Config, channels: Channels) -> Sdp:
    """Build the middle layer's phase SDP at the starting point, with a small rank penalty."""
    problem = Problem.of(config, channels)
    start = starting_state(problem, None)
    stack, layer = narrowband(problem.stack(start.points)), config.surface.layers // 2
    lifted, vector = sca.phase_block(stack, start.phases, start.precoder, problem.weights, layer)
    penalty = torch.full_like(start.score, 1e-3)
    return lifted.surrogate(outer(vector), vector / vector.shape[-1] ** 0.5, penalty)


@dataclass(frozen=True)
class _RecipeChunk:
    config: Config
    channels: Channels
    steps: int

    def solve_remotely(self) -> Tensor:
        return plain_recipe(self.config, self.channels, self.steps)


class Recipe:
    """Runs ``plain_recipe`` on all cores, at its fastest batch size on this device."""

    def __init__(self, config: Config, channels: Channels, cores: Cores) -> None:
        self.config, self.channels, self.cores = config, channels, cores
        per_process = -(-len(channels) // cores.processes)
        sizes = (4096,) if channels.device.type == "cuda" else (32, 64, 128)
        self._map([channels[:1]] * cores.processes, 1)  # starts the helper processes
        self.size = min({min(size, per_process) for size in sizes}, key=self._seconds_per_drop)

    def _map(self, parts: list[Channels], steps: int) -> Tensor:
        chunks = [_RecipeChunk(self.config, part.copy(), steps) for part in parts]
        solved = self.cores.map(chunks, _RecipeChunk.solve_remotely)
        return torch.cat([rates for _, rates in solved])

    def _seconds_per_drop(self, size: int) -> float:
        parts = [self.channels[:size]] * self.cores.processes
        return timed(lambda: self._map(parts, 10), self.channels.device, 3)[1] / size

    def run(self, steps: int = 300) -> tuple[float, float]:
        """Return the mean sum rate and the seconds per drop."""
        drops, size = len(self.channels), self.size
        parts = [self.channels[first : first + size] for first in range(0, drops, size)]
        rates, seconds = timed(lambda: self._map(parts, steps), self.channels.device)
        return float(rates.mean()), seconds / drops


class Bench(contextlib.ExitStack):
    """Times the methods and the SDP solvers. On a CPU, all but the SDP rows use every core."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.device = resolve_device(config.run.device)
        self.config = config.replace({"run.device": str(self.device)})
        self.given = given_channels(config)
        sizes = _CPU_SIZES if self.device.type == "cpu" else _GPU_SIZES
        drops, self.ao_drops, self.sdp_drops = sizes
        drawn = self.given or draw_channels(config, config.run.drops or drops)
        self.channels = drawn.to(self.device)
        check_channels(config, self.channels)
        check_method(config.replace({"solver.method": "ao", "solver.sdp": "clarabel"}))
        self.cores = self.enter_context(Cores(usable_cores() if self.device.type == "cpu" else 1))

    def __str__(self) -> str:
        hardware = f"{device_name(self.device)}, {self.cores.processes} processes"
        return f"{len(self.channels)} drops on {hardware}, PyTorch {torch.__version__}"

    def rows(self) -> Iterator[Row]:
        base_rate, base_seconds = Recipe(self.config, self.channels, self.cores).run()
        yield Row("plain PyTorch recipe", base_seconds, f"{base_rate:.2f} bit/s/Hz")
        for effort, copies in (("quick", 16), ("normal", 4), ("thorough", 1)):
            result, seconds, setup = self._solve({"solver.effort": effort}, self.channels, copies)
            rate = float(result.sum_rate.mean())
            text = f"{rate:.2f} bit/s/Hz ({rate - base_rate:+.2f}), after {setup:.1f} s of set-up"
            yield Row(f"joint, {effort}", seconds, text, base_seconds / seconds)
        yield from self._ao_rows()
        yield from self._sdp_rows()

    def _solve(
        self, settings: dict[str, str], channels: Channels, copies: int = 1
    ) -> tuple[Result, float, float]:
        """Solve ``copies`` times, and return the result, seconds per drop and set-up seconds."""
        config = self.config.replace(settings)
        init = load_init(config, channels)
        first_designs_drop(config, init, range(len(channels)))  # refuses too few designs
        prepared, setup = timed(lambda: prepare(SetupInputs(config, self.given, init)), self.device)
        per_process = -(-len(channels) * copies // self.cores.processes)
        size = min(chunk_size(config, self.device, prepared.work), per_process)
        parts = [channels[first : first + size].copy() for first in range(0, len(channels), size)]
        spans = [range(part.first, part.first + len(part)) for part in parts]
        load = Load.of(config, len(channels) * copies, self.device.type == "cpu", prepared.work)
        fuse = load.fuses(config, self.cores.processes)
        tasks = [
            Task(config, span, part, init_for(init, span.start, span.stop), prepared, fuse)
            for span, part in zip(spans, parts, strict=True)
        ]
        warm_up = replace(tasks[0], config=config.replace({"solver.iterations": 1}))
        list(self.cores.map([warm_up] * self.cores.processes, Task.solve))  # builds the SDP layers
        done, seconds = timed(lambda: list(self.cores.map(tasks * copies, Task.solve)), self.device)
        results = {task.span.start: output.result for task, output in done}
        result = join([results[span.start] for span in spans])
        return result, seconds / copies / len(channels), setup

    def _ao_rows(self) -> Iterator[Row]:
        channels = self.channels[: self.ao_drops]
        ao, base_seconds, _ = self._solve({"solver.method": "ao"}, channels)
        base_rate = float(ao.sum_rate.mean())
        yield Row(f"ao, {len(channels)} drops", base_seconds, f"{base_rate:.2f} bit/s/Hz")
        refit, seconds, _ = self._solve({"solver.method": "ao-refit"}, channels)
        text = f"{refit.sum_rate.mean():.2f} bit/s/Hz"
        yield Row(f"ao-refit, {len(channels)} drops", seconds, text, base_seconds / seconds)
        curve = refit.history.mean(0)
        steps = min(int((curve <= base_rate).sum()), len(curve) - 1)
        early = {"solver.method": "ao-refit", "solver.iterations": str(steps)}
        refit, seconds, _ = self._solve(early, channels)
        text = f"{refit.sum_rate.mean():.2f} bit/s/Hz after {steps} of its iterations"
        yield Row("ao-refit until it passes ao", seconds, text, base_seconds / seconds)

    def _sdp_rows(self) -> Iterator[Row]:
        sdp = first_phase_sdp(self.config, self.channels[: self.sdp_drops])
        solve_sdp(take(sdp, slice(0, 1)), "clarabel")  # both layers are compiled before any timing
        solve_sdp(sdp)
        pair = take(sdp, slice(0, 2))
        clarabel, base_seconds = timed(lambda: solve_sdp(pair, "clarabel"), self.device)
        base_seconds /= len(clarabel.gap)
        yield Row("phase SDP, Clarabel", base_seconds, f"gap {clarabel.gap.max():.0e}")
        batched, seconds = timed(lambda: solve_sdp(sdp), self.device, 5)
        count = len(sdp.cost)
        difference = (batched.objective[:2] - clarabel.objective).abs().max()
        text = f"gap {batched.gap.max():.0e}, objectives {difference:.0e} apart"
        seconds /= count
        yield Row(f"phase SDP, batch of {count}", seconds, text, base_seconds / seconds)
