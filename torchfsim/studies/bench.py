"""``torchfsim bench``: speed-ups over plain PyTorch and Clarabel, all measured in one run.

Times are per drop (channel draw), or per semidefinite programme (SDP). There are three comparisons:

- ``joint``, which searches all variables at once, against the *recipe*: Adam in plain PyTorch.
- ``ao-refit`` against ``ao``, the paper's alternating optimisation, of which it is a variant.
- The batched SDP solver against Clarabel.
"""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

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
from torchfsim.studies.plain_recipe import STEPS, plain_recipe

T = TypeVar("T")
ROWS = 9  # that ``Bench.rows`` yields


class _DropCounts(NamedTuple):
    default: int
    most_for_ao: int
    most_for_sdp: int


# A GPU launches the same operators for any batch, so only a large one keeps it busy.
_CPU_DROPS = _DropCounts(256, 32, 64)
_GPU_DROPS = _DropCounts(4096, 1024, 1024)
# How often joint solves the drops at each effort, so that a short solve can still be timed
_REPEATS = {"quick": 16, "normal": 4, "thorough": 1}


class _TimedSolve(NamedTuple):
    result: Result
    seconds: float  # per drop
    setup_seconds: float

    @property
    def rate(self) -> float:
        return float(self.result.sum_rate.mean())


@dataclass(frozen=True)
class Row:
    """One line of the printed table."""

    name: str
    seconds: float  # per drop or per problem
    result: str
    speedup: float | None = None  # over the last row that has none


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
    stack = narrowband(problem.stack(start.points))
    layer = config.surface.layers // 2
    # The SDP's variable is V = v·vᴴ, with the layer's phase shifts in ``vector`` v.
    lifted, vector = sca.phase_block(stack, start.phases, start.precoder, problem.weights, layer)
    penalty = torch.full_like(start.score, 1e-3)
    unit_vector = vector / vector.shape[-1] ** 0.5  # each entry has modulus 1
    return lifted.surrogate(outer(vector), unit_vector, penalty)


def _split(channels: Channels, size: int) -> list[Channels]:
    return [channels[first : first + size] for first in range(0, len(channels), size)]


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
        self.config = config
        self.channels = channels
        self.cores = cores
        per_process = math.ceil(len(channels) / cores.processes)
        sizes = (4096,) if channels.device.type == "cuda" else (32, 64, 128)
        self._map([channels[:1]] * cores.processes, steps=1)  # starts the helper processes
        self.size = min({min(size, per_process) for size in sizes}, key=self._seconds_per_drop)

    def _map(self, parts: list[Channels], steps: int) -> Tensor:
        chunks = [_RecipeChunk(self.config, part.copy(), steps) for part in parts]
        solved = self.cores.map(chunks, _RecipeChunk.solve_remotely)
        return torch.cat([rates for _, rates in solved])

    def _seconds_per_drop(self, size: int) -> float:
        parts = [self.channels[:size]] * self.cores.processes
        _, seconds = timed(lambda: self._map(parts, steps=10), self.channels.device, repeats=3)
        return seconds / size

    def run(self, steps: int = STEPS) -> tuple[float, float]:
        """Return the mean sum rate and the seconds per drop."""
        parts = _split(self.channels, self.size)
        rates, seconds = timed(lambda: self._map(parts, steps), self.channels.device)
        return float(rates.mean()), seconds / len(self.channels)


