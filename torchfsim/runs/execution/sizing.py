"""Estimates of a drop's memory and time, and what follows: chunks, processes and compiling.

A chunk is the drops that are solved as one batch. The work is the one number that scales a search.
Fused code is compiled: Numba's loops on a CPU, and ``torch.compile`` on a GPU. Far moves try
distant places for atoms. The set-up, or preparation, is computed once for all drops: the search for
the atoms' layout, a design that all drops share, and the measurement of the work.

A ``Footprint`` has the bytes of one design: ``waves`` to turn plane waves into a matrix, ``fields``
for a step with still atoms, ``kernels`` for moving them, and ``shared`` once for all drops.
"""

import math
import sys
from dataclasses import dataclass, field, replace

import torch

from torchfsim.config import Config
from torchfsim.machine import require_memory, total_memory, usable_cores
from torchfsim.model.knowledge import estimators
from torchfsim.plugins.registry import plugins_for
from torchfsim.runs.execution.cores import Cores, process_count
from torchfsim.search.budget import EFFORTS
from torchfsim.solvers.footprint import Footprint
from torchfsim.solvers.method import method_for
from torchfsim.solvers.methods.joint import cost as joint_cost
from torchfsim.solvers.request import Request
from torchfsim.solvers.setup import layouts
from torchfsim.solvers.setup.portfolio import Preparation
from torchfsim.solvers.setup.preparation import needs_setup
from torchfsim.solvers.setup.shared import training_drops

_CPU_WORKING_SET = 2**28  # bytes; from here on, larger chunks are no faster
_CPU_SCORING_SET = 2**24  # the same limit, for ``evaluate``
# torch.compile takes about a minute and saves a quarter, so it pays from so many seconds on a GPU.
_WORTH_COMPILING = 300
_GPU_SPEED = 10  # how many times faster than a core a GPU is taken to be
_LARGEST_CHUNK = 2**16  # drops
_LEAST_CPU_CHUNK = 16  # below this, the calls cost more than the arithmetic
_MANY_ROUNDS = 8  # of chunks on each worker; from here on, an uneven last round costs little
_FEWEST_DROPS = 8  # in a chunk that is cut for a user's method, in case it is slow
_SETUP_SECONDS = 1.0  # of a layout search, or of measuring the work, at the paper's size
_WORTH_LOOPS = 2  # seconds; a shorter run should not wait for Numba, even once


def bytes_per_drop(config: Config, work: int | None = None, far_moves: bool = False) -> int:
    """Estimate one drop's peak memory from above, for a search with that ``work``."""
    request = Request.of(config).after(Preparation(work=work, far_moves=far_moves))
    needed = method_for(config).bytes_per_drop(config, request)
    if config.solver.init == "search":
        start = replace(request, work=EFFORTS["normal"].least_work)
        needed = max(needed, joint_cost.bytes_per_drop(config, start))
    return needed


def seconds_per_drop(config: Config, work: int | None = None) -> float:
    """Estimate one drop's time on one core, within a factor of about three."""
    request = Request.of(config).after(Preparation(work=work))
    solving = method_for(config).seconds_per_drop(config, request)
    return estimators.seconds_per_drop(config) + solving


def check_preparation(config: Config, given: int | None) -> None:
    """Refuse a run whose set-up cannot fit the CPU's memory. ``given`` counts a user's drops."""
    size = Footprint.of(config)
    cpu = torch.device("cpu")
    each = size.waves + size.fields  # bytes for each drop
    remedy = "reduce the atoms, layers, users, subcarriers or channel.waves"
    if config.solver.shared:
        drops = min(training_drops(config), given or math.inf)
        needed = size.shared + drops * (2 * each + joint_cost.choosing_users(config))
        require_memory(needed, cpu, f"solver.shared, which is fitted on {drops} drops,", remedy)
    if needs_setup(config) and layouts.applies(config, config.solver.order):
        layout_count, drops = layouts.largest_round(config)  # the drops are for each layout
        needed = layout_count * (size.kernels + drops * each) // config.system.subcarriers
        require_memory(needed, cpu, "the layout search", remedy)


def check_training(config: Config, drops: int, weights: int, device: torch.device) -> None:
    """Refuse to train a network with that many ``weights`` on more ``drops`` than can fit."""
    size = Footprint.of(config)
    for_drops = 2 * drops * (size.waves + size.fields)
    for_network = 16 * weights  # each weight, its gradient and Adam's two moments, in float32
    needed = size.shared + for_drops + for_network
    remedy = "reduce train.batch, train.validation_drops, train.width or the atoms"
    require_memory(needed, device, "training", remedy)


