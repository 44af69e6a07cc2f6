"""Fused loops for the CPU, written with Numba. docs/kernels.md says how they fit together.

The rest of the package imports only ``loop``. The other modules import Numba, and are read only
when a loop is not yet in the cache.
"""
