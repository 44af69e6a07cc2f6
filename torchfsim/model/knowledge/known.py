"""The channels as the base station knows them.

With ``channel.pilot_patterns``, an estimator works from simulated pilots. Otherwise the estimate is
the truth plus a Gaussian error of ``channel.estimation_nmse``, if any. *Points* are the atoms'
places in wavelengths, and *listeners* receive without being served.
"""

import torch
from torch import Tensor

from torchfsim.config import Config
from torchfsim.devices import device_for_plugins
from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model.knowledge.pilots import Pilots, sound
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.model.scenario.drops import estimate
from torchfsim.model.transfer import users_matrix
from torchfsim.plugins import registry
from torchfsim.records import broadcast

_PATHS = ("directions", "delays", "distances")  # the arrays that describe the paths


def is_estimated(config: Config) -> bool:
    return bool(config.channel.pilot_patterns or config.channel.estimation_nmse)


def known_channels(config: Config, channels: Channels, points: Tensor) -> Channels:
    """Return the estimate of the true ``channels``. Pilots are sent with the atoms at ``points``.

    The feed, the weights and the listeners are known exactly.
    """
    if not config.channel.pilot_patterns:
        return estimate(config, channels)
    estimated = _estimated(config, sound(config, channels, points))
    if not config.surface.plain:  # The atoms are dipoles.
        estimated = _coupled_like(config, estimated, channels, points)
    arrays = estimated.tensors()
    # The keys of ``LISTENER_ARRAY`` name the users' arrays: gains, user_channel and direct.
    users = {name: arrays.get(name) for name in (*_PATHS, *LISTENER_ARRAY)}
    known = channels.replace(**users, listener_gains=None)
    if channels.listener_gains is None:
        return known
    return _with_listeners_paths(known, channels)


def _coupled_like(config: Config, estimated: Channels, truth: Channels, points: Tensor) -> Channels:
    """Return the estimate in a form under which dipoles couple as they did for the pilots.

    The dipoles that face the users couple only if the channels have paths, but an estimator may
    return paths or a matrix, whatever the truth has.
    """
    if truth.gains is not None and estimated.gains is None:
        return estimated.with_a_silent_path()
    if truth.gains is None and estimated.gains is not None:
        return Channels(
            user_channel=users_matrix(config, estimated, points), direct=estimated.direct
        )
    return estimated


def _estimated(config: Config, pilots: Pilots) -> Channels:
    """Return what ``channel.estimator`` makes of the pilots. A user's estimator is checked."""
    name = config.channel.estimator
    device = pilots.observed.device
    plugin = registry.plugin("estimator", name)
    if plugin is None:
        return registry.load(registry.ESTIMATORS[name])(config, pilots)
    label = f"the estimator '{name}'"
    with torch.enable_grad(), plugin_code(label):
        estimated = plugin.function(config, pilots.copy().to(device_for_plugins(config, device)))
    if not isinstance(estimated, Channels) or len(estimated) != len(pilots.observed):
        raise InputError(
            f"{label} must return the torchfsim.Channels of {len(pilots.observed)} drops"
        )
    try:
        estimated.check_shapes(config)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if estimated.gains is None and "gains" in pilots.unknown and config.surface.mobility != "fixed":
        warn(
            f"{label} returned a matrix, which does not depend on the atoms' positions, so the "
            "solver cannot know what moving does; return paths, or set surface.mobility = fixed"
        )
    return estimated.copy().to(device, torch.float64)


def _path_array(channels: Channels, name: str, drops: int) -> Tensor:
    """Return that array, or else zeros: a delay of 0 is none, and a distance of 0 a plane wave."""
    assert channels.gains is not None
    array = getattr(channels, name)
    if array is None:
        array = channels.gains.real.new_zeros(1, channels.gains.shape[-1])
    return broadcast(array, drops)


def _with_listeners_paths(known: Channels, truth: Channels) -> Channels:
    """Add the true paths, on which only the listeners have gains."""
    assert truth.listener_gains is not None and truth.gains is not None
    if known.gains is None:
        true_arrays = {name: getattr(truth, name) for name in (*_PATHS, "listener_gains")}
        return known.replace(**true_arrays, gains=torch.zeros_like(truth.gains))

    # The estimated paths come first, and the true ones after them.
    joined = {}
    for name in _PATHS:
        if getattr(known, name) is not None or getattr(truth, name) is not None:
            parts = [_path_array(side, name, len(truth)) for side in (known, truth)]
            joined[name] = torch.cat(parts, 1)
    gains = torch.nn.functional.pad(known.gains, (0, truth.gains.shape[-1]))
    listener_gains = torch.nn.functional.pad(truth.listener_gains, (known.gains.shape[-1], 0))
    return known.replace(**joined, gains=gains, listener_gains=listener_gains)
