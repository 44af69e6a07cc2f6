"""The ``Method`` records of ``ao`` and ``ao-refit``: their costs, and the settings they refuse.

``ao`` is the paper's alternating optimisation of three blocks: P (positions), B (beamforming) and
T (phases θ). It holds the precoder during P and T. ``ao-refit`` holds only the powers of the dual
uplink there, and *refits* the beams to each changed channel.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torchfsim import support
from torchfsim.config import Config
from torchfsim.plugins.registry import PENALTY_SETTINGS
from torchfsim.sdp.layers import require_backend
from torchfsim.solvers.footprint import Footprint, seconds_for
from torchfsim.solvers.method import Method
from torchfsim.solvers.methods.ao.loop import alternate, refit_obstacle
from torchfsim.solvers.request import Request
from torchfsim.support import refuse

_STEPS_PER_ITERATION = 200  # an iteration goes through its working memory about so many times
_NO_GRADIENT = ("fixed", "ports")  # values of surface.mobility under which no atom takes steps
# The Numba loops to compile ahead, each as "name/bits of its floats"
_LOOPS = """hop.diffraction/64 waves.forward/64 cascade.forward/64 waves.forward/32
    cascade.forward/32 cascade.moving_backward/32 waves.backward/32 projection.project/64
    sdp.invert/64 sdp.ascend/32 uplink.solve/64"""


def _bytes_per_drop(config: Config, request: Request) -> int:
    """Return the larger of the model's peak memory, and the fields with the SDPs' memory."""
    system = config.system
    atoms = config.surface.atoms
    size = Footprint.of(config)
    streams = system.users * system.user_streams
    span = min(streams, system.antennas)  # of the users' channels
    # The phases' V, with a row for the direct link, and the precoder's: a block for each stream,
    # and one for the unused power
    lifted_entries = (atoms + 1) ** 2 + (streams + 1) * span**2
    # The vectors f for which the phase SDP needs fᴴVf. It stores them, and their inner products.
    beams = streams * max(streams, system.antennas)
    # The factors are bytes for each entry, as measured in tests/runs/test_sizing.py.
    sdps = 370 * lifted_entries + 200 * atoms * beams + 64 * beams**2
    return max(size.peak, size.fields + system.subcarriers * sdps)


def _seconds_per_drop(config: Config, request: Request) -> float:
    steps = _STEPS_PER_ITERATION * request.iteration_limit
    return seconds_for(steps, _bytes_per_drop(config, request))


def _obstacle(config: Config) -> str | None:
    """Return why the precoder cannot be refitted under these settings, or None if it can."""
    return refit_obstacle(config.system.precoding == "per-antenna", config.solver.order)


def _check(config: Config, refit: bool) -> Iterator[str]:
    """Raise for settings that the method cannot solve, and yield warnings for doubtful ones.

    ``refuse`` takes two tables of {feature: whether it is in use}, and raises if each has one in
    use. So ``{name: True}`` refuses every feature of the second table.
    """
    solver = config.solver
    name = f"solver.method = {solver.method}"
    reason = (
        "its SDP needs a channel that is linear in a layer's phases, which reflections between "
        "dipoles rule out; use joint"
    )
    refuse({name: True}, support.dipoles(config), reason)
    reason = "its SDP needs atoms of one amplitude; use joint"
    refuse({name: True}, support.lossy_atoms(config), reason)
    band = support.designed_subcarriers(config)
    if config.surface.mobility == "ports":
        on_ports = {f"{feature} on ports": in_use for feature, in_use in band.items()}
        refuse({name: True}, on_ports, "its search over ports is for one frequency; use joint")
    reason = "the paper's algorithm is for one antenna and one frequency; use ao-refit or joint"
    refuse({name: not refit}, support.receive_antennas(config) | band, reason)
    require_backend(solver.sdp)

    if not support.is_plain_sum_rate(config):
        yield (
            f"{name} optimises the plain sum rate, and is only scored on your objective; joint "
            "optimises it"
        )
    if refit and (obstacle := _obstacle(config)):
        yield f"ao-refit runs as ao here: {obstacle}"
    if not set(solver.blocks) & set("BT"):
        for unused in solver.changed(PENALTY_SETTINGS):
            yield f"solver.{unused} has no effect without the blocks B and T"
    takes_steps = "P" in Request.of(config).blocks and config.surface.mobility not in _NO_GRADIENT
    if solver.gradient_step and not takes_steps:
        yield "solver.gradient_step has no effect, since no atom follows a gradient"


def _advice(config: Config) -> Iterator[str]:
    if config.solver.iterations != 0:
        others = "joint" if _obstacle(config) else "ao-refit or joint"
        yield f"ao stalls at a high SNR; --solver.method {others} reaches more, sooner"


def _method(refit: bool) -> Method:
    return Method(
        solve=partial(alternate, refit=refit),
        bytes_per_drop=_bytes_per_drop,
        seconds_per_drop=_seconds_per_drop,
        check=partial(_check, refit=refit),
        any_objective=False,
        reports_blocks=True,
        fused_loops=tuple(_LOOPS.split()),
    )


AO = replace(_method(refit=False), advice=_advice)
AO_REFIT = _method(refit=True)
