"""``torchfsim doctor``: checks that this installation works on the chosen device."""

import platform
import shutil
import subprocess
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch

from torchfsim import __version__
from torchfsim.algebra import eigenvalues, inverse
from torchfsim.config import Config
from torchfsim.devices import device_name, resolve_device
from torchfsim.errors import FsimWarning, InputError, first_line, is_out_of_memory
from torchfsim.links.precoding import plus_identity
from torchfsim.machine import usable_cores
from torchfsim.plugins.registry import METHODS
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.sizing import chunk_size
from torchfsim.runs.execution.task import Task
from torchfsim.runs.solving import solve
from torchfsim.solvers.setup.portfolio import Preparation

_SDP_PACKAGES = ("cvxpy", "cvxpylayers", "diffcp")
_PACKAGES = ("torch", "numpy", "scipy", *_SDP_PACKAGES, "distributed")
# A scenario that every method solves in seconds
SMALL = {"surface.columns": 4, "surface.rows": 4, "surface.layers": 2, "run.drops": 8}
_SHORT = {"solver.iterations": 2, "solver.generations": 2}
_CANDIDATES = 16  # designs that joint tries at once for a drop, each with a users × users matrix
_FRAMES = 8  # of a traceback in a report
_RATE_TOLERANCE = 0.01  # relative; rounding leads a search to slightly different optima


@dataclass(frozen=True)
class Finding:
    """One line of the doctor's output."""

    name: str
    text: str
    failed: bool = False

    def __str__(self) -> str:
        return f"{'FAILED' if self.failed else '':<7}{self.name:<15} {self.text}"


def installation(config: Config) -> Iterator[Finding]:
    """Yield the versions and the devices."""
    yield Finding("python", f"{platform.python_version()} on {platform.platform()}")
    versions = [f"{name} {_version(name)}" for name in _PACKAGES]
    yield Finding("packages", ", ".join([f"torchfsim {__version__}", *versions]))
    yield gpus()
    device = resolve_device(config.run.device)
    yield Finding("device", f"{device_name(device)}, and {usable_cores()} usable CPU cores")


def examine(config: Config) -> Iterator[Finding]:
    """Yield the outcome of each check. One that fails does not stop the others."""
    yield from installation(config)
    device = resolve_device(config.run.device)
    checks: dict[str, Callable[[], str]] = {}
    for method in METHODS:
        checks[method] = partial(check_method, method, device)
    checks["linear algebra"] = partial(check_linear_algebra, config, device)
    checks["helper process"] = _check_helper_process
    for name, check in checks.items():
        yield _run_check(name, check, device)


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "(not installed)"


def gpus() -> Finding:
    """List the GPUs that PyTorch sees. It is a failure if the driver knows one and it does not."""
    if torch.cuda.is_available():
        count = torch.cuda.device_count()
        names = ", ".join(device_name(torch.device("cuda", n)) for n in range(count))
        return Finding("GPUs", f"{names}, with CUDA {torch.version.cuda}")
    card = _nvidia_card()
    if not card:
        return Finding("GPUs", "none")
    remedy = "this PyTorch is a CPU build. Install a CUDA build, as pytorch.org/get-started says"
    if torch.version.cuda is not None:
        driver = f"Update the driver to CUDA {torch.version.cuda} or newer"
        remedy = f"PyTorch cannot use it. {driver}, and check CUDA_VISIBLE_DEVICES"
    return Finding("GPUs", f"there is a {card}, but {remedy}", failed=True)


def _nvidia_card() -> str:
    """Return the name of the first card that NVIDIA's driver lists, or ""."""
    tool = shutil.which("nvidia-smi")
    if not tool:
        return ""
    try:
        command = [tool, "--query-gpu=name", "--format=csv,noheader"]
        listed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return listed.stdout.strip().partition("\n")[0]


def _run_check(name: str, check: Callable[[], str], device: torch.device) -> Finding:
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=FsimWarning):
            return Finding(name, f"{check()} ({time.perf_counter() - began:.1f} s)")
    except Exception as error:  # whatever it is, the other checks must go on
        return failure(name, error, device)


