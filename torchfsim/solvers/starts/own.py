"""Calling a start that a user has registered: a function or a module that returns a ``Design``.

It is called as ``function(config, channels)``, on the channels that the base station knows.
"""

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import device_for_plugins
from torchfsim.errors import InputError, is_out_of_memory, plugin_code, warn
from torchfsim.model.ignored_errors import errors_applied
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins import registry
from torchfsim.solvers.starts.changes import warn_of_changes
from torchfsim.solvers.starts.state import Init, RegisteredStart
from torchfsim.solvers.user_designs import returned_design, with_valid_copies


def weights_precision(module: torch.nn.Module) -> torch.dtype:
    """Return float64 if the module has any weights in double precision, and otherwise float32."""
    precisions = {weight.dtype.to_real() for weight in module.parameters()}
    return torch.float64 if torch.float64 in precisions else torch.float32


def _by_module(module: torch.nn.Module, config: Config, channels: Channels) -> object:
    """Call the module. If that fails, try again on its weights' device and in their precision.

    The usual call comes first, since a module may hold float32 layers beside double tensors.
    """
    weight = next(module.parameters(), None)
    if weight is None:
        return module(config, channels)
    try:
        return module(config, channels)
    except RuntimeError as error:
        precision = weights_precision(module)
        unchanged = precision == torch.float64 and weight.device == channels.device
        if is_out_of_memory(error) or unchanged:
            raise
    return module(config, channels.to(weight.device, precision))


def resolved(init: Init, config: Config, channels: Channels, valid: Tensor) -> Init:
    """Return ``init``, or for a registered start its design for the known ``channels``.

    The start gets a copy of a ``valid`` [B] drop in place of each invalid one.
    """
    if not isinstance(init, RegisteredStart):
        return init
    if not valid.any():
        return None
    name = f"the start '{init.name}'"
    plugin = registry.plugin("start", init.name)
    assert plugin
    given = with_valid_copies(channels, valid).to(device_for_plugins(config, channels.device))
    with torch.enable_grad(), errors_applied(config), plugin_code(name):
        if isinstance(plugin.function, torch.nn.Module):
            returned = _by_module(plugin.function, config, given)
        else:
            returned = plugin.function(config, given)
    design = returned_design(name, config, returned, channels).copy()
    if design.phases is None:
        raise InputError(f"{name} must return phases")
    if not all(value.isfinite().all() for value in design.tensors().values()):
        warn(f"{name} returned NaN or infinity; zeros or the MMSE precoder stand in for those")
    warn_of_changes(name, config, design)
    return design
