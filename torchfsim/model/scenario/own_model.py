"""Calling a registered channel model, and checking its channels against the settings.

Such a model is a user's function from the settings and the indices of some *drops*, which are
draws of the channels, to their ``Channels``.
"""

import contextlib
import hashlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from torchfsim.config import Config
from torchfsim.errors import InputError, plugin_code, warn
from torchfsim.model.scenario.channels import Channels
from torchfsim.model.scenario.validation import check_meaning, check_values
from torchfsim.plugins import registry
from torchfsim.records import broadcast

_SAMPLE = 8  # drops that are checked before a run begins
_DRAWING = ContextVar("drawing", default="")  # the running model, to catch one that calls itself
_TOO_LARGE_SEED = 2**63  # from here on, a seed does not fit the settings, where a model reads it
_ROUNDING = 1e-6  # of an array's mean magnitude


def _name(config: Config) -> str:
    return f"the channel model '{config.channel.model}'"


@contextlib.contextmanager
def blamed(config: Config) -> Iterator[None]:
    """Prefix the model's name to any ``InputError`` raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{_name(config)}: {error}") from None


def modelled(config: Config, drops: range, seed: int) -> Channels:
    """Return those drops of the registered model, on the CPU and in double precision."""
    if ("channel model", config.channel.model) not in registry.registered():
        registry.load_installed()
    plugin = registry.plugin("channel model", config.channel.model)
    assert plugin
    if seed >= _TOO_LARGE_SEED:  # The seeds of training drops are this large, so hash them.
        seed = int.from_bytes(hashlib.blake2b(str(seed).encode(), digest_size=7).digest())
    config = config.replace({"run.seed": seed})
    if _DRAWING.get() == config.channel.model:
        raise InputError("it draws from itself; for our drops, set channel.model = rician first")
    token = _DRAWING.set(config.channel.model)
    try:
        with plugin_code(_name(config)):
            channels = plugin.function(config, torch.arange(drops.start, drops.stop))
    finally:
        _DRAWING.reset(token)
    with blamed(config):
        if not isinstance(channels, Channels):
            raise InputError(f"it must return torchfsim.Channels, not {type(channels).__name__}")
        if len(channels) not in (1, len(drops)):
            raise InputError(f"it returned {len(channels)} drops when asked for {len(drops)}")
        channels.check_shapes(config)
        arrays = {name: broadcast(value, len(drops)) for name, value in channels.tensors().items()}
        channels = channels.replace(**arrays, first=drops.start)
        channels = channels.to("cpu", torch.float64).copy()
        check_meaning(channels)
    return channels


def _shapes(channels: Channels) -> dict[str, list[int]]:
    return {name: list(value.shape[1:]) for name, value in channels.tensors().items()}


def check_alike(config: Config, channels: Channels, others: Channels) -> None:
    """Refuse drops whose arrays differ in shape, since they are stored side by side."""
    if channels.frequencies_hz != others.frequencies_hz:
        raise InputError(f"{_name(config)} must give all drops the same frequencies_hz")
    if _shapes(channels) != _shapes(others):
        raise InputError(
            f"{_name(config)} gave {_shapes(others)} from drop {others.first} on, but "
            f"{_shapes(channels)} from drop {channels.first} on. All drops need the same shapes; "
            "pad with paths of zero gain"
        )


def same(channels: Channels, others: Channels) -> bool:
    """Return whether the channels are equal up to rounding, which may depend on the batch size."""
    arrays = others.tensors()
    return _shapes(channels) == _shapes(others) and all(
        torch.allclose(value, arrays[name], atol=_ROUNDING * _mean_magnitude(value), equal_nan=True)
        for name, value in channels.tensors().items()
    )


def _mean_magnitude(value: torch.Tensor) -> float:
    return float(value.abs().nan_to_num(0, 0, 0).mean().nan_to_num(0))


def check_sample(config: Config, drops: int) -> None:
    """Check the first few of a run's ``drops``, and that one drawn alone comes out the same."""
    count = min(drops, _SAMPLE)
    seed = config.run.seed
    sample = modelled(config, range(count), seed)
    last = modelled(config, range(count - 1, count), seed)
    check_alike(config, last, sample)
    with blamed(config):
        check_values(config, sample)
    if not same(sample[-1:], last):
        warn(
            f"{_name(config)} gives a drop other channels when asked for it again, so results "
            "cannot be repeated and a sweep's points are not paired; draw with torchfsim.Random"
        )


def ignores_seed(config: Config) -> bool:
    """Return whether the registered model gives the same drops for any seed, as a table does."""
    if not config.channel.is_registered_model:
        return False
    return same(modelled(config, range(1), seed=0), modelled(config, range(1), seed=1))
