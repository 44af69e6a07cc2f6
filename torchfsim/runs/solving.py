"""The public ``solve``: any number of drops, in pieces that fit the device."""

from collections.abc import Iterator
from pathlib import Path

import torch

from torchfsim.caller import usual_modes
from torchfsim.config import Config
from torchfsim.devices import resolve_device
from torchfsim.errors import InputError, suggestion, warn
from torchfsim.files.disk import existing_file
from torchfsim.files.formats.channel_files import load_channels, load_design
from torchfsim.files.formats.checkpoints import load_network
from torchfsim.model.building import check_room
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels
from torchfsim.model.scenario.own_model import blamed, check_sample, ignores_seed, same
from torchfsim.model.scenario.validation import check_values
from torchfsim.plugins import registry
from torchfsim.records import drop_count
from torchfsim.runs.execution.sizing import Load, check_preparation, chunk_size, even_chunks
from torchfsim.runs.execution.task import Pieces, Task, init_for
from torchfsim.runs.storage.own_code import code_digests, own_changes_ignored
from torchfsim.sdp.layers import require_backend
from torchfsim.solvers.preparation import fitted_on, prepare
from torchfsim.solvers.result import (
    Result,
    effort_warning,
    farthest_move,
    joined,
    near_field_warning,
    passivity_warning,
    rejection_warning,
    travel_warning,
    widest_extent,
)
from torchfsim.solvers.solve import check_channels
from torchfsim.solvers.starts.state import Init, RegisteredStart
from torchfsim.support import (
    check_drawable,
    check_listeners,
    check_solvable,
    doubts,
    warn_of_unset_bandwidth,
)


def given_channels(config: Config) -> Channels | None:
    """The first ``run.drops`` drops of ``run.channels``, or None if drops are to be drawn."""
    if config.run.channels is None:
        return None
    channels, drops = load_channels(config), config.run.drops
    if drops and drops > len(channels):
        raise InputError(f"run.drops = {drops}, but run.channels holds only {len(channels)}")
    return channels[:drops]


def check_source(config: Config) -> Channels | None:
    """Refuse settings under which there are no channels. Returns a sample of a user's model."""
    if (config.run.formula or config.run.listener_formula) and not config.run.channels:
        raise InputError("a formula needs the file that it describes; add --channels FILE")
    if config.run.channels and config.channel.is_modelled:
        raise InputError(
            f"run.channels and channel.model = {config.channel.model} both give the channels; "
            "leave one out"
        )
    if config.channel.is_modelled:
        check_sample(config, default_drops(config))
        sample = draw_channels(config, 1)
        with blamed(config):
            check_channels(config, sample)
        return sample
    if not config.run.channels:
        check_drawable(config)
        warn_of_unset_bandwidth(config)
        check_listeners(config, config.listeners)
    return None


def load_init(config: Config, drops: int) -> Init:
    """What ``solver.init`` names, checked against the scenario and the number of drops."""
    name = config.solver.init
    if name in ("random", "search"):
        return None
    if name in registry.starts():
        return RegisteredStart(name)
    if name != "learned" and not Path(name).exists():
        hint = (
            suggestion(Path(name).name, registry.starts()) or "; register a start of your own first"
        )
        raise InputError(
            f"solver.init must be random, search, learned or a file; {name} does not exist{hint}"
        )
    if name == "learned" or existing_file(name).suffix.lower() == ".safetensors":
        return load_network(config)
    design = load_design(config, name)
    count = drop_count(design)
    if 1 < count < drops:
        raise InputError(f"solver.init: {name} holds {count} designs, too few for {drops} drops")
    return design


def _drawn(config: Config, channels: Channels) -> bool:
    """Whether ``channels`` begin with the drop that the settings draw, so that there are more."""
    drawn = draw_channels(config, 1, first=channels.first)
    return same(channels[:1].to("cpu", torch.float64), drawn) and not ignores_seed(config)


def check_method(config: Config) -> None:
    """Refuse settings that can score a design, but cannot be solved here."""
    registry.load_installed()
    registry.plugins_for(config)
    check_room(config)
    check_solvable(config)
    for message in doubts(config):
        warn(message)
    if config.solver.alternates:
        require_backend(config.solver.sdp)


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
    config = config or Config()
    check_method(config)
    config = config.with_current_options()
    code_digests(config)  # so that a later run still knows the code
    if channels is None:
        sample = check_source(config)
        device, channels = resolve_device(config.run.device), given_channels(config)
    else:
        if not isinstance(channels, Channels):
            raise InputError(f"channels must be torchfsim.Channels, not {type(channels).__name__}")
        if any(value.is_inference() for value in channels.tensors().values()):
            channels = channels.copy()  # autograd refuses tensors from inference mode
        sample, device = channels, resolve_device(config.run.device)
        if config.run.device.lower() == "auto":
            if channels.device.type != device.type == "cuda":
                warn(
                    "the given channels are on the CPU, so they are solved there and the GPU is "
                    "not used; set run.device to cuda, or to cpu if that is meant"
                )
            device = channels.device
        channels.check_shapes(config)
        check_values(config, channels)
    first, drops, given = 0, default_drops(config), None
    if channels is not None:
        check_channels(config, channels)
        first, drops, given = (
            channels.first,
            len(channels),
            None if _drawn(config, channels) else channels,
        )
    if config.solver.shared and (given is not None or ignores_seed(config)):
        warn(f"the shared design is fitted on {fitted_on(config, drops)}")
    config = config.replace({"run.device": str(device)})
    init = load_init(config, first + drops)
    check_preparation(config, None if given is None else drops)
    chunk_size(config, device)  # refuses a drop that cannot fit

    def tasks() -> Iterator[Task]:
        for start in range(0, drops, size):
            span = range(first + start, first + min(start + size, drops))
            part = None if channels is None else channels[start : start + size].copy()
            own = init_for(init, span.start, span.stop)
            yield Task(config, span, part, own, shared, fuse, batch_limit=pieces.size)

    parts, pieces, on_cpu = {}, Pieces(), device.type == "cpu"
    load = Load.of(config, drops, on_cpu)
    with load.cores() as cores:
        cores.start()
        shared = prepare(config, given, init, reported=False)
        load = load.revised(config, drops, shared.work)
        cores.grow(load.processes)
        size = chunk_size(config, device, shared.work)
        size = config.run.chunk or even_chunks(size, drops, load.processes)
        fuse = load.fuses(config, cores.processes)
        for task, output in cores.map(tasks(), Task.solve):
            parts[task.span.start] = output.result
            pieces.learn(output)
            for message in output.warnings:
                warn(message)
    result = joined([parts[start] for start in sorted(parts)])
    result = result.replace(positions=result.positions.contiguous())
    rejected = result.rejected_steps[result.ok]
    own = given is not None or config.channel.is_modelled
    source = given or sample
    carried = own and source is not None and source.user_channel is not None
    for message in (
        passivity_warning(float(torch.nan_to_num(result.layer_gain).max())),
        rejection_warning(int(rejected.sum()), int((rejected > 0).sum())),
        effort_warning(config, shared.calibration),
        near_field_warning(config, 0 if own else widest_extent(result)),
        travel_warning(farthest_move(config, result) if carried else 0),
    ):
        if message:
            warn(message)
    return result
