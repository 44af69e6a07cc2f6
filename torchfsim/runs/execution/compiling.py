"""Compiling a run's loops on all cores, before each is needed."""

import contextlib
from collections.abc import Iterable

import torchfsim.sdp.ascent  # noqa: F401  (declares its loop)
from torchfsim.config import Config
from torchfsim.kernels.loop import compiling_ahead
from torchfsim.machine import usable_cores

# In the order of their first use in the paper's scenario. Any other is compiled when it is called.
_JOINT = """projection.project/64 hop.diffraction/64 waves.forward/64 hop.diffraction/32
    waves.forward/32 uplink.solve/32 cascade.forward/32 cascade.moving_backward/32
    waves.backward/32 projection.project/32 cascade.forward/64 cascade.backward/32 ascent.trial/32
    ascent.outcome/32 uplink.solve/64 spectra.leading/64"""
_ALTERNATING = """hop.diffraction/64 waves.forward/64 cascade.forward/64 waves.forward/32
    cascade.forward/32 cascade.moving_backward/32 waves.backward/32 projection.project/64
    sdp.invert/64 sdp.ascend/32 uplink.solve/64"""


def compiling_for(fused: Iterable[Config]) -> contextlib.AbstractContextManager[None]:
    """Return a context in which the other cores compile what the ``fused`` runs will need."""
    loops: list[str] = []
    for solver in (config.solver for config in fused):
        loops += (
            _JOINT.split() * (solver.method == "joint") + _ALTERNATING.split() * solver.alternates
        )
    return compiling_ahead(list(dict.fromkeys(loops)), usable_cores() - 1)
