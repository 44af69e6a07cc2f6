"""Memory settings for the processes that torchfsim owns: the command line and Dask workers."""

import atexit
import ctypes
import gc
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """Keep glibc from handing each freed tensor back to the kernel and faulting it in again.

    That costs up to half of a solve's time on the CPU, most of all under Dask, which lowers
    these thresholds on its workers. The Python API leaves its caller's process alone.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_TRIM_THRESHOLD, 2**30)


def collect_rarely() -> None:
    """Skip most of Python's garbage collection, which with PyTorch takes a second in all."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