def failure(name: str, error: Exception, device: torch.device) -> Finding:
    """Return the finding for a check that raised ``error``, with what to do about it."""
    if isinstance(error, InputError):  # its message includes the remedy
        return Finding(name, str(error), failed=True)
    remedy = "Reinstall PyTorch and torchfsim in a fresh environment"
    if is_out_of_memory(error):
        remedy = "Free the device's memory, or set a smaller --chunk"
    elif device.type == "cuda":
        remedy = "Try a smaller --chunk or another PyTorch version; --device cpu avoids it"
    return Finding(name, f"{first_line(error)}. {remedy}, and report this output", failed=True)


def origin(error: Exception) -> str:
    """Return the last calls that led to ``error``, without the folders of the user's machine."""
    frames = traceback.extract_tb(error.__traceback__)[-_FRAMES:]
    places = (f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"{type(error).__name__} from {' > '.join(places)}"


def compared(rate: float, reference: float, device: torch.device, where: str = "on the CPU") -> str:
    """Describe a rate on ``device`` beside a reference, or raise if the two differ."""
    text = f"{rate:.3f} bit/s/Hz on {device.type}, {reference:.3f} {where}"
    if not abs(rate - reference) <= _RATE_TOLERANCE * reference:
        raise ArithmeticError(f"the rates differ: {text}")
    return text


def check_method(name: str, device: torch.device) -> str:
    """Compare a method's mean rate on ``device`` with that on the CPU in two smaller batches."""
    config = Config(**SMALL, solver={"method": name, "effort": "normal"})
    if name != "joint":
        config = config.replace(_SHORT)
    on_device = solve(config.replace({"run.device": str(device)}))
    on_cpu = solve(config.replace({"run.device": "cpu", "run.chunk": 4}))
    rate = float(on_device.sum_rate.mean())
    reference = float(on_cpu.sum_rate.mean())
    return compared(rate, reference, device, "on the CPU in halves")


def check_linear_algebra(config: Config, device: torch.device) -> str:
    """Check the batched routines on as many matrices as a chunk (a batch of drops) can have."""
    joint_drops = chunk_size(config.replace({"solver.method": "joint"}), device)
    ao_drops = chunk_size(config.replace({"solver.method": "ao"}), device)
    batches = [  # the size of the matrices, and their number
        (config.surface.atoms, max(joint_drops, ao_drops)),
        (config.system.users, _CANDIDATES * joint_drops),
    ]
    generator = torch.Generator().manual_seed(0)
    for size, count in batches:
        _check_routines(size, count, device, generator)
    listed = " and ".join(f"{count} of size {size}" for size, count in batches)
    return f"{', '.join(_ROUTINES)} are right on {listed}"


def _check_routines(
    size: int, count: int, device: torch.device, generator: torch.Generator
) -> None:
    """Fill a batch with copies of eight positive definite matrices, and compare with the CPU."""
    factors = torch.randn(8, size, size, dtype=torch.complex128, generator=generator)
    samples = plus_identity(factors @ factors.mH)
    sample_indices = torch.arange(count, device=device) % len(samples)
    batch = samples.to(device)[sample_indices]
    for name, routine in _ROUTINES.items():
        expected = routine(samples).to(device)[sample_indices]
        if not torch.allclose(routine(batch), expected, atol=1e-8):
            raise ArithmeticError(f"{name} is wrong on {count} matrices of size {size}")


_ROUTINES: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "eigenvalues": eigenvalues,
    "inverses": inverse,
    "Cholesky factors": lambda x: torch.linalg.cholesky_ex(x).L,
    "triangular solves": lambda x: torch.linalg.solve_triangular(x.tril(), x, upper=False),
}


def _check_helper_process() -> str:
    """Solve the same two drops twice on a pool of two processes, and compare the rates."""
    config = Config(**SMALL, solver={"method": "zf"}, run={"device": "cpu"})
    tasks = [
        Task(config, range(2), channels=None, init=None, preparation=Preparation())
        for _ in range(2)
    ]
    with warnings.catch_warnings(action="error", category=FsimWarning), Cores(2) as cores:
        rates = [output.result.sum_rate for _, output in cores.map(tasks, Task.solve)]
    in_one_process, in_the_other = rates
    if not torch.allclose(in_one_process, in_the_other):
        raise ArithmeticError("a helper process gives other rates")
    return "it starts, and gives the same rates"
