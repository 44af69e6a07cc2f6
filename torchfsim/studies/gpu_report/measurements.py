"""What only a real GPU can tell: times, peak memory, waits, kernels, and whether runs repeat.

Batches are counted in drops (channel draws). The *recipe* is the baseline, Adam in plain PyTorch.
*Work* is the number that scales the search of ``joint``, and is measured on a sample unless it is
set. A method that takes ``seconds`` is a step of the report, with that much time, and yields lines.
"""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.kernels import switch
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.runs.execution.sizing import bytes_per_drop, drops_that_fit
from torchfsim.runs.solving import solve
from torchfsim.solvers.result import Result
from torchfsim.solvers.setup.preparation import SetupInputs, prepare
from torchfsim.studies.bench import timed
from torchfsim.studies.doctor import compared
from torchfsim.studies.plain_recipe import STEPS, plain_recipe

TUNED_METHODS = ("joint", "ao-refit", "ao")
# The calls of CUDA's runtime in which the host waits for the GPU
_WAITS = ("cudaStreamSynchronize", "cudaDeviceSynchronize", "cudaEventSynchronize", "cudaMemcpy")
_KERNELS_SHOWN = 12
_MIB = 2**20
_SLOWDOWN = 4  # the next batch has four times the drops, so it may take this many times as long


@dataclass(frozen=True)
class Sizes:
    """How much is measured. The tests measure less."""

    batches: tuple[int, ...] = (64, 256, 1024, 4096, 16384)  # drops
    profiled_drops: int = 256
    recipe_steps: int = STEPS
    # A profile of all 30 iterations of ao would hold a million events.
    iterations: int = 2


