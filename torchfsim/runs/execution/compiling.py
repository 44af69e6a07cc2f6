"""Compiling a run's Numba loops on the idle cores, before the solver first calls them."""

import contextlib
from collections.abc import Iterable

from torchfsim.config import Config
from torchfsim.kernels.loop import compiling_ahead
from torchfsim.machine import usable_cores
from torchfsim.solvers.method import method_for


def compiling_for(fused: Iterable[Config]) -> contextlib.AbstractContextManager[None]:
    """Return a context in which the other cores compile the loops that the methods list.

    ``fused`` has the settings of each run that will use Numba. Any other loop is compiled when it
    is first called.
    """
    loops = [loop for config in fused for loop in method_for(config).fused_loops]
    return compiling_ahead(list(dict.fromkeys(loops)), usable_cores() - 1)
