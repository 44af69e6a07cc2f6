"""Checking a run's settings, and loading the channels and the start that they name.

The *start* is the design that a method begins from. Its type ``Init`` is a given ``Design``, a
neural network, the name of a user's function, or None for a random or a searched start.
"""

from pathlib import Path

import torch

from torchfsim import support
from torchfsim.config import Config
from torchfsim.errors import InputError, suggestion, warn
from torchfsim.files.disk import existing_file
from torchfsim.files.formats.channel_files import load_channels
from torchfsim.files.formats.checkpoints import load_network
from torchfsim.model.building import check_dipole_spacing
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.drops import default_drops, draw_channels
from torchfsim.model.scenario.own_model import blamed, check_sample
from torchfsim.model.scenario.validation import check_values
from torchfsim.plugins import registry
from torchfsim.records import Batch, drop_count
from torchfsim.runs.given_design import start_in_file
from torchfsim.solvers.checks import check_channels, check_listeners, check_solvable
from torchfsim.solvers.result import Result
from torchfsim.solvers.starts.changes import warn_of_changes
from torchfsim.solvers.starts.state import Design, Init, RegisteredStart
from torchfsim.solvers.user_designs import check_some_are_finite, design_in_memory


def given_channels(config: Config) -> Channels | None:
    """Load the first ``run.drops`` drops of ``run.channels``. Returns None if drops are drawn."""
    if config.run.channels is None:
        return None
    channels = load_channels(config)
    drops = config.run.drops
    if drops and drops > len(channels):
        raise InputError(f"run.drops = {drops}, but run.channels holds only {len(channels)}")
    return channels[:drops]


def check_source(config: Config) -> Channels | None:
    """Refuse settings under which there are no channels. Returns a sample of a user's model."""
    if (config.run.formula or config.run.listener_formula) and not config.run.channels:
        raise InputError("a formula needs the file that it describes; add --channels FILE")
    if config.run.channels and config.channel.is_registered_model:
        raise InputError(
            f"run.channels and channel.model = {config.channel.model} both give the channels; "
            "leave one out"
        )
    if config.channel.is_registered_model:
        check_sample(config, default_drops(config))
        sample = draw_channels(config, 1)
        with blamed(config):
            check_channels(config, sample)
        return sample
    if not config.run.channels:
        support.check_drawable(config)
        support.warn_of_unset_bandwidth(config)
        check_listeners(config, config.listeners)
    return None


def load_init(config: Config, channels: Channels | None) -> Init:
    """Load what ``solver.init`` names, and check it against the scenario and any ``channels``."""
    name = config.solver.init
    if name in ("random", "search"):
        return None
    if name in registry.starts():
        return RegisteredStart(name)
    if name != "learned" and not Path(name).exists():
        hint = suggestion(Path(name).name, registry.starts())
        hint = hint or "; register a start of your own first"
        raise InputError(
            f"solver.init must be random, search, learned or a file; {name} does not exist{hint}"
        )
    if name == "learned" or existing_file(name).suffix.lower() == ".safetensors":
        return load_network(config)
    return start_in_file(config, name, channels or draw_channels(config, 1))


def checked_init(config: Config, init: Design | Result) -> Design:
    """Check a caller's start, and return a copy on the CPU."""
    if config.solver.init != "random":
        raise InputError(
            f"init and solver.init = {config.solver.init} both give the start; leave one out"
        )
    design = design_in_memory(config, init, "init")
    check_some_are_finite("init", design)
    _warn_of_gradients("init", design)
    design = design.copy().to("cpu")
    warn_of_changes("init", config, design)
    return design


def first_designs_drop(config: Config, init: Init, drops: range) -> int:
    """Return the index of the drop that a start's first design is for.

    Design i is normally for drop i, which gives 0. But 10 designs for the ``drops`` 100 to 109 are
    for exactly those, which gives 100.
    """
    count = drop_count(init) if isinstance(init, Design) else 1
    if count == 1 or count >= drops.stop:
        return 0
    if count == len(drops):
        return drops.start
    source = "init" if config.solver.init == "random" else f"solver.init: {config.solver.init}"
    wanted = f"drops {drops.start} to {drops.stop - 1}" if drops.start else f"{drops.stop} drops"
    raise InputError(f"{source} holds {count} designs, too few for {wanted}")


def _warn_of_gradients(name: str, given: Batch) -> None:
    if torch.is_grad_enabled() and any(x.requires_grad for x in given.tensors().values()):
        warn(
            f"no gradient flows from the result back to {name}. To train through the solver, use "
            "the blocks of torchfsim.ao; otherwise, call this under torch.no_grad()"
        )


def check_method(config: Config) -> None:
    """Refuse settings that cannot be solved here, though a design could be scored under them."""
    registry.load_installed()
    registry.plugins_for(config)  # refuses a name whose code is not registered
    check_dipole_spacing(config)
    for message in check_solvable(config):
        warn(message)


def checked_channels(config: Config, channels: Channels) -> Channels:
    """Check the type, shapes and values of a caller's channels, and return them for solving."""
    if not isinstance(channels, Channels):
        raise InputError(f"channels must be torchfsim.Channels, not {type(channels).__name__}")
    _warn_of_gradients("channels", channels)
    channels = channels.usable_by_autograd()
    channels.check_shapes(config)
    check_values(config, channels)
    return channels
