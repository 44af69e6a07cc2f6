"""Choosing a device, and how many drops it holds at once."""

from itertools import pairwise

import psutil
import torch

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.solvers.joint import pilot
from torchfsim.solvers.joint.schedule import nulls, schedule
from torchfsim.solvers.users import subset_count

_CPU_WORKING_SET = 2**27  # bytes; larger chunks fall out of the cache and run slower


def resolve_device(name: str) -> torch.device:
    """The device that ``run.device`` names. ``auto`` is CUDA if there is one."""
    name = name.lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, colon, number = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not number.isdecimal())):
        raise InputError(
            f"device '{name}' is not supported; use auto, cpu, cuda or cuda:N "
            "(results need complex128, which MPS lacks)"
        )
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device '{name}' is missing: PyTorch {torch.__version__} sees "
            f"{torch.cuda.device_count()} CUDA devices"
        )
    return torch.device(kind, int(number)) if colon else torch.device(kind)


def bytes_per_drop(config: Config) -> int:
    """A generous estimate of the working memory that one drop needs."""
    system, surface, solver = config.system, config.surface, config.solver
    atoms, users, layers = surface.atoms, system.users, surface.layers
    waves = 48 * (config.channel.waves + users) * (atoms + users)
    fields = 100 * layers * atoms * max(system.antennas, users) + 200 * users**2
    kernels = 64 * (layers - 1) * atoms**2 * (surface.mobility != "fixed")
    history = 32 * (solver.iterations or 0)
    if solver.alternates:
        lifted = (atoms + 1) ** 2 + (users + 1) * system.antennas**2
        return waves + 4 * kernels + lifted * (400 + 100 * users) + 64 * (users + 1) * users**4
    if solver.method in ("ga", "pso"):
        return solver.population * (waves + fields + kernels)
    if solver.method != "joint":
        return waves + fields + history
    piloted = solver.init == "random" and config.run.channels is None and pilot.applies(config)
    plan = schedule(config, surface.mobility != "fixed", pilot.design_count(config) * piloted)
    starts = plan.entries * plan.variants
    moving = [min(a.keep, starts) for a, b in pairwise(plan.stages) if b.moves_atoms]
    sliders = max(moving, default=0)
    most = min(users, system.antennas)
    choosing = 48 * (subset_count(users, system.antennas) * most**2 + min(users, 16) * users**2)
    if nulls(config):  # the Jacobian of the leaks
        fields += 64 * users**2 * layers * atoms
    held = kernels // 8  # a still layout keeps only its matrices
    return (
        waves + choosing + starts * (fields + held) + sliders * (waves + kernels) + 32 * plan.steps
    )


def total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    return psutil.virtual_memory().total


def chunk_size(config: Config, device: torch.device) -> int:
    """``run.chunk``, or else a power of two: half of a GPU's memory, or the CPU's cache."""
    memory, each = total_memory(device), bytes_per_drop(config)
    shared = 160 * (config.surface.layers - 1) * config.surface.atoms**2
    if each + shared > memory:
        raise InputError(
            f"one drop of this size needs about {(each + shared) / 2**30:.0f} GiB, "
            f"and {device} has "
            f"{memory / 2**30:.0f}; reduce the atoms, layers, users or solver.population"
        )
    fits = memory // 2 // each
    if device.type == "cpu":  # at least 16, or the calls cost more than the arithmetic
        fits = min(fits // 4, max(_CPU_WORKING_SET // each, 16))
    return config.run.chunk or 2 ** max(min(fits, 2**16), 1).bit_length() // 2
