"""The public ``solve``: any number of drops, in chunks that fit the device."""

import torch

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import warn
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import draw_channels
from torchfsim.model.scenario.own_model import ignores_seed, same
from torchfsim.runs.computation import SETUP_DROPS, Computation
from torchfsim.runs.execution.compiling import compiling_for
from torchfsim.runs.execution.sizing import check_preparation
from torchfsim.runs.execution.task import Task
from torchfsim.runs.reporting.diagnostics import Diagnostics
from torchfsim.runs.storage.own_code import own_changes_ignored
from torchfsim.solvers.result import Result, joined
from torchfsim.solvers.setup.preparation import fitted_on

_COMPARED_DROPS = 64  # at a time, so that other channels are told apart at little cost


def _matches_seed(config: Config, channels: Channels) -> bool:
    """Return whether all drops that the set-up would read are those that the settings draw.

    It can then draw others, and fit its designs on drops that are not scored.
    """
    for piece in channels[:SETUP_DROPS].pieces(_COMPARED_DROPS):
        drawn = draw_channels(config, len(piece), first=piece.first)
        if not same(piece.to("cpu", torch.float64), drawn):
            return False
    return not ignores_seed(config)


def _device(config: Config, channels: Channels | None) -> torch.device:
    """Return the device that ``run.device`` names. Under ``auto``, given channels keep theirs."""
    device = resolve_device(config.run.device)
    if channels is None or config.run.device.lower() != "auto":
        return device
    if channels.device.type != device.type == "cuda":
        warn(
            "the given channels are on the CPU, so they are solved there and the GPU is "
            "not used; set run.device to cuda, or to cpu if that is meant"
        )
    return channels.device


@own_changes_ignored()
@usual_modes()
def solve(config: Config | None = None, channels: Channels | None = None) -> Result:
    """Optimise every drop in memory, in chunks that fit the device. On a CPU, all cores are used.

    Args:
        config: The settings. Default: the paper's scenario and algorithm.
        channels: The drops. They are solved on their own device, unless ``run.device`` names
            one. Default: ``run.channels``, or ``run.drops`` drops drawn from ``run.seed``.

    Returns:
        A ``Result`` on the device that solved it, with the drop axis first.

    Example:
        ``solve(Config(solver={"method": "joint"}, run={"drops": 64})).sum_rate.mean()``
    """
    computation = Computation(config or Config(), channels)
    config = computation.config
    config = computation.config = config.replace({"run.device": str(_device(config, channels))})
    channels, drops = computation.channels, computation.drops
    computation.as_drawn = channels is not None and _matches_seed(config, channels)
    given = None if computation.as_drawn else channels
    if config.solver.shared and (given is not None or ignores_seed(config)):
        warn(f"the shared design is fitted on {fitted_on(config, len(drops))}")
    check_preparation(config, None if given is None else len(drops))
    computation.size_chunks()  # refuses a drop that cannot fit
    parts = {}
    with compiling_for(computation.fused), computation.load.cores() as cores:
        cores.start()
        shared, _ = computation.setup_task(reported=False).solve()
        computation.preparation = shared
        size = computation.size_chunks()
        cores.grow(computation.load.processes)
        spans = (drops[start : start + size] for start in range(0, len(drops), size))
        for task, output in cores.map(computation.tasks(config, spans), Task.solve):
            parts[task.span.start] = output.result
            computation.receive(output)
    result = joined([parts[start] for start in sorted(parts)])
    result = result.replace(positions=result.positions.contiguous())
    source = channels or computation.model_sample
    diagnostics = Diagnostics(config, drawn=given is None and not config.channel.is_modelled)
    diagnostics.add(result, source is not None and source.user_channel is not None)
    for message in diagnostics.warnings(shared.calibration):
        warn(message)
    return result
