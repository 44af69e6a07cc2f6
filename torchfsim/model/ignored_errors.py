"""Noticing that a config with pilots or errors is used where nothing applies them.

The model's public functions compute with the channel and the design that they are given. Only a
run estimates the channel and disturbs the hardware. So a scheme that is built from those functions
alone is judged under ideal conditions, whatever its config says. Each such function calls
``note_ignored_errors``, so that a caller inside ``collecting_ignored_errors`` can warn of this.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from torchfsim.config import Config

_NOTED = ContextVar[set[str] | None]("noted errors", default=None)
_APPLIED = ContextVar[frozenset[str]]("applied errors", default=frozenset())


def _error_settings(config: Config) -> frozenset[str]:
    """Return the names of the settings in use that only a run applies."""
    in_use = {
        "channel.pilot_patterns": config.channel.pilot_patterns > 0,
        "channel.estimation_nmse": config.channel.estimation_nmse > 0,
        "system.precoder_csi": config.system.precoder_csi == "measured",
        "surface.phase_error_deg": config.surface.phase_error_deg > 0,
        "surface.position_error_m": config.surface.position_error_m > 0,
    }
    return frozenset(name for name, used in in_use.items() if used)


def note_ignored_errors(config: Config) -> None:
    """Record that ``config`` is used without its pilots and errors, if a caller is collecting."""
    if torch.compiler.is_compiling():  # The compiler cannot trace a context variable.
        return
    noted = _NOTED.get()
    if noted is not None:
        noted.update(_error_settings(config) - _APPLIED.get())


@contextlib.contextmanager
def collecting_ignored_errors() -> Iterator[set[str]]:
    """Yield a set, which gets the name of each setting that is ignored within the context."""
    noted: set[str] = set()
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)


@contextlib.contextmanager
def errors_applied(config: Config) -> Iterator[None]:
    """Do not note the pilots and errors of ``config`` in the context: a run applies them.

    A run enters this context when it calls a user's code.
    """
    token = _APPLIED.set(_error_settings(config))
    try:
        yield
    finally:
        _APPLIED.reset(token)
