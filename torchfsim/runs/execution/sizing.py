"""Estimates of a drop's memory and time, and what follows: chunks, processes and compiling."""

import math
import sys
from dataclasses import dataclass, field, replace

import torch

from torchfsim.config import Config
from torchfsim.links.selection import stream_counts, subset_count
from torchfsim.machine import require_memory, total_memory, usable_cores
from torchfsim.model.knowledge.estimators import wave_count
from torchfsim.plugins.registry import METHODS, plugins_for
from torchfsim.runs.execution.cores import Cores, process_count
from torchfsim.search.budget import EFFORTS, Budget
from torchfsim.search.far_moves import PLACES
from torchfsim.solvers.joint import layouts
from torchfsim.solvers.joint.shared import training_drops
from torchfsim.solvers.preparation import needs_setup
from torchfsim.solvers.problem import iteration_limit
from torchfsim.solvers.robust import is_robust

_CPU_WORKING_SET = 2**28  # bytes; from here on, larger chunks are no faster
_CPU_SCORING_SET = 2**24  # likewise, for scoring alone
_SECONDS_PER_BYTE = 8e-11  # of working memory, in one step on one core
_SDP_STEPS = 200  # an iteration of ao, in such steps
_SPECTRUM_BYTES = 10  # times N³: the singular values of a hop, in such bytes
# Seconds for each process from which compiling is repaid: it takes about a minute, and saves a
# quarter. A GPU is taken to be this many times faster than a core.
_WORTH_COMPILING, _GPU_SPEED = 300, 10
_FEWEST_DROPS = 8  # in a chunk that is cut for a user's method, in case it is slow
_SETUP_SECONDS = 1.0  # of a layout search, or of measuring the work, at the paper's size
_WORTH_LOOPS = 2  # seconds; a shorter run should not wait for Numba, even once


@dataclass(frozen=True)
class _Bytes:
    """The working memory of one design of one drop, in plain PyTorch. Fused loops need less."""

    waves: int  # to turn its plane waves into a matrix
    fields: int  # for a step with the atoms still
    kernels: int  # for one in which they move, or for the bounds of its own layout
    shared: int  # whatever the number of drops

    @staticmethod
    def of(config: Config) -> "_Bytes":
        system, surface = config.system, config.surface
        atoms, layers, band = surface.atoms, surface.layers, system.subcarriers
        users = system.users * system.user_antennas + config.listeners
        patterns = config.channel.pilot_patterns
        waves = (
            48
            * (config.channel.waves + users + wave_count(config) * bool(patterns))
            * (atoms + users)
        )
        waves += 48 * patterns * (atoms + users) * system.antennas
        waves *= 3 if config.channel.wavefront == "spherical" else 1
        fields = 100 * layers * atoms * max(system.antennas, users) + 200 * users**2
        # The projection onto the spacing rule takes as much as half a kernel for each layer.
        kernels = (64 * (layers - 1) + 16) * atoms**2 * (surface.mobility != "fixed")
        if not surface.plain:  # each gap's network, and each layer's bounces
            fields, kernels = fields + 100 * layers * atoms**2, kernels + 250 * layers * atoms**2
        if is_robust(config):  # a probe for each wave, with its derivatives
            waves += 50 * (config.channel.waves + users) * (config.channel.waves + atoms)
            fields += waves
        shared = (160 * (layers - 1) if surface.plain else 900 * layers) * atoms**2
        if band > 1:  # no two subcarriers share a hop
            fields += 16 * (layers - 1) * atoms**2
            kernels = max(kernels, 64 * (layers - 1) * atoms**2)
        return _Bytes(band * waves, band * fields, band * kernels, shared)

    @property
    def peak(self) -> int:
        """Waves and kernels are worked on in turn."""
        return max(self.waves, self.kernels) + self.fields


def _choosing(config: Config) -> int:
    """For trying sets of users."""
    users, antennas = config.system.users, config.system.antennas
    subsets = subset_count(users, antennas) * min(users, antennas) ** 2
    return 48 * (subsets + min(users, 16) * users**2)


def _allocating(config: Config) -> int:
    """For the options of each subcarrier."""
    system = config.system
    streams, receivers = system.users * system.user_streams, system.user_antennas + config.listeners
    options = streams * len(stream_counts(min(streams, system.antennas)))
    return 64 * options * system.subcarriers * streams * receivers


def _trying_places(config: Config) -> int:
    """For far moves: each atom's term at each place, and a channel for each place of one atom."""
    system, surface = config.system, config.surface
    size = system.users * system.user_antennas + config.listeners + system.antennas
    each = system.subcarriers * 16 * size * (surface.atoms + 2 * size)
    return PLACES * each


