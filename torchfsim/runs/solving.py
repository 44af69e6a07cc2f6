"""The public ``solve``: any number of drops, in pieces that fit the device."""

from pathlib import Path

import torch

from torchfsim.config import Config
from torchfsim.errors import InputError, RunError, is_out_of_memory, warn
from torchfsim.files.channel_files import load_channels, load_design
from torchfsim.files.checkpoints import load_network
from torchfsim.files.disk import existing_file
from torchfsim.model.channels import Channels
from torchfsim.model.drops import draw_channels
from torchfsim.model.validation import check_values
from torchfsim.records import drop_count, join, take
from torchfsim.runs.devices import chunk_size, resolve_device
from torchfsim.solvers.portfolio import Portfolio
from torchfsim.solvers.preparation import fitted_on, prepare
from torchfsim.solvers.problem import Observer
from torchfsim.solvers.result import Result, passivity_warning, rejection_warning
from torchfsim.solvers.solve import check_channels, solve_batch
from torchfsim.solvers.starts import Design, Init


def given_channels(config: Config) -> Channels | None:
    """The first ``run.drops`` drops of ``run.channels``, or None if drops are to be drawn."""
    if config.run.channels is None:
        return None
    channels, drops = load_channels(config), config.run.drops
    if drops and drops > len(channels):
        raise InputError(f"run.drops = {drops}, but run.channels holds only {len(channels)}")
    return channels[:drops]


def load_init(config: Config, drops: int) -> Init:
    """What ``solver.init`` names, checked against the scenario and the number of drops."""
    name = config.solver.init
    if name == "random":
        return None
    if name != "learned" and not Path(name).exists():
        raise InputError(
            f"solver.init must be random, learned or a file, and {name} does not exist"
        )
    if name == "learned" or existing_file(name).suffix.lower() == ".safetensors":
        return load_network(config)
    design = load_design(config, name)
    count = drop_count(design)
    if 1 < count < drops:
        raise InputError(f"solver.init: {name} holds {count} designs, too few for {drops} drops")
    return design


def init_for(init: Init, start: int, stop: int) -> Init:
    return take(init, slice(start, stop)).copy() if isinstance(init, Design) else init


def solve_halving(
    config: Config,
    channels: Channels,
    init: Init,
    portfolio: Portfolio | None,
    observer: Observer | None,
) -> Result:
    """Solve a batch; if memory runs out, solve its halves. Only the first half is observed."""
    try:
        return solve_batch(config, channels, init, portfolio, observer)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
    # Outside the handler, the failed attempt's tensors are no longer held by its traceback.
    if len(channels) == 1:
        raise RunError(
            f"{channels.device} has too little free memory for even one drop of this size"
        )
    half, count = len(channels) // 2, len(channels)
    return join(
        [
            solve_halving(config, channels[:half], init_for(init, 0, half), portfolio, observer),
            solve_halving(config, channels[half:], init_for(init, half, count), portfolio, None),
        ]
    )


def _drawn(config: Config, channels: Channels) -> bool:
    """Whether ``channels`` begin with the drop that the settings draw, so that there are more."""
    ours = channels[:1].to("cpu", torch.float64).tensors()
    drawn = draw_channels(config, 1, first=channels.first).tensors()
    return ours.keys() == drawn.keys() and all(
        ours[name].shape == value.shape and torch.allclose(ours[name], value, atol=0)
        for name, value in drawn.items()
    )


def solve(config: Config | None = None, channels: Channels | None = None) -> Result:
    """Optimise every drop, and return the designs as tensors. Nothing is written to disk.

    Without ``channels``, the drops come from the ``run`` settings. Given ``channels`` are solved
    on their own device, unless ``run.device`` names one.
    """
    config = config or Config()
    if channels is None:
        device = resolve_device(config.run.device)
        channels = given_channels(config) or draw_channels(config, device=device)
    else:
        stay = config.run.device == "auto"
        device = channels.device if stay else resolve_device(config.run.device)
        channels.check_shapes(config)
        check_values(config, channels)
    check_channels(config, channels)
    init, size = load_init(config, channels.first + len(channels)), chunk_size(config, device)
    given = None if _drawn(config, channels) else channels
    if config.solver.shared and given is not None:
        warn(f"the shared design is fitted on {fitted_on(config, len(given))}")
    portfolio, parts = prepare(config, given, init), []
    for start in range(0, len(channels), size):
        part = channels[start : start + size].to(device)
        parts.append(
            solve_halving(
                config, part, init_for(init, part.first, part.first + len(part)), portfolio, None
            )
        )
    result = join(parts)
    if message := passivity_warning(float(torch.nan_to_num(result.layer_gain).max())):
        warn(message)
    rejected = result.rejected_steps[result.ok]
    if message := rejection_warning(int(rejected.sum()), int((rejected > 0).sum())):
        warn(message)
    return result
