"""The public ``solve``: any number of drops, in chunks that fit the device.

A *chunk* is the drops that are solved as one batch. The *set-up* comes first, and makes what all
chunks share, such as searched positions of the atoms.
"""

import torch

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import warn
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.own_model import ignores_seed
from torchfsim.runs.computation import Computation
from torchfsim.runs.execution.compiling import compiling_for
from torchfsim.runs.execution.setup_cores import setup_on_cores
from torchfsim.runs.execution.sizing import check_preparation
from torchfsim.runs.execution.task import Task
from torchfsim.runs.reporting.diagnostics import Diagnostics
from torchfsim.runs.storage.own_code import own_changes_ignored
from torchfsim.solvers.result import Result, joined
from torchfsim.solvers.setup.preparation import fitted_on
from torchfsim.solvers.starts.state import Design


def _device(config: Config, channels: Channels | None) -> torch.device:
    """Return the device that ``run.device`` names. Under ``auto``, given channels keep theirs."""
    device = resolve_device(config.run.device)
    if channels is None or config.run.device.lower() != "auto":
        return device
    if device.type == "cuda" and channels.device.type != "cuda":
        warn(
            "the given channels are on the CPU, so they are solved there and the GPU is "
            "not used; set run.device to cuda, or to cpu if that is meant"
        )
    return channels.device


@own_changes_ignored()
@usual_modes()
def solve(
    config: Config | None = None,
    channels: Channels | None = None,
    *,
    init: Design | Result | None = None,
) -> Result:
    """Optimise every drop in memory, in chunks that fit the device. On a CPU, all cores are used.

    Args:
        config: The settings. Default: the paper's scenario and algorithm.
        channels: The drops. They are solved on their own device, unless ``run.device`` names
            one. Default: ``run.channels``, or ``run.drops`` drops drawn from ``run.seed``.
        init: The start, in place of ``solver.init``: one design for each drop, or one for all.

    Returns:
        A ``Result`` on the device that solved it, with the drop axis first. It has no gradient;
        the blocks of ``torchfsim.ao`` have.

    Example:
        ``solve(Config(solver={"method": "joint"}, run={"drops": 64})).sum_rate.mean()``
    """
    computation = Computation(config or Config(), channels, init)
    device = _device(computation.config, channels)
    config = computation.config.replace({"run.device": str(device)})
    computation.config = config
    computation.allow_drawn_setup()
    given = computation.given_drops
    # Without fresh drops to fit on, a design for all drops is scored on its own training data.
    if config.solver.shared and (given is not None or ignores_seed(config)):
        warn(f"the shared design is fitted on {fitted_on(config, len(computation.drops))}")
    check_preparation(config, given)
    result = _solve_chunks(computation)
    _warn_of_result(computation, result)
    return result


def _solve_chunks(computation: Computation) -> Result:
    """Make the set-up, solve all chunks on this machine's cores, and join their results."""
    computation.size_chunks()  # estimates the load, and refuses a drop that cannot fit
    drops = computation.drops
    results = {}  # by the index of their first drop
    with compiling_for(computation.fused), computation.load.cores() as cores:
        cores.start()
        with setup_on_cores(cores, computation.load):
            computation.preparation, _ = computation.setup_task(reported=False).solve()
        size = computation.size_chunks()  # again, since the set-up has measured the search
        cores.grow(computation.load.processes)
        spans = (drops[start : start + size] for start in range(0, len(drops), size))
        for task, output in cores.map(computation.tasks(computation.config, spans), Task.solve):
            results[task.span.start] = output.result
            computation.receive(output)
    result = joined([results[start] for start in sorted(results)])
    return result.replace(positions=result.positions.contiguous())


def _warn_of_result(computation: Computation, result: Result) -> None:
    config = computation.config
    is_drawn = computation.given_drops is None and not config.channel.is_registered_model
    channels = computation.channels or computation.model_sample
    has_user_channel = channels is not None and channels.user_channel is not None
    diagnostics = Diagnostics(config, is_drawn)
    diagnostics.add(result, has_user_channel)
    assert computation.preparation
    for message in diagnostics.warnings(computation.preparation.calibration):
        warn(message)
