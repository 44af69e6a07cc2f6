"""Operators and fused kernels in one step of ``joint``, and its time, eager and compiled.

Views and allocations launch nothing, and are not counted. A fused kernel is one of the compiler's
loop nests for this device.
"""

import time
from collections.abc import Callable
from typing import Any

import torch
from common import DEVICE, JOINT, header, row
from torch._inductor import metrics

import torchfsim as fs
from torchfsim import fusion
from torchfsim.links.digital import Digital
from torchfsim.model.mobility import Mobility
from torchfsim.solvers.joint.candidates import Candidates
from torchfsim.solvers.joint.stages import OptimiseJointly, OptimisePhases, Stage
from torchfsim.solvers.problem import Problem

DROPS, STEPS = 256, 40
FREE = "view select slice unsqueeze squeeze transpose permute expand unbind diagonal flatten "
FREE += "reshape mT mH real imag conj empty detach alias as_strided split resolve_conj"
kernels_run = 0


def counting(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """``torch.compile``, adding each call's kernels to ``kernels_run``."""
    compiled, kernels = compile_plainly(function, **options), []

    def call(*arguments: Any) -> Any:
        global kernels_run
        before = metrics.generated_kernel_count
        answer = compiled(*arguments)
        kernels.append(metrics.generated_kernel_count - before)
        kernels_run += kernels[0]
        return answer

    return call


def launches(event: Any) -> int:
    """1 for an operator that computes, 0 for one that only re-describes or passes on a tensor."""
    if not event.name.startswith("aten::"):
        return sum(map(launches, event.cpu_children))
    name = event.name.removeprefix("aten::").lstrip("_")
    if name in ("to", "contiguous") or any(word in name for word in FREE.split()):
        return int(any(launches(child) for child in event.cpu_children))
    return 1


def measure(kind: type[Stage]) -> tuple[int, float]:
    problem = Problem.of(JOINT, fs.draw_channels(JOINT, DROPS, device=DEVICE)).to(torch.float32)
    points = Mobility(JOINT, DEVICE, torch.float32).start()
    phases = 6 * problem.uniform("phases/0", *points.shape[1:3]).float()
    rows = Candidates(problem, Digital(problem.objective), points, phases, 3 * problem.weights)
    steps = kind(STEPS + 9).run(rows)
    for _ in range(4):
        next(steps)
    before = kernels_run
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        next(steps)
    count = (
        sum(launches(e) for e in profile.events() if e.cpu_parent is None) + kernels_run - before
    )
    began = time.perf_counter()
    for _ in range(STEPS):
        rate = next(steps)
    assert rate is not None and rate.isfinite().all()  # also waits for the device
    return count, 1e6 * (time.perf_counter() - began) / STEPS / DROPS


compile_plainly, torch.compile = torch.compile, counting  # type: ignore[assignment]
torch.set_num_threads(1)
header("Step", "Eager", "µs a drop", "Compiled", "µs a drop")
for name, stage in (("Phases", OptimisePhases), ("Positions", OptimiseJointly)):
    with torch.no_grad():
        eager = measure(stage)
        with fusion.fusing():
            row(name, *eager, *measure(stage))