def drops_that_fit(
    config: Config, device: torch.device, work: int | None = None, far_moves: bool = False
) -> int:
    """Return the most drops for a chunk, as a power of two.

    They fill up to half of a GPU's memory. On a CPU they fill up to an eighth, and stop at the size
    from which a larger chunk is no faster.
    """
    each = bytes_per_drop(config, work, far_moves)
    remedy = "reduce the atoms, layers, users, subcarriers or solver.population"
    require_memory(each + Footprint.of(config).shared, device, "one drop of this size", remedy)
    fits = total_memory(device) // 2 // each
    if device.type == "cpu":
        worth_having = max(_CPU_WORKING_SET // each, _LEAST_CPU_CHUNK)
        fits = min(fits // 4, worth_having)
    fits = max(min(fits, _LARGEST_CHUNK), 1)
    return 2 ** (fits.bit_length() - 1)  # rounded down


def chunk_size(config: Config, device: torch.device, work: int | None = None) -> int:
    fits = drops_that_fit(config, device, work)
    return config.run.chunk or fits


def scoring_chunk(config: Config, device: torch.device) -> int:
    """Return how many designs ``evaluate`` scores at once."""
    each = Footprint.of(config).peak
    memory = total_memory(device) // 2 if device.type == "cuda" else _CPU_SCORING_SET
    return config.run.chunk or max(memory // each, 1)


def even_chunks(size: int, drops: int, slots: int) -> int:
    """Return a chunk size up to ``size``, with which a short run ends on all workers at once.

    There are ``slots`` workers, and in a round each of them solves one chunk.
    """
    rounds = math.ceil(drops / (size * slots))
    if slots > 1 and rounds < _MANY_ROUNDS:
        return math.ceil(drops / (rounds * slots))
    return min(size, drops)


def _portable(config: Config) -> bool:
    """Return whether the user's code, if there is any, can be sent to another process."""
    if plugins := plugins_for(config):
        from loky.backend.reduction import dumps

        try:
            dumps(plugins)
        except Exception:  # such as when it holds a lock or a file; it then runs only here
            return False
    return True


@dataclass(frozen=True)
class Load:
    """The estimated cost of one or more runs, from which their number of processes follows."""

    seconds: float = 0.0  # on one core
    drop_bytes: int = 0
    on_cpu: bool = True
    portable: bool = True  # whether its code can go to another process
    guessed: float = 0.0  # the seconds of users' methods, which may be far off
    parts: int = 0  # how many processes could share the guessed seconds
    # The cores, counted at once. Within ``Cores`` the count would fall to this process's threads.
    usable: int = field(default_factory=usable_cores)

    @staticmethod
    def of(config: Config, drops: int, on_cpu: bool, work: int | None = None) -> "Load":
        seconds = drops * seconds_per_drop(config, work)
        load = Load(seconds, bytes_per_drop(config, work), on_cpu, _portable(config))
        if not method_for(config).is_own:
            return load
        chunk = config.run.chunk
        parts = math.ceil(drops / chunk) if chunk else max(drops // _FEWEST_DROPS, 1)
        return replace(load, guessed=seconds, parts=parts)

    @staticmethod
    def of_setup(config: Config, on_cpu: bool) -> "Load":
        """Return the load of the set-up at one point of a sweep. The points' loads are added up.

        If the run is on a GPU, a user's code gets its tensors there. That code then stays in this
        process, since every further process would take memory on the GPU.
        """
        searches = 1  # for the layout
        if not config.solver.work:
            searches += 1  # to measure the work
        if config.solver.shared:
            searches += 3  # a shared design takes about as long as three
        seconds = 0.0
        if needs_setup(config):
            seconds = _SETUP_SECONDS * searches / layouts.budget_scale(config)
        portable = _portable(config) if on_cpu else not plugins_for(config)
        return Load(seconds, bytes_per_drop(config), portable=portable)

    def revised(self, config: Config, drops: int, work: int | None) -> "Load":
        """Return the load of a run again, once its ``work`` has been measured."""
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
        """The most processes to use. Chunks are cut for this estimate, and never by a clock."""
        if not (self.on_cpu and self.portable):
            return 1
        return max(self._repaid, min(self.parts, self.most_processes))

    @property
    def most_processes(self) -> int:
        """How many processes the cores and the memory allow, however long the run."""
        return process_count(sys.maxsize, self.drop_bytes, self.usable)

    @property
    def _repaid(self) -> int:
        """How many processes the known work repays, without that of users' methods."""
        return process_count(self.seconds - self.guessed, self.drop_bytes, self.usable)

    def cores(self) -> Cores:
        """Return the processes. For a user's method, further ones start only if it proves slow."""
        return Cores(self.processes, self.drop_bytes, lazy=self.parts > 0 and self._repaid == 1)

    def fuses(self, config: Config, slots: int) -> bool:
        """Whether to use fused code, if ``slots`` workers share this load.

        Fusing changes the rounding. So on a CPU the choice ignores ``slots``, and the number of
        workers does not change it.
        """
        needs_fusing = method_for(config).needs_fusing
        if self.on_cpu:
            worth = self.seconds > _WORTH_LOOPS or (needs_fusing and config.solver.iterations != 0)
        else:
            worth = self.seconds / slots / _GPU_SPEED > _WORTH_COMPILING
        wanted = {"auto": worth, "always": True, "never": False}
        return (self.on_cpu or needs_fusing) and wanted[config.run.compile]
