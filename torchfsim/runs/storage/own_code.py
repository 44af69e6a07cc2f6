"""Noticing that the registered code of a run has changed."""

import contextlib
import hashlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar

from torchfsim.config import Config
from torchfsim.plugins import registry
from torchfsim.plugins.fingerprint import fingerprint

PYTHON = str(sys.implementation.cache_tag)  # each version has its own bytecode
# By id, each plugin that is in use with its digest from before that use.
_IN_USE: ContextVar[dict[int, tuple[registry.Plugin, str]] | None] = ContextVar("use", default=None)
_BEFORE_USE: dict[str, str] = {}  # for the digest that a use left behind


def _digest(plugin: registry.Plugin) -> str:
    text = f"{fingerprint(plugin.function)} {plugin.of} {plugin.minimise}"
    return f"{PYTHON}:{hashlib.sha256(text.encode()).hexdigest()[:16]}"


@contextlib.contextmanager
def own_changes_ignored() -> Iterator[None]:
    """Ignore what users' code does to its own data within, such as to a cache or a counter."""
    used: dict[int, tuple[registry.Plugin, str]] = {}
    token = _IN_USE.set(used)
    try:
        yield
    finally:
        _IN_USE.reset(token)
        _BEFORE_USE.update({_digest(plugin): before for plugin, before in used.values()})


def code_digests(config: Config) -> dict[str, str]:
    """Return a digest for each setting that names a user's code. Call it before that code."""
    used, digests = _IN_USE.get(), {}
    used = {} if used is None else used
    for (kind, _), plugin in registry.plugins_for(config).items():
        if id(plugin) not in used:
            now = _digest(plugin)
            used[id(plugin)] = plugin, _BEFORE_USE.get(now, now)
        digests[registry.CHOSEN_BY[kind]] = used[id(plugin)][1]
    return digests
