"""Noticing that the code which a user has registered for a run has changed.

A *plugin* is such a function, and its *digest* is a hash of its bytecode and the data that it
refers to. A run stores the digests, and refuses to resume if they differ. But a plugin may change
its own data, as by filling a cache. So its digest after a use is mapped to the digest from before.
"""

import contextlib
import hashlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar

from torchfsim.config import Config
from torchfsim.plugins import registry
from torchfsim.plugins.fingerprint import fingerprint

PYTHON = str(sys.implementation.cache_tag)  # as "cpython-311"; bytecode differs between versions
# By the id of each plugin that is in use: the plugin, and its digest from before that use
_InUse = dict[int, tuple[registry.Plugin, str]]
_IN_USE: ContextVar[_InUse | None] = ContextVar("use", default=None)
_BEFORE_USE: dict[str, str] = {}  # the digest before a use, by the digest after it


def _digest(plugin: registry.Plugin) -> str:
    text = f"{fingerprint(plugin.function)} {plugin.of} {plugin.minimise}"
    return f"{PYTHON}:{hashlib.sha256(text.encode()).hexdigest()[:16]}"


@contextlib.contextmanager
def own_changes_ignored() -> Iterator[None]:
    """Let a plugin keep its digest, whatever it does to its own data within this context."""
    used: _InUse = {}
    token = _IN_USE.set(used)
    try:
        yield
    finally:
        _IN_USE.reset(token)
        for plugin, before in used.values():
            _BEFORE_USE[_digest(plugin)] = before


def code_digests(config: Config) -> dict[str, str]:
    """Return a digest for each setting that names a user's code. Call it before that code runs."""
    used = _IN_USE.get()
    if used is None:
        used = {}
    digests = {}
    for (kind, _), plugin in registry.plugins_for(config).items():
        if id(plugin) not in used:
            now = _digest(plugin)
            used[id(plugin)] = plugin, _BEFORE_USE.get(now, now)
        _, before_use = used[id(plugin)]
        digests[registry.CHOSEN_BY[kind]] = before_use
    return digests