def _joint(config: Config, work: int | None, far_moves: bool = False) -> tuple[int, float]:
    """The bytes that a drop holds at most, and those that all its steps go through."""
    system, surface, solver, size = config.system, config.surface, config.solver, _Bytes.of(config)
    budget = Budget.of(work or solver.work or EFFORTS[solver.effort].least_work)
    fields = size.fields
    if system.precoding != "digital" or "B" not in solver.blocks:  # the nulls' Jacobian and views
        fields += system.users**2 * (64 * surface.layers * surface.atoms + 200 * system.antennas)
    still = fields + size.kernels // 8  # a still layout keeps only its matrices
    moving = size.waves + size.kernels if budget.moves else 0
    steps = 3 * budget.still_steps + budget.moves
    # All candidates open at once, but few move.
    share = getattr(torch, solver.precision).itemsize / 8
    opening = max(1, budget.candidates * share) * size.waves
    moved = budget.candidates if surface.phase_bits == 1 or far_moves else budget.contenders
    kernels = moved * size.kernels * 2 * share if moving or far_moves else 0
    choosing = max(budget.finalists * _choosing(config), budget.contenders * _allocating(config))
    held = max(opening, kernels, choosing)
    if far_moves:
        held = max(held, opening + kernels) + budget.candidates * _trying_places(config) * share
    held += budget.candidates * fields * share + size.waves // 8
    passed = (budget.candidates + budget.contenders + 1) * budget.still_steps * still
    passed += (budget.finalists + 3) * budget.moves * (still + moving) // 4
    iterations = steps if solver.iterations is None else solver.iterations
    return int(held) + 32 * iterations, 15 * held + passed * iterations / steps


def bytes_per_drop(config: Config, work: int | None = None, far_moves: bool = False) -> int:
    """One drop's peak memory, from above. ``work`` and ``far_moves`` are those of ``joint``."""
    if config.solver.init == "search" and config.solver.method != "joint":
        method = bytes_per_drop(config.replace({"solver.init": "random"}))
        return max(method, _joint(config, EFFORTS["normal"].least_work, far_moves)[0])
    system, solver, size = config.system, config.solver, _Bytes.of(config)
    users, whole = system.users * system.user_streams, size.peak
    if solver.alternates:
        lifted = (config.surface.atoms + 1) ** 2 + (users + 1) * system.antennas**2
        beams = users * max(users, system.antennas)
        sdps = 400 * lifted + 200 * config.surface.atoms * beams + 64 * beams**2
        return max(whole, size.fields + system.subcarriers * sdps)
    if solver.method in ("ga", "pso"):
        return solver.population * whole
    if solver.method not in METHODS:  # room for autograd through the model
        return 6 * whole
    if solver.method != "joint":
        return (
            size.waves
            + size.fields
            + size.kernels * (system.subcarriers > 1)
            + 32 * (solver.iterations or 0)
        )
    return _joint(config, work, far_moves)[0]


def seconds_per_drop(config: Config, work: int | None = None) -> float:
    """On one core, within a factor of about three."""
    solver, steps = config.solver, iteration_limit(config)
    if solver.method == "joint":
        surface = config.surface
        spectra = (surface.layers - 1) * surface.atoms**3 * (surface.mobility != "fixed")
        return _SECONDS_PER_BYTE * (_joint(config, work)[1] + _SPECTRUM_BYTES * spectra)
    if solver.alternates:
        steps *= _SDP_STEPS
    elif solver.method in ("ga", "pso"):
        steps *= 5 * solver.generations
    return _SECONDS_PER_BYTE * bytes_per_drop(config) * (steps + 5)


def check_preparation(config: Config, given: int | None) -> None:
    """Refuse a run whose one-off work, on the CPU, cannot fit. ``given`` drops came from a file."""
    size, solver, cpu = _Bytes.of(config), config.solver, torch.device("cpu")
    each = size.waves + size.fields
    remedy = "reduce the atoms, layers, users, subcarriers or channel.waves"
    if solver.shared:
        drops = min(training_drops(config), given or math.inf)
        needed = size.shared + drops * (2 * each + _choosing(config))
        require_memory(needed, cpu, f"solver.shared, which is fitted on {drops} drops,", remedy)
    if (solver.shared or solver.method == "joint" or solver.init == "search") and layouts.applies(
        config
    ):
        count, drops = layouts.largest_round(config)
        needed = count * (size.kernels + drops * each) // config.system.subcarriers
        require_memory(needed, cpu, "the layout search", remedy)


