"""Memory settings for the processes that torchfsim owns: the command, its helpers, Dask workers."""

import atexit
import ctypes
import gc
import platform

# The numbers of two options of glibc's mallopt
_TRIM_THRESHOLD = -1  # the free bytes that the heap keeps
_MMAP_THRESHOLD = -3  # the bytes from which a block is mapped apart from the heap


def reuse_freed_memory() -> None:
    """Keep glibc from handing each freed tensor back to the kernel and faulting it in again.

    Those page faults cost up to half of a solve's time on the CPU, most of all under Dask, which
    lowers these thresholds on its workers. The Python API does not call this in a user's process.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 2**25)  # the most that glibc allows
        libc.mallopt(_TRIM_THRESHOLD, 2**30)


def collect_rarely() -> None:
    """Skip most of Python's garbage collection, which with PyTorch takes a second in all."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)  # so that the collection at exit skips all objects
