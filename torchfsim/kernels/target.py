"""The processor that this folder's Numba loops are compiled for."""

import contextlib
import functools
from typing import Any

from llvmlite import binding


@functools.cache
def processor() -> tuple[str, str]:
    """Return the name of this machine's processor, and its features, as LLVM knows them."""
    features = ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every system
        features = binding.get_host_cpu_features().flatten()
    return binding.get_host_cpu_name(), features


@functools.cache
def width() -> int:
    """Return the number of SIMD lanes. Any more would leave the inner loops too few registers."""
    return 16 if "+avx512f" in processor()[1] else 8


def machine() -> Any:
    """Return LLVM's code generator for this processor."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*processor(), reloc=relocation, jit=True)
