"""``torchfsim doctor``: does this installation work, on this device?"""

import platform
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import torch

from torchfsim.algebra import eigenvalues, inverse
from torchfsim.config import Config
from torchfsim.devices import device_name, resolve_device
from torchfsim.errors import FsimWarning, InputError, is_out_of_memory
from torchfsim.links.precoding import plus_identity
from torchfsim.plugins.registry import METHODS
from torchfsim.runs.execution.cores import Cores
from torchfsim.runs.execution.machine import usable_cores
from torchfsim.runs.execution.sizing import chunk_size
from torchfsim.runs.execution.task import Task
from torchfsim.runs.solving import solve
from torchfsim.solvers.portfolio import Preparation

_SDP_PACKAGES = ("cvxpy", "cvxpylayers", "diffcp")
_PACKAGES = ("torchfsim", "torch", "numpy", "scipy", *_SDP_PACKAGES, "distributed")
_SMALL = {"surface.columns": 4, "surface.rows": 4, "surface.layers": 2, "run.drops": 8}
_SHORT = {"solver.iterations": 2, "solver.generations": 2}
_AGREEMENT = 0.01  # of the mean rate; a search turns rounding into slightly different optima


@dataclass(frozen=True)
class Finding:
    name: str
    text: str
    failed: bool = False


def examine(config: Config) -> Iterator[Finding]:
    """Each finding as it is made. A check that fails does not stop the others."""
    yield Finding("python", f"{platform.python_version()} on {platform.platform()}")
    yield Finding("packages", ", ".join(f"{name} {_version(name)}" for name in _PACKAGES))
    yield _gpus()
    device = resolve_device(config.run.device)
    yield Finding("device", f"{device_name(device)}, and {usable_cores()} usable CPU cores")
    checks: dict[str, Callable[[], str]] = {m: partial(_method, m, device) for m in METHODS}
    checks["linear algebra"] = partial(_full_chunk, config, device)
    checks["helper process"] = _helper
    for name, check in checks.items():
        yield _tried(name, check, device)


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "(not installed)"


def _gpus() -> Finding:
    if torch.cuda.is_available():
        count = torch.cuda.device_count()
        names = ", ".join(device_name(torch.device("cuda", n)) for n in range(count))
        return Finding("GPUs", f"{names}, with CUDA {torch.version.cuda}")
    if not (card := _nvidia_card()):
        return Finding("GPUs", "none")
    cure = "this PyTorch is a CPU build. Install a CUDA build, as pytorch.org/get-started says"
    if torch.version.cuda is not None:
        driver = f"Update the driver to CUDA {torch.version.cuda} or newer"
        cure = f"PyTorch cannot use it. {driver}, and check CUDA_VISIBLE_DEVICES"
    return Finding("GPUs", f"there is a {card}, but {cure}", failed=True)


def _nvidia_card() -> str:
    if not (tool := shutil.which("nvidia-smi")):
        return ""
    try:
        words = [tool, "--query-gpu=name", "--format=csv,noheader"]
        listed = subprocess.run(words, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return listed.stdout.strip().partition("\n")[0]


def _tried(name: str, check: Callable[[], str], device: torch.device) -> Finding:
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=FsimWarning):
            return Finding(name, f"{check()} ({time.perf_counter() - began:.1f} s)")
    except InputError as error:  # it says what to do
        return Finding(name, str(error), failed=True)
    except Exception as error:  # anything at all is what the user came to learn
        cure = "Reinstall PyTorch and torchfsim in a fresh environment"
        if is_out_of_memory(error):
            cure = "Free the device's memory, or set a smaller --chunk"
        elif device.type == "cuda":
            cure = "Try a smaller --chunk or another PyTorch version; --device cpu avoids it"
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        return Finding(name, f"{reason}. {cure}, and report this output", failed=True)


def _method(name: str, device: torch.device) -> str:
    """On a CPU, the rival is the same solve in other chunks."""
    config = Config(**_SMALL, solver={"method": name, "effort": "normal"})
    config = config.replace({} if name == "joint" else _SHORT)
    ours = solve(config.replace({"run.device": str(device)}))
    theirs = solve(config.replace({"run.device": "cpu", "run.chunk": 4}))
    rate, reference = float(ours.sum_rate.mean()), float(theirs.sum_rate.mean())
    text = f"{rate:.3f} bit/s/Hz on {device.type}, {reference:.3f} on the CPU in halves"
    if not abs(rate - reference) <= _AGREEMENT * reference:
        raise ArithmeticError(f"the rates differ: {text}")
    return text


def _full_chunk(config: Config, device: torch.device) -> str:
    """The batched routines, on as many matrices as the largest chunks give them."""
    generator, counts = torch.Generator().manual_seed(0), []
    atoms, users = config.surface.atoms, config.system.users
    joint, ao = (chunk_size(config.replace({"solver.method": m}), device) for m in ("joint", "ao"))
    for size, count in ((atoms, max(joint, ao)), (users, 16 * joint)):
        seeds = torch.randn(8, size, size, dtype=torch.complex128, generator=generator)
        few = plus_identity(seeds @ seeds.mH)
        rows = torch.arange(count, device=device) % len(few)
        many = few.to(device)[rows]
        for name, routine in _ROUTINES.items():
            if not torch.allclose(routine(many), routine(few).to(device)[rows], atol=1e-8):
                raise ArithmeticError(f"{name} is wrong on {count} matrices of size {size}")
        counts.append(f"{count} of size {size}")
    return f"{', '.join(_ROUTINES)} are right on {' and '.join(counts)}"


_ROUTINES: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "eigenvalues": eigenvalues,
    "inverses": inverse,
    "Cholesky factors": lambda x: torch.linalg.cholesky_ex(x).L,
    "triangular solves": lambda x: torch.linalg.solve_triangular(x.tril(), x, upper=False),
}


def _helper() -> str:
    config = Config(**_SMALL, solver={"method": "zf"}, run={"device": "cpu"})
    tasks = [Task(config, range(2), None, None, Preparation()) for _ in range(2)]
    with warnings.catch_warnings(action="error", category=FsimWarning), Cores(2) as cores:
        here, there = (answer.result.sum_rate for _, answer in cores.map(tasks, Task.solve))
    if not torch.allclose(here, there):
        raise ArithmeticError("a helper process gives other rates")
    return "it starts, and gives the same rates"