class Bench(contextlib.ExitStack):
    """Times the methods and the SDP solvers. On a CPU, all but the SDP rows use every core."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.device = resolve_device(config.run.device)
        self.config = config.replace({"run.device": str(self.device)})
        self.given = given_channels(config)
        self.drops = _CPU_DROPS if self.device.type == "cpu" else _GPU_DROPS
        drawn = self.given or draw_channels(config, config.run.drops or self.drops.default)
        self.channels = drawn.to(self.device)
        check_channels(config, self.channels)
        check_method(config.replace({"solver.method": "ao", "solver.sdp": "clarabel"}))
        processes = usable_cores() if self.device.type == "cpu" else 1
        self.cores = self.enter_context(Cores(processes))

    def __str__(self) -> str:
        hardware = f"{device_name(self.device)}, {self.cores.processes} processes"
        return f"{len(self.channels)} drops on {hardware}, PyTorch {torch.__version__}"

    def rows(self) -> Iterator[Row]:
        base_rate, base_seconds = Recipe(self.config, self.channels, self.cores).run()
        yield Row("plain PyTorch recipe", base_seconds, f"{base_rate:.2f} bit/s/Hz")
        for effort, repeats in _REPEATS.items():
            joint = self._solve({"solver.effort": effort}, self.channels, repeats)
            text = f"{joint.rate:.2f} bit/s/Hz ({joint.rate - base_rate:+.2f})"
            text += f", after {joint.setup_seconds:.1f} s of set-up"
            yield Row(f"joint, {effort}", joint.seconds, text, base_seconds / joint.seconds)
        yield from self._ao_rows()
        yield from self._sdp_rows()

    def _solve(self, settings: dict[str, str], channels: Channels, repeats: int = 1) -> _TimedSolve:
        """Time the set-up that all drops share, and then ``repeats`` solves of ``channels``."""
        config = self.config.replace(settings)
        init = load_init(config, channels)
        first_designs_drop(config, init, range(len(channels)))  # refuses too few designs
        inputs = SetupInputs(config, self.given, init)
        prepared, setup_seconds = timed(lambda: prepare(inputs), self.device)

        drops = len(channels) * repeats
        per_process = math.ceil(drops / self.cores.processes)
        size = min(chunk_size(config, self.device, prepared.work), per_process)
        load = Load.of(config, drops, self.device.type == "cpu", prepared.work)
        fuse = load.fuses(config, self.cores.processes)  # whether to use the compiled loops
        tasks = []
        for part in _split(channels, size):
            span = range(part.first, part.first + len(part))
            start = init_for(init, span.start, span.stop)
            tasks.append(Task(config, span, part.copy(), start, prepared, fuse))

        def solve_all(listed: list[Task]) -> dict[range, Result]:
            return {task.span: output.result for task, output in self.cores.map(listed, Task.solve)}

        warm_up = replace(tasks[0], config=config.replace({"solver.iterations": 1}))
        solve_all([warm_up] * self.cores.processes)  # builds the SDPs' cvxpylayers, untimed
        results, seconds = timed(lambda: solve_all(tasks * repeats), self.device)
        result = join([results[task.span] for task in tasks])
        return _TimedSolve(result, seconds / drops, setup_seconds)

    def _ao_rows(self) -> Iterator[Row]:
        channels = self.channels[: self.drops.most_for_ao]
        ao = self._solve({"solver.method": "ao"}, channels)
        yield Row(f"ao, {len(channels)} drops", ao.seconds, f"{ao.rate:.2f} bit/s/Hz")

        refit = self._solve({"solver.method": "ao-refit"}, channels)
        text = f"{refit.rate:.2f} bit/s/Hz"
        speedup = ao.seconds / refit.seconds
        yield Row(f"ao-refit, {len(channels)} drops", refit.seconds, text, speedup)

        mean_rates = refit.result.history.mean(0)  # [iterations + 1]
        until_passed = int((mean_rates <= ao.rate).sum())
        iterations = min(until_passed, len(mean_rates) - 1)
        settings = {"solver.method": "ao-refit", "solver.iterations": str(iterations)}
        early = self._solve(settings, channels)
        text = f"{early.rate:.2f} bit/s/Hz after {iterations} of its iterations"
        yield Row("ao-refit until it passes ao", early.seconds, text, ao.seconds / early.seconds)

    def _sdp_rows(self) -> Iterator[Row]:
        sdp = first_phase_sdp(self.config, self.channels[: self.drops.most_for_sdp])
        solve_sdp(take(sdp, slice(0, 1)), "clarabel")  # both solvers are built before any timing
        solve_sdp(sdp)

        pair = take(sdp, slice(0, 2))  # Clarabel solves one problem at a time
        clarabel, base_seconds = timed(lambda: solve_sdp(pair, "clarabel"), self.device)
        base_seconds /= len(clarabel.gap)
        yield Row("phase SDP, Clarabel", base_seconds, f"gap {clarabel.gap.max():.0e}")

        batched, seconds = timed(lambda: solve_sdp(sdp), self.device, repeats=5)
        count = len(sdp.cost)
        seconds /= count
        difference = (batched.objective[:2] - clarabel.objective).abs().max()
        text = f"gap {batched.gap.max():.0e}, objectives {difference:.0e} apart"
        yield Row(f"phase SDP, batch of {count}", seconds, text, base_seconds / seconds)
