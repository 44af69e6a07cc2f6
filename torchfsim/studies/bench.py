"""``torchfsim bench``: speed as ratios to two yardsticks, all measured in one run."""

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
from torchfsim.model.band import narrowband
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.records import join, take
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.machine import usable_cores
from torchfsim.runs.execution.sizing import Load, chunk_size
from torchfsim.runs.execution.task import Task, init_for
from torchfsim.runs.inputs import check_method, given_channels, load_init
from torchfsim.sdp import Sdp, solve_sdp
from torchfsim.solvers.ao import sca
from torchfsim.solvers.preparation import prepare
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.result import Result
from torchfsim.solvers.solve import check_channels
from torchfsim.solvers.starts.state import starting_state
from torchfsim.studies.plain_recipe import plain_recipe

T = TypeVar("T")
SDP_BATCH, AO_BATCH, ROWS = 64, 32, 9


@dataclass(frozen=True)
class Row:
    name: str
    seconds: float  # per drop or per problem
    result: str
    speedup: float | None = None


def timed(work: Callable[[], T], device: torch.device, repeats: int = 1) -> tuple[T, float]:
    """The result and the median wall time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return result, statistics.median(times)


def first_phase_sdp(config: Config, channels: Channels) -> Sdp:
    """The middle layer's SDP at the starting point, with a light rank penalty."""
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
    """The plain recipe, on all cores and at the batch size that suits it best on this device."""

    def __init__(self, config: Config, channels: Channels, cores: Cores) -> None:
        self.config, self.channels, self.cores = config, channels, cores
        share = -(-len(channels) // cores.processes)
        sizes = (4096,) if channels.device.type == "cuda" else (32, 64, 128)
        self._map([channels[:1]] * cores.processes, 1)  # so that the helpers are up
        self.size = min({min(size, share) for size in sizes}, key=self._trial)

    def _map(self, parts: list[Channels], steps: int) -> Tensor:
        chunks = [_RecipeChunk(self.config, part.copy(), steps) for part in parts]
        solved = self.cores.map(chunks, _RecipeChunk.solve_remotely)
        return torch.cat([rates for _, rates in solved])

    def _trial(self, size: int) -> float:
        parts = [self.channels[:size]] * self.cores.processes
        return timed(lambda: self._map(parts, 10), self.channels.device, 3)[1] / size

    def run(self, steps: int = 300) -> tuple[float, float]:
        """The mean sum rate, and the seconds per drop."""
        drops, size = len(self.channels), self.size
        parts = [self.channels[first : first + size] for first in range(0, drops, size)]
        rates, seconds = timed(lambda: self._map(parts, steps), self.channels.device)
        return float(rates.mean()), seconds / drops


class Bench(contextlib.ExitStack):
    """The measurements. On a CPU, every row but those of single SDPs uses all the cores."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.device = resolve_device(config.run.device)
        self.config = config.replace({"run.device": str(self.device)})
        self.given = given_channels(config)
        self.channels = (self.given or draw_channels(config)).to(self.device)
        check_channels(config, self.channels)
        check_method(config.replace({"solver.method": "ao", "solver.sdp": "clarabel"}))
        self.cores = self.enter_context(Cores(usable_cores() if self.device.type == "cpu" else 1))

    def __str__(self) -> str:
        hardware = f"{device_name(self.device)}, {self.cores.processes} processes"
        return f"{len(self.channels)} drops on {hardware}, PyTorch {torch.__version__}"

    def rows(self) -> Iterator[Row]:
        level, base = Recipe(self.config, self.channels, self.cores).run()
        yield Row("plain PyTorch recipe", base, f"{level:.2f} bit/s/Hz")
        for effort, copies in (("quick", 16), ("normal", 4), ("thorough", 1)):
            result, seconds, setup = self._solve({"solver.effort": effort}, self.channels, copies)
            rate = float(result.sum_rate.mean())
            text = f"{rate:.2f} bit/s/Hz ({rate - level:+.2f}), after {setup:.1f} s of set-up"
            yield Row(f"joint, {effort}", seconds, text, base / seconds)
        yield from self._ao_rows()
        yield from self._sdp_rows()

    def _solve(
        self, settings: dict[str, str], channels: Channels, copies: int = 1
    ) -> tuple[Result, float, float]:
        """The result, the seconds per drop, and those of the set-up. Copies keep the cores busy."""
        config = self.config.replace(settings)
        init = load_init(config, len(channels))
        prepared, setup = timed(lambda: prepare(config, self.given, init), self.device)
        share = -(-len(channels) * copies // self.cores.processes)
        size = min(chunk_size(config, self.device, prepared.work), share)
        parts = [channels[first : first + size].copy() for first in range(0, len(channels), size)]
        spans = [range(part.first, part.first + len(part)) for part in parts]
        load = Load.of(config, len(channels) * copies, self.device.type == "cpu", prepared.work)
        fuse = load.fuses(config, self.cores.processes)
        tasks = [
            Task(config, span, part, init_for(init, span.start, span.stop), prepared, fuse)
            for span, part in zip(spans, parts, strict=True)
        ]
        brief = replace(tasks[0], config=config.replace({"solver.iterations": 1}))
        list(self.cores.map([brief] * self.cores.processes, Task.solve))  # builds the layers
        done, seconds = timed(lambda: list(self.cores.map(tasks * copies, Task.solve)), self.device)
        results = {task.span.start: answer.result for task, answer in done}
        result = join([results[span.start] for span in spans])
        return result, seconds / copies / len(channels), setup

    def _ao_rows(self) -> Iterator[Row]:
        channels = self.channels[:AO_BATCH]
        plain, base, _ = self._solve({"solver.method": "ao"}, channels)
        level = float(plain.sum_rate.mean())
        yield Row(f"ao, {len(channels)} drops", base, f"{level:.2f} bit/s/Hz")
        refit, seconds, _ = self._solve({"solver.method": "ao-refit"}, channels)
        text = f"{refit.sum_rate.mean():.2f} bit/s/Hz"
        yield Row(f"ao-refit, {len(channels)} drops", seconds, text, base / seconds)
        curve = refit.history.mean(0)
        steps = min(int((curve <= level).sum()), len(curve) - 1)
        early = {"solver.method": "ao-refit", "solver.iterations": str(steps)}
        refit, seconds, _ = self._solve(early, channels)
        text = f"{refit.sum_rate.mean():.2f} bit/s/Hz after {steps} of its iterations"
        yield Row("ao-refit until it passes ao", seconds, text, base / seconds)

    def _sdp_rows(self) -> Iterator[Row]:
        sdp = first_phase_sdp(self.config, self.channels[:SDP_BATCH])
        solve_sdp(take(sdp, slice(0, 1)), "clarabel")  # both layers are compiled before any timing
        solve_sdp(sdp)
        stock, base = timed(lambda: solve_sdp(take(sdp, slice(0, 2)), "clarabel"), self.device)
        base /= len(stock.gap)
        yield Row("phase SDP, Clarabel", base, f"gap {stock.gap.max():.0e}")
        ours, seconds = timed(lambda: solve_sdp(sdp), self.device, 5)
        apart, count = (ours.objective[:2] - stock.objective).abs().max(), len(sdp.cost)
        text = f"gap {ours.gap.max():.0e}, objectives {apart:.0e} apart"
        yield Row(f"phase SDP, batch of {count}", seconds / count, text, base * count / seconds)
