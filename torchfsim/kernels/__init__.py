"""Fused loops for the CPU, written with Numba. docs/kernels.md says how they fit together.

A *fused loop* does in one compiled call what its *twin* in plain PyTorch does in many. It works on
several drops at once, one in each *lane* of a SIMD register. Its first argument, ``work``, is its
scratch memory, and its last ones are the outputs. An array that is left out arrives empty.

The rest of the package imports only ``loop``, ``calls`` and ``switch``. The modules that import
Numba are read only when a loop is not yet in the cache.
"""