class CostMeasurements:
    """Measures the scenario of ``config`` on its device."""

    def __init__(self, config: Config, sizes: Sizes) -> None:
        self.config = config
        self.sizes = sizes
        self.device = resolve_device(config.run.device)
        self.recipe_seconds: dict[int, float] = {}  # for each batch that the recipe has run

    def _batch(self, drops: int, settings: Mapping[str, Any]) -> Config:
        return self.config.replace({"run.drops": drops, "run.chunk": drops, **settings})

    def _brief(self, method: str) -> dict[str, Any]:
        """Return the settings of a short solve, which needs no measurement of its work."""
        if method == "joint":
            return {"solver.method": method, "solver.work": self.config.solver.work or 4}
        return {"solver.method": method, "solver.iterations": self.sizes.iterations}

    def _timed(self, config: Config) -> tuple[Result, float]:
        return timed(lambda: solve(config), self.device)

    def _growing(self, most: int, seconds: float) -> Iterator[int]:
        """Yield the batches of up to ``most`` drops, while the next one will end in time."""
        end = time.monotonic() + seconds
        for drops in self.sizes.batches:
            began = time.monotonic()
            if drops > most:
                return
            yield drops
            if time.monotonic() + _SLOWDOWN * (time.monotonic() - began) > end:
                return

    def repeat(self, method: str) -> str:
        """Check that solving the same drops twice gives the same bits."""
        config = self._batch(self.sizes.batches[0], self._brief(method))
        return _check_identical(solve(config), solve(config))

    def recipe(self, seconds: float) -> Iterator[str]:
        """Time the recipe on growing batches, up to as many drops as ``ao`` fits in memory."""
        steps = self.sizes.recipe_steps
        plain_recipe(self.config, draw_channels(self.config, 2, device=self.device), steps=1)
        most = drops_that_fit(self.config.replace({"solver.method": "ao"}), self.device)
        for drops in self._growing(most, seconds):
            channels = draw_channels(self.config, drops, device=self.device)
            rates, taken = timed(partial(plain_recipe, self.config, channels, steps), self.device)
            self.recipe_seconds[drops] = taken
            yield _speed(drops, taken, float(rates.mean()))

    def batches(self, method: str, seconds: float) -> Iterator[str]:
        """Time whole solves, and compare their peak memory with the estimate that sizes batches."""
        config = self.config.replace({"solver.method": method})
        prepared, taken = timed(lambda: prepare(SetupInputs(config)), self.device)
        solve(self._batch(2, self._brief(method)))  # builds the SDPs' cvxpylayers, untimed
        if prepared.calibration:
            yield f"set-up on the CPU: {taken:.1f} s, for a work of {prepared.work}"
        most = drops_that_fit(config, self.device, prepared.work, prepared.far_moves)
        for drops in self._growing(most, seconds - taken):
            torch.cuda.reset_peak_memory_stats(self.device)
            before = torch.cuda.memory_allocated(self.device)
            result, taken = self._timed(self._batch(drops, {"solver.method": method}))
            peak = torch.cuda.max_memory_allocated(self.device) - before
            estimate = drops * bytes_per_drop(config, prepared.work, prepared.far_moves)
            if not result.ok.all():
                raise ArithmeticError(f"{int((~result.ok).sum())} of {drops} drops failed")
            line = _speed(drops, taken, float(result.sum_rate.mean()))
            if drops in self.recipe_seconds:
                line += f", {self.recipe_seconds[drops] / taken:.3g}× the recipe's speed"
            yield f"{line}; peak {peak / _MIB:.3g} MiB, estimated {estimate / _MIB:.3g}"

    def profiled(self) -> dict[str, dict[str, Any]]:
        """Return the settings to profile: the methods, and the features that invert matrices."""
        settings = {method: self._brief(method) for method in TUNED_METHODS}
        few_steps = self._brief("joint") | {"solver.start": "home", "solver.iterations": 8}
        settings["dipoles"] = few_steps | {"surface.atom": "dipole"}
        settings["per-antenna"] = few_steps | {"system.precoding": "per-antenna"}
        return settings

    def profile(self, settings: Mapping[str, Any], seconds: float) -> Iterator[str]:
        """Count a solve's launches and waits, and list the kernels that take its time."""
        config = self._batch(self.sizes.profiled_drops, settings)
        solve(self._batch(2, settings))  # so that one-off set-up is not in the profile
        with torch.profiler.profile() as profiler:
            _, taken = self._timed(config)
        events = profiler.key_averages()
        kernels = [each for each in events if each.device_type == torch.autograd.DeviceType.CUDA]
        yield f"{self.sizes.profiled_drops} drops, {taken:.2f} s under the profiler"
        if not kernels:
            yield "it saw no kernel and no wait, so these are the operators, by the host's time"
            yield from _longest({each: each.self_cpu_time_total for each in events})
            return
        waits = [each for each in events if each.key in _WAITS]
        # The profiler counts microseconds.
        busy = sum(each.self_device_time_total for each in kernels) / 1e6
        waiting = sum(each.self_cpu_time_total for each in waits) / 1e6
        yield f"{_calls(kernels)} launches keep the GPU busy for {busy:.2f} s"
        yield f"{_calls(waits)} waits hold the host for {waiting:.2f} s"
        yield from _longest({each: each.self_device_time_total for each in kernels})

    def compiled(self, seconds: float) -> Iterator[str]:
        """Compare ``joint`` with and without ``torch.compile``, which only long runs use."""
        plain = self._batch(self.sizes.profiled_drops, self._brief("joint"))
        fused = plain.replace({"run.compile": "always"})
        first, compiling = self._timed(fused)
        second, taken = self._timed(fused)
        if reason := switch.failure():
            yield f"it is not used ({reason})"
            return
        reference, plain_seconds = self._timed(plain)
        rate = float(second.sum_rate.mean())
        plain_rate = float(reference.sum_rate.mean())
        yield f"{compiling:.0f} s at first, and then {plain_seconds / taken:.2f}× the speed"
        yield compared(rate, plain_rate, self.device, "without compiling")
        yield _check_identical(first, second)


def _speed(drops: int, seconds: float, rate: float) -> str:
    return f"{drops:>6} drops: {1e3 * seconds / drops:.3g} ms a drop, {rate:.2f} bit/s/Hz"


def _check_identical(first: Result, second: Result) -> str:
    for name in ("phases", "positions", "precoder", "sum_rate"):
        if not torch.equal(getattr(first, name), getattr(second, name)):
            apart = float((first.sum_rate - second.sum_rate).abs().max())
            raise ArithmeticError(f"two runs differ in {name}, by up to {apart:.1e} bit/s/Hz")
    return f"two runs of {len(first)} drops agree bit for bit"


def _calls(events: list[Any]) -> int:
    return sum(event.count for event in events)


def _longest(microseconds: Mapping[Any, float]) -> Iterator[str]:
    """Yield a line for each of the profiler's longest events, with its share of the time."""
    total = sum(microseconds.values())
    for event, taken in Counter(microseconds).most_common(_KERNELS_SHOWN):
        yield f"{taken / total:6.1%} {event.count:>7}× {event.key[:110]}"
