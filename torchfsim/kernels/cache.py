"""Loading a loop's machine code from the disk with llvmlite, after compiling it if it is missing.

A *loop* is one of this folder's Numba functions, such as ``hop.forward``. *Helpers* are processes
that compile loops before they are needed. A freshly compiled loop is loaded like a cached one, so
the cache changes no digit. docs/kernels.md compares this with Numba's own cache.
"""

import contextlib
import ctypes
import functools
import gc
import json
import logging
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite
from filelock import FileLock, Timeout
from llvmlite import binding

from torchfsim import disk_cache
from torchfsim.disk_cache import digest
from torchfsim.kernels.parameters import ENTRY
from torchfsim.kernels.target import machine, processor

Job = tuple[str, str, str]  # a loop's name, signature and precision
log = logging.getLogger(__name__)
_AHEAD: list[Job] = []  # the jobs that helpers are compiling
_PATIENCE = 120  # seconds, after which a loop that another process holds is compiled here too
_HERE = Path(__file__).parent
_IRRELEVANT = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # settings that leave the code as it is
_ENGINES: list[Any] = []  # kept alive, because they own the memory of the loaded code
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_char_p)  # workspace and arguments


@functools.cache
def fingerprint() -> bytes:
    """Return a digest of all that the machine code depends on."""
    sources = [path.read_bytes() for path in sorted(_HERE.glob("*.py"))]
    versions = llvmlite.__version__, version("numba")
    return digest(repr((sources, versions, _settings(), platform.system(), processor())).encode())


def _settings() -> list[object]:
    """Collect Numba's settings, some of which change the code that it makes."""
    names = sorted(name for name in os.environ if name.startswith("NUMBA_"))
    settings: list[object] = [(name, os.environ[name]) for name in names if name not in _IRRELEVANT]
    with contextlib.suppress(OSError):
        settings.append(Path(".numba_config.yaml").read_bytes())
    return settings


def _file_name(loop: str, signature: str, precision: str) -> str:
    version = digest(fingerprint() + signature.encode()).hex()[:16]
    return f"{loop}-{precision}-{version}.loop"


def is_missing(job: Job) -> bool:
    return disk_cache.read(_file_name(*job)) is None


def compile_unless_taken(job: Job, wait: bool = False) -> bytes | None:
    """Return the loop's code. Unless told to ``wait``, None if another process is compiling it."""
    name = _file_name(*job)
    with contextlib.ExitStack() as stack:
        try:
            folder = disk_cache.write("writable", b"")  # an empty file, to find a writable folder
            if folder:
                loop, _, precision = job
                lock = FileLock(folder / f"{loop}-{precision}.lock")
                stack.enter_context(lock.acquire(timeout=_PATIENCE if wait else 0))
        except Timeout:
            if not wait:
                return None
        except (OSError, NotImplementedError):  # without locks, a loop may be compiled twice
            pass
        code = disk_cache.read(name)
        if code is None:
            from torchfsim.kernels.compiler import compiled

            code = compiled(*job)
            disk_cache.write(name, code)
            # The compiler's garbage refers to the callers' frames, and so would keep their
            # autograd graphs in memory.
            gc.collect()
        return code


@contextlib.contextmanager
def compiling_ahead(jobs: list[Job], helpers: int) -> Iterator[None]:
    """Within, so many further processes compile the ``jobs``, in their order."""
    _AHEAD[:] = jobs
    command = [sys.executable, "-P", "-m", "torchfsim.kernels.cache", json.dumps(_AHEAD)]
    search_path = [str(_HERE.parents[1]), *filter(None, sys.path)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(search_path)}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    started = []
    try:
        if len(_AHEAD) > 1:
            log.info("compiling      fused loops for this processor; later runs reuse them")
        with contextlib.suppress(OSError):
            # The helpers hand their code over on the disk. This process compiles one job itself.
            if _AHEAD and disk_cache.write("writable", b""):
                for _ in range(min(helpers, len(_AHEAD) - 1)):
                    started.append(subprocess.Popen(command, env=environment, **quiet))
        yield
    finally:
        _AHEAD.clear()
        for process in started:
            process.kill()
            process.wait()


@functools.cache
def load(loop: str, signature: str, precision: str) -> Callable[[int, bytes], None]:
    """Return the loop as a function of the workspace's address and the packed arguments."""
    binding.check_jit_execution()  # raises where executable memory is denied; a call would crash
    job = loop, signature, precision
    code = disk_cache.read(_file_name(*job))
    others = filter(is_missing, _AHEAD)
    while code is None:
        other = next(others, None)
        code = compile_unless_taken(job, wait=other is None)
        if code is None and other:  # While a helper compiles this one, there are others to do.
            compile_unless_taken(other)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return _FUNCTION(engine.get_function_address(ENTRY))


if __name__ == "__main__":  # a helper of ``compiling_ahead``
    for each in json.loads(sys.argv[1]):
        compile_unless_taken(tuple(each))
