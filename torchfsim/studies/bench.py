"""``torchfsim bench``: speed as ratios to two yardsticks, all measured in one run."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch

from torchfsim.algebra import outer
from torchfsim.config import Config
from torchfsim.model.channels import Channels
from torchfsim.records import take
from torchfsim.runs.solving import solve
from torchfsim.sdp import Sdp, solve_sdp
from torchfsim.solvers.ao import sca
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.starts import starting_state
from torchfsim.studies.plain_recipe import plain_recipe

T = TypeVar("T")
SDP_BATCH, AO_BATCH = 64, 32


@dataclass(frozen=True)
class Row:
    name: str
    seconds: float  # per drop or per problem
    result: str
    speedup: float | None = None
    target: str = ""
    met: bool | None = None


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
    lifted, vector = sca.phase_block(
        problem.stack(start.points),
        start.phases,
        start.precoder,
        problem.weights,
        config.surface.layers // 2,
    )
    return lifted.surrogate(
        outer(vector), vector / vector.shape[-1] ** 0.5, torch.full_like(start.rate, 1e-3)
    )


class Recipe:
    """The plain recipe, at the batch size that suits it best on this device."""

    def __init__(self, config: Config, channels: Channels) -> None:
        self.config, self.channels, drops = config, channels, len(channels)
        sizes = {min(size, drops) for size in (64, 128, 256)}
        if channels.device.type == "cuda":
            sizes = {min(4096, drops)}
        self.size = min(sizes, key=self._trial)

    def _trial(self, size: int) -> float:
        part = self.channels[:size]
        return timed(lambda: plain_recipe(self.config, part, 10), part.device, 3)[1] / size

    def run(self, steps: int = 300) -> tuple[float, float]:
        """The mean sum rate, and the seconds per drop."""
        drops, size = len(self.channels), self.size
        parts = [self.channels[first : first + size] for first in range(0, drops, size)]
        rates, seconds = timed(
            lambda: torch.cat([plain_recipe(self.config, part, steps) for part in parts]),
            self.channels.device,
        )
        return float(rates.mean()), seconds / drops


def joint_rows(config: Config, channels: Channels) -> Iterator[Row]:
    device, drops = channels.device, len(channels)
    level, base = Recipe(config, channels).run()
    yield Row("plain PyTorch recipe", base, f"{level:.2f} bit/s/Hz")
    for effort, repeats, floor, speedup, target in (
        ("normal", 5, level, 10, "no lower rate, 10× faster"),
        ("quick", 5, 0.99 * level, 50, "99 % of the rate, 50× faster"),
        ("thorough", 1, level + 1.2, 0, "1.2 bit/s/Hz higher"),
    ):
        settings = config.replace({"solver.method": "joint", "solver.effort": effort})
        result, seconds = timed(lambda: solve(settings, channels), device, repeats)  # noqa: B023
        rate, seconds = float(result.sum_rate.mean()), seconds / drops
        text = f"{rate:.2f} bit/s/Hz ({rate - level:+.2f}, {100 * rate / level:.1f} %)"
        met = rate >= floor and base / seconds >= speedup
        yield Row(f"joint, {effort}", seconds, text, base / seconds, target, met)


def sdp_rows(config: Config, channels: Channels, references: int) -> Iterator[Row]:
    device, sdp = channels.device, first_phase_sdp(config, channels[:SDP_BATCH])
    count = len(sdp.cost)
    solve_sdp(take(sdp, slice(0, 1)), "clarabel")  # both layers are compiled before any timing
    solve_sdp(sdp)
    stock, base = timed(lambda: solve_sdp(take(sdp, slice(0, references)), "clarabel"), device)
    base /= len(stock.gap)
    yield Row("phase SDP, Clarabel", base, f"gap {stock.gap.max():.0e}")
    ours, seconds = timed(lambda: solve_sdp(sdp), device, 5)
    apart, speedup = (
        float((ours.objective[:references] - stock.objective).abs().max()),
        base * count / seconds,
    )
    text = f"gap {ours.gap.max():.0e}, objectives {apart:.0e} apart"
    met = apart <= 1e-4 and speedup >= 500
    yield Row(
        f"phase SDP, batch of {count}",
        seconds / count,
        text,
        speedup,
        "same objective, 500× faster",
        met,
    )
    result, seconds = timed(
        lambda: solve(config.replace({"solver.method": "ao"}), channels[:AO_BATCH]), device
    )
    speedup = base * len(result) / seconds
    text = f"{result.sum_rate.mean():.2f} bit/s/Hz"
    target = "2× faster than one Clarabel SDP"
    yield Row(
        f"whole ao run, batch of {len(result)}",
        seconds / len(result),
        text,
        speedup,
        target,
        speedup > 2,
    )
