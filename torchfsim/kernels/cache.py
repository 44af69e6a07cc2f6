"""Loading a loop's machine code from the disk with llvmlite, after compiling it if it is missing.

docs/kernels.md compares this with Numba's own cache. A freshly compiled loop is loaded in the
same way, so the cache changes no digit.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import uuid
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from torchfsim.kernels.signature import ENTRY
from torchfsim.kernels.target import machine, processor

_HERE = Path(__file__).parent
_IRRELEVANT = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # settings that leave the code as it is
_ENGINES: list[Any] = []  # they own the code
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_char_p)  # workspace and arguments


def folders() -> list[Path]:
    """List the cache's folders. New code goes into the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torchfsim")]
    own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_HERE / "__pycache__", *[Path(own, "torchfsim")] * os.path.isabs(own)]


@functools.cache
def _fingerprint() -> bytes:
    sources = [path.read_bytes() for path in sorted(_HERE.glob("*.py"))]
    versions = llvmlite.__version__, version("numba")
    return _digest(repr((sources, versions, _settings(), platform.system(), processor())).encode())


def _settings() -> list[object]:
    """Collect Numba's settings, some of which change the code that it makes."""
    names = sorted(name for name in os.environ if name.startswith("NUMBA_"))
    found: list[object] = [(name, os.environ[name]) for name in names if name not in _IRRELEVANT]
    with contextlib.suppress(OSError):
        found.append(Path(".numba_config.yaml").read_bytes())
    return found


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _read(name: str) -> bytes | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:32] == _digest(name.encode() + data[32:]):
                return data[32:]
    return None


def _write(name: str, code: bytes) -> None:
    """Write the file atomically, since several processes may compile the same loop at once."""
    for folder in folders():
        scratch = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(_digest(name.encode() + code) + code)
            scratch.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                scratch.unlink()


def _file_name(loop: str, signature: str, precision: str) -> str:
    return f"{loop}-{precision}-{_digest(_fingerprint() + signature.encode()).hex()[:16]}.loop"


@functools.cache
def load(loop: str, signature: str, precision: str) -> Callable[[int, bytes], None]:
    binding.check_jit_execution()  # raises where executable memory is denied; a call would crash
    name = _file_name(loop, signature, precision)
    code = _read(name)
    if code is None:
        from torchfsim.kernels.compiler import compiled

        code = compiled(loop, signature, precision)
        _write(name, code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return _FUNCTION(engine.get_function_address(ENTRY))
