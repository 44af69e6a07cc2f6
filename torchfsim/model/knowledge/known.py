"""The channels as the base station knows them."""

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import users_device
from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model.knowledge.pilots import Pilots, sound
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.drops import estimate
from torchfsim.model.transfer import users_matrix
from torchfsim.plugins import registry
from torchfsim.records import broadcast

_PATHS = ("directions", "delays", "distances")


def is_estimated(config: Config) -> bool:
    return bool(config.channel.pilot_patterns or config.channel.estimation_nmse)


def known_channels(config: Config, channels: Channels, points: Tensor) -> Channels:
    """Return the estimate of the true ``channels``. Pilots are sent with the atoms at ``points``.

    The feed, the weights and the listeners are known exactly.
    """
    if not config.channel.pilot_patterns:
        return estimate(config, channels)
    found = _estimated(config, sound(config, channels, points))
    if not config.surface.plain:
        found = _coupled_like(config, found, channels, points)
    arrays = found.tensors()
    users = {name: arrays.get(name) for name in (*_PATHS, *LISTENER_ARRAY)}
    known = channels.replace(**users, listener_gains=None)
    return known if channels.listener_gains is None else _with_listeners_paths(known, channels)


def _coupled_like(config: Config, found: Channels, truth: Channels, points: Tensor) -> Channels:
    """Return the estimate in a form under which dipoles couple as they did for the pilots.

    Their last face couples only if the channels have paths, but an estimator may return either.
    """
    if truth.gains is not None and found.gains is None:
        return found.with_a_silent_path()
    if truth.gains is None and found.gains is not None:
        return Channels(user_channel=users_matrix(config, found, points), direct=found.direct)
    return found


def _estimated(config: Config, pilots: Pilots) -> Channels:
    name, device = config.channel.estimator, pilots.observed.device
    plugin = registry.plugin("estimator", name)
    if plugin is None:
        return registry.load(registry.ESTIMATORS[name])(config, pilots)
    label = f"the estimator '{name}'"
    with torch.enable_grad(), plugin_code(label):
        found = plugin.function(config, pilots.copy().to(users_device(config, device)))
    if not isinstance(found, Channels) or len(found) != len(pilots.observed):
        raise InputError(
            f"{label} must return the torchfsim.Channels of {len(pilots.observed)} drops"
        )
    try:
        found.check_shapes(config)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if found.gains is None and "gains" in pilots.unknown and config.surface.mobility != "fixed":
        warn(
            f"{label} returned a matrix, which does not depend on the atoms' positions, so the "
            "solver cannot know what moving does; return paths, or set surface.mobility = fixed"
        )
    return found.copy().to(device, torch.float64)


def _with_listeners_paths(known: Channels, truth: Channels) -> Channels:
    """Add the true paths, on which only the listeners have gains."""
    assert truth.listener_gains is not None and truth.gains is not None
    pad, drops, count = torch.nn.functional.pad, len(truth), truth.gains.shape[-1]
    if known.gains is None:
        own = {name: getattr(truth, name) for name in (*_PATHS, "listener_gains")}
        return known.replace(**own, gains=torch.zeros_like(truth.gains))
    sides, joined = ((known.tensors(), known.gains.shape[-1]), (truth.tensors(), count)), {}
    for name in _PATHS:  # A delay of 0 is none, and a distance of 0 a plane wave.
        if any(name in arrays for arrays, _ in sides):
            zeros = truth.gains.real.new_zeros
            joined[name] = torch.cat(
                [broadcast(x.get(name, zeros(1, n)), drops) for x, n in sides], 1
            )
    listeners = pad(truth.listener_gains, (known.gains.shape[-1], 0))
    return known.replace(**joined, gains=pad(known.gains, (0, count)), listener_gains=listeners)