def check_training(config: Config, drops: int, weights: int, device: torch.device) -> None:
    size = _Bytes.of(config)
    needed = size.shared + 2 * drops * (size.waves + size.fields) + 16 * weights
    remedy = "reduce train.batch, train.validation_drops, train.width or the atoms"
    require_memory(needed, device, "training", remedy)


def drops_that_fit(
    config: Config, device: torch.device, work: int | None = None, far_moves: bool = False
) -> int:
    """A power of two: half of a GPU's memory, or what is worth having on a CPU."""
    each = bytes_per_drop(config, work, far_moves)
    remedy = "reduce the atoms, layers, users, subcarriers or solver.population"
    require_memory(each + _Bytes.of(config).shared, device, "one drop of this size", remedy)
    fits = total_memory(device) // 2 // each
    if device.type == "cpu":  # at least 16, or the calls cost more than the arithmetic
        fits = min(fits // 4, max(_CPU_WORKING_SET // each, 16))
    return 2 ** max(min(fits, 2**16), 1).bit_length() // 2


def chunk_size(config: Config, device: torch.device, work: int | None = None) -> int:
    fits = drops_that_fit(config, device, work)
    return config.run.chunk or fits


def scoring_chunk(config: Config, device: torch.device) -> int:
    """Return how many designs ``evaluate`` scores at once."""
    each = _Bytes.of(config).peak
    memory = total_memory(device) // 2 if device.type == "cuda" else _CPU_SCORING_SET
    return config.run.chunk or max(memory // each, 1)


def even_chunks(size: int, drops: int, slots: int) -> int:
    """At most ``size``, and such that a short run ends on all ``slots`` at once."""
    rounds = -(-drops // (size * slots))
    return -(-drops // (rounds * slots)) if slots > 1 and rounds < 8 else min(size, drops)


def _portable(config: Config) -> bool:
    if plugins := plugins_for(config):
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
    guessed: float = 0.0  # the seconds of users' methods, which may be far off
    parts: int = 0  # how many processes could share those
    # Cores. They are counted now, as within ``Cores`` there seems to be one.
    usable: int = field(default_factory=usable_cores)

    @staticmethod
    def of(config: Config, drops: int, on_cpu: bool, work: int | None = None) -> "Load":
        seconds, chunk = drops * seconds_per_drop(config, work), config.run.chunk
        load = Load(seconds, bytes_per_drop(config, work), on_cpu, _portable(config))
        if config.solver.method in METHODS:
            return load
        parts = -(-drops // chunk) if chunk else max(drops // _FEWEST_DROPS, 1)
        return replace(load, guessed=seconds, parts=parts)

    @staticmethod
    def of_setup(config: Config, on_cpu: bool) -> "Load":
        """Return that of a point's layout search and measured work, which many points share out.

        Under a GPU, a user's code gets its tensors there. It then stays in this process, since
        every further process would take memory on that GPU.
        """
        solver = config.solver
        searches = 1 + (not solver.work) + 3 * bool(solver.shared)
        seconds = _SETUP_SECONDS * searches / layouts.budget_scale(config) * needs_setup(config)
        portable = _portable(config) if on_cpu else not plugins_for(config)
        return Load(seconds, bytes_per_drop(config), portable=portable)

    def revised(self, config: Config, drops: int, work: int | None) -> "Load":
        """Once the ``work`` has been measured."""
        return replace(Load.of(config, drops, self.on_cpu, work), usable=self.usable)

    def __add__(self, other: "Load") -> "Load":
        largest = max(self.drop_bytes, other.drop_bytes)
        return Load(
            self.seconds + other.seconds,
            largest,
            self.on_cpu and other.on_cpu,
            self.portable and other.portable,
            self.guessed + other.guessed,
            self.parts + other.parts,
            self.usable,
        )

    @property
    def processes(self) -> int:
        """The most that may be used. Chunks are cut for them, so no result depends on a clock."""
        if not (self.on_cpu and self.portable):
            return 1
        most = process_count(sys.maxsize, self.drop_bytes, self.usable)
        return max(self._repaid, min(self.parts, most))

    @property
    def _repaid(self) -> int:
        return process_count(self.seconds - self.guessed, self.drop_bytes, self.usable)

    def cores(self) -> Cores:
        """Helpers for a user's method start only if it turns out to be slow."""
        return Cores(self.processes, self.drop_bytes, lazy=self.parts > 0 and self._repaid == 1)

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
