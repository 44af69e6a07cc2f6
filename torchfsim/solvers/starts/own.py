"""Calling a registered start."""

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import users_device
from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model.ignored_errors import errors_applied
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins import registry
from torchfsim.solvers.starts.changes import warn_of_changes
from torchfsim.solvers.starts.state import Init, RegisteredStart
from torchfsim.solvers.user_designs import returned_design, with_valid_copies


def resolved(init: Init, config: Config, channels: Channels, valid: Tensor) -> Init:
    """Return ``init``, or for a registered start its design for the known ``channels``."""
    if not isinstance(init, RegisteredStart):
        return init
    if not valid.any():
        return None
    plugin, name = registry.plugin("start", init.name), f"the start '{init.name}'"
    assert plugin
    given = with_valid_copies(channels, valid).to(users_device(config, channels.device))
    with torch.enable_grad(), errors_applied(config), plugin_code(name):
        returned = plugin.function(config, given)
    design = returned_design(name, config, returned, channels)
    if design.phases is None:
        raise InputError(f"{name} must return phases")
    if not all(value.isfinite().all() for value in design.tensors().values()):
        warn(f"{name} returned NaN or infinity; zeros or the MMSE precoder stand in for those")
    warn_of_changes(name, config, design)
    return design
