"""Estimates of a drop's memory and time, and what follows: chunks, processes and compiling."""

from dataclasses import dataclass

import torch

from torchfsim.config import Config
from torchfsim.links.selection import subset_count
from torchfsim.registry import METHODS, plugins_for
from torchfsim.runs.cores import Cores, process_count
from torchfsim.runs.machine import require_memory, total_memory
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.schedule import Plan, nulls, schedule
from torchfsim.solvers.problem import iteration_limit
from torchfsim.solvers.robust import is_robust

_CPU_WORKING_SET = 2**27  # bytes; larger chunks fall out of the cache and run slower
_SECONDS_PER_BYTE = 8e-11  # of working memory, in one step on one core
_SDP_STEPS = 150  # an iteration of ao, in such steps
# Seconds for each process from which compiling is repaid: it takes about a minute, and saves a
# quarter. A GPU is taken to be this many times faster than a core.
_WORTH_COMPILING, _GPU_SPEED = 300, 10
_WORTH_LOOPS = 2  # seconds; a shorter run should not wait for Numba, even once


def _plan(config: Config) -> Plan:
    piloted = config.solver.init == "random" and layouts.applies(config)
    designs = layouts.design_count(config) if piloted else 0
    # A file may bring a direct link, beside which every design races.
    return schedule(config, config.surface.mobility != "fixed", designs, bool(config.run.channels))


def bytes_per_drop(config: Config) -> int:
    """A generous estimate of the working memory that one drop needs."""
    system, surface, solver = config.system, config.surface, config.solver
    atoms, users, layers = surface.atoms, system.users, surface.layers
    waves = 48 * (config.channel.waves + users) * (atoms + users)
    fields = 100 * layers * atoms * max(system.antennas, users) + 200 * users**2
    # The projection onto the spacing rule takes as much as half a kernel for each layer.
    kernels = (64 * (layers - 1) + 16) * atoms**2 * (surface.mobility != "fixed")
    if not surface.plain:  # each gap's network, and each layer's bounces
        fields, kernels = fields + 100 * layers * atoms**2, kernels + 500 * layers * atoms**2
    if solver.alternates:
        lifted = (atoms + 1) ** 2 + (users + 1) * system.antennas**2
        return waves + 4 * kernels + lifted * (400 + 100 * users) + 64 * (users + 1) * users**4
    if solver.method in ("ga", "pso"):
        return solver.population * (waves + fields + kernels)
    if solver.method not in METHODS:  # room for autograd through the model
        return 4 * (waves + fields + kernels)
    if solver.method != "joint":
        return waves + fields + 32 * (solver.iterations or 0)
    plan = _plan(config)
    starts = plan.entries * plan.variants
    entering = [starts, *(min(stage.keep, starts) for stage in plan.stages)]
    sliders = max(
        (count for count, stage in zip(entering, plan.stages, strict=False) if stage.moves_atoms),
        default=0,
    )
    most = min(users, system.antennas)
    choosing = 48 * (subset_count(users, system.antennas) * most**2 + min(users, 16) * users**2)
    if nulls(config):  # the Jacobian of the leaks
        fields += 64 * users**2 * layers * atoms
    if "B" not in solver.blocks:  # each user's view of the frozen beams
        fields += 100 * users**2 * (system.antennas + users)
    if is_robust(config):  # a probe for each wave, with its derivatives
        waves += 200 * (config.channel.waves + users) * (config.channel.waves + atoms)
        fields += waves
    held = kernels // 8  # a still layout keeps only its matrices
    return (
        waves + choosing + starts * (fields + held) + sliders * (waves + kernels) + 32 * plan.steps
    )


def seconds_per_drop(config: Config) -> float:
    """On one core, within a factor of about three."""
    solver, steps = config.solver, iteration_limit(config)
    if solver.method == "joint":
        steps = _plan(config).steps
    elif solver.alternates:
        steps *= _SDP_STEPS
    elif solver.method in ("ga", "pso"):
        steps *= 3 * solver.generations
    return _SECONDS_PER_BYTE * bytes_per_drop(config) * (steps + 5)


def chunk_size(config: Config, device: torch.device) -> int:
    """``run.chunk``, or else a power of two: half of a GPU's memory, or the CPU's cache."""
    memory, each = total_memory(device), bytes_per_drop(config)
    shared = (
        160 * (config.surface.layers - 1) if config.surface.plain else 900 * config.surface.layers
    ) * config.surface.atoms**2
    remedy = "reduce the atoms, layers, users or solver.population"
    require_memory(each + shared, device, "one drop of this size", remedy)
    fits = memory // 2 // each
    if device.type == "cpu":  # at least 16, or the calls cost more than the arithmetic
        fits = min(fits // 4, max(_CPU_WORKING_SET // each, 16))
    return config.run.chunk or 2 ** max(min(fits, 2**16), 1).bit_length() // 2


def even_chunks(size: int, drops: int, slots: int) -> int:
    """At most ``size``, and such that a short run ends on all ``slots`` at once."""
    rounds = -(-drops // (size * slots))
    return -(-drops // (rounds * slots)) if slots > 1 and rounds < 8 else min(size, drops)


def _portable(config: Config) -> bool:
    if plugins := plugins_for(config.solver.method, config.solver.objective):
        from loky.backend.reduction import dumps

        try:
            dumps(plugins)
        except Exception:  # as if it holds a lock or a file; it then runs here alone
            return False
    return True


@dataclass(frozen=True)
class Load:
    """The work of one or more runs."""

    seconds: float = 0.0  # on one core
    drop_bytes: int = 0
    on_cpu: bool = True
    portable: bool = True  # whether its code can go to another process

    @staticmethod
    def of(config: Config, drops: int, on_cpu: bool) -> "Load":
        return Load(
            drops * seconds_per_drop(config), bytes_per_drop(config), on_cpu, _portable(config)
        )

    def __add__(self, other: "Load") -> "Load":
        largest = max(self.drop_bytes, other.drop_bytes)
        return Load(
            self.seconds + other.seconds,
            largest,
            self.on_cpu and other.on_cpu,
            self.portable and other.portable,
        )

    @property
    def processes(self) -> int:
        return process_count(self.seconds, self.drop_bytes) if self.on_cpu and self.portable else 1

    def cores(self) -> Cores:
        return Cores(self.processes, self.drop_bytes)

    def fuses(self, config: Config, slots: int) -> bool:
        """Whether to use fused code, if ``slots`` workers share this load.

        It changes the rounding, so on a CPU it follows from the settings alone.
        """
        joint = config.solver.method == "joint"
        if self.on_cpu:
            worth = self.seconds > _WORTH_LOOPS or (joint and config.solver.iterations != 0)
        else:
            worth = self.seconds / slots / _GPU_SPEED > _WORTH_COMPILING
        wanted = {"auto": worth, "always": True, "never": False}
        return (self.on_cpu or joint) and wanted[config.run.compile]
