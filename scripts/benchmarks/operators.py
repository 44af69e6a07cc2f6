"""Each step of ``joint`` on one core, plain and fused, and its distance from the core's peak.

The peak is that of float32 fused multiply-adds on registers. A step's arithmetic counts 8 for a
complex multiply-add, and each coefficient of a hop or a wave once in each direction.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from common import JOINT, header, row
from torch import Tensor

import torchfsim as fs
from torchfsim.kernels.lanes import WIDTH, plus_product
from torchfsim.kernels.pieces import piece, summed
from torchfsim.kernels.switch import fusing
from torchfsim.links import uplink
from torchfsim.model.bounds.spectra import singular_values
from torchfsim.model.building import paper_chain, system_for
from torchfsim.model.mobility.layouts import layout_set, start_layout
from torchfsim.search.lbfgs import Lbfgs
from torchfsim.solvers.problem import Problem

FEW, MANY, MEMORY, ASCENT = 16, 512, 8, 20
COEFFICIENT, WAVE = 46, 30  # operations for one, with its polynomials for sin and cos
Step = Callable[[], Any]


def microseconds(step: Step) -> float:
    """The least of several rounds, in CPU time."""
    step()
    times = []
    for _ in range(7):
        began, calls = time.process_time(), 0
        while time.process_time() - began < 0.02:
            step()
            calls += 1
        times.append((time.process_time() - began) / calls)
    return 1e6 * min(times)


@numba.njit
def multiply_add(numbers: np.ndarray, rounds: int) -> float:
    x = piece(numbers, 0)
    a, b, c, d, e, f = x, x + 1, x + 2, x + 3, x + 4, x + 5
    g, h, i, j, k, m = -a, -b, -c, -d, -e, -f
    for _ in range(rounds):
        a, b, c = plus_product(x, x, a), plus_product(x, x, b), plus_product(x, x, c)
        d, e, f = plus_product(x, x, d), plus_product(x, x, e), plus_product(x, x, f)
        g, h, i = plus_product(x, x, g), plus_product(x, x, h), plus_product(x, x, i)
        j, k, m = plus_product(x, x, j), plus_product(x, x, k), plus_product(x, x, m)
    return summed(a + b + c + d + e + f + g + h + i + j + k + m)


def peak() -> float:
    """Operations in a microsecond."""
    numbers, rounds = np.full(WIDTH, 0.5, np.float32), 10**5
    return 24 * WIDTH * rounds / microseconds(lambda: multiply_add(numbers, rounds))


def arithmetic() -> dict[str, float]:
    """The operations of each step, for one drop."""
    surface, users, antennas = JOINT.surface, JOINT.system.users, JOINT.system.antennas
    entries = (surface.layers - 1) * surface.atoms**2
    waves = (JOINT.channel.waves + users) * surface.atoms * (WAVE + 8 * users)
    still = 16 * antennas * (entries + users * surface.atoms)
    own = still + 2 * COEFFICIENT * entries
    return {
        "Gradient, one still layout": still,
        "Gradient, moving atoms": own + (8 * antennas + 24) * entries + 2 * waves,
        "Building a stack": waves + COEFFICIENT * surface.atoms * antennas,
        "Uplink and its derivatives": 8 * users**2 * (3 * antennas + users),
        f"L-BFGS, {ASCENT} steps": ASCENT * 10 * MEMORY * surface.layers * surface.atoms,
        "Projection": 2 * surface.layers * 5 * surface.atoms**2 / 2,
        "The hops' singular values": (4 + 16 / 3) * entries * surface.atoms,
    }


def steps(drops: int) -> list[Step]:
    """In the order of ``arithmetic``."""
    problem = Problem.of(JOINT, fs.draw_channels(JOINT, drops)).to(torch.float32)
    mobility, channels = layout_set(JOINT, problem.device, torch.float32), problem.channels
    start = start_layout(JOINT, dtype=torch.float32)
    noise = problem.uniform("points", *start.shape[1:]).float()
    points = mobility.project(start + noise)
    phases = 6 * problem.uniform("phases", *start.shape[1:3]).float()
    shared, own = (paper_chain(JOINT).stack(x, channels, None) for x in (start, points))
    channel, weights = shared.vjp(phases)[0], problem.weights
    slope = uplink.vjp(channel, weights)[1](weights)[0]

    def moving() -> Any:
        leaves = points.detach().requires_grad_(), phases.detach().requires_grad_()
        return torch.autograd.grad(
            system_for(JOINT, True)({"points": leaves[0], "phases": leaves[1]}, channels),
            leaves,
            slope,
        )

    def ascend() -> None:
        """On a function that costs nothing, since its answers were recorded."""
        replay = iter(answers)
        ascent = Lbfgs(lambda _: next(replay), phases.flatten(1), MEMORY)
        for _ in range(ASCENT):
            ascent.step(lambda _: next(replay))

    def record(x: Tensor) -> tuple[Tensor, Tensor]:
        channel, pull = shared.vjp(x.view_as(phases))
        rates, slopes = uplink.vjp(channel, weights)
        answers.append((rates.sum(1), pull(slopes(weights)[0]).flatten(1)))
        return answers[-1]

    answers: list[tuple[Tensor, Tensor]] = []
    ascent = Lbfgs(record, phases.flatten(1), MEMORY)
    for _ in range(ASCENT):
        ascent.step(record)
    hops = own.hops.to(torch.complex128)
    return [
        lambda: shared.vjp(phases)[1](slope),
        moving,
        lambda: system_for(JOINT).stack(points, channels),
        lambda: uplink.vjp(channel, weights)[1](weights),
        ascend,
        lambda: mobility.project(points + noise, noise),
        lambda: singular_values(hops, JOINT.system.users),
    ]


def column(drops: int, fused: bool) -> list[float]:
    with fusing(fused):
        return [microseconds(step) for step in steps(drops)]


torch.set_num_threads(1)
most = peak()
print(f"Peak: {most / 1e3:.0f} Gflop/s")
header("Step", f"µs for {FEW} drops, plain", "fused", "µs a drop, plain", "fused", "Of the peak")
columns = [column(drops, fused) for drops in (FEW, MANY) for fused in (False, True)]
for (name, count), *few, plain, fused in zip(arithmetic().items(), *columns, strict=True):
    share = f"{100 * count * MANY / fused / most:.0f} %"
    row(name, *map(round, few), plain / MANY, fused / MANY, share)
