"""The cores and the memory that this process may use.

Containers and batch systems limit both through control groups, while the host's figures stay
visible. SLURM nests its groups, and the readers in loky and Dask do not follow that. So this module
reads the limits itself, in the process's group and in each of its ancestors.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

from torchfsim.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its ancestors, in version 1 or 2.

    A line of /proc/self/cgroup is ``4:cpu,cpuacct:/slurm/job_7`` in version 1. In version 2 it is
    ``0::/slurm/job_7``, which names no controller and serves them all.
    """
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Read the numbers in those files that exist. Without a limit, a file says max or −1."""
    words = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdecimal()]


def usable_cores() -> int:
    """Count the cores that the affinity, the quota and OMP_NUM_THREADS allow."""
    process = psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    counts = [allowed or 1, torch.get_num_threads()]  # PyTorch has read OMP_NUM_THREADS.
    for folder in _groups("cpu"):
        # Version 2 has both numbers in cpu.max, and version 1 a file for each. Without a limit the
        # quota is max or −1, which ``_numbers`` skips, so one number is left and no case matches.
        match _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if period:
                counts.append(math.ceil(quota / period))
    return max(1, min(counts))


def _memory_limits() -> list[int]:
    files = "memory.max", "memory.limit_in_bytes"
    return [limit for folder in _groups("memory") for limit in _numbers(folder, *files)]


def total_memory(device: torch.device) -> int:
    """Return the bytes that this process may use on ``device``, within ``ulimit -v`` on a CPU."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    limits = [psutil.virtual_memory().total, *_memory_limits()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space > 0:
            limits.append(address_space)
    return min(limits)


def free_memory() -> int:
    """Return the bytes of host memory that further processes may take."""
    held = psutil.Process().memory_info().rss
    free = psutil.virtual_memory().available
    for limit in _memory_limits():
        free = min(free, limit - held)
    return max(0, free)


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    memory = total_memory(device)
    if needed > memory:
        sizes = f"about {needed / 2**30:.1f} GiB, and {device} has {memory / 2**30:.1f}"
        raise InputError(f"{what} needs {sizes}; {remedy}")
