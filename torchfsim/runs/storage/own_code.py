"""Noticing that the registered code of a run has changed."""

import contextlib
import hashlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from operator import attrgetter

from torchfsim.config import Config
from torchfsim.errors import InputError
from torchfsim.plugins import registry
from torchfsim.plugins.fingerprint import fingerprint
from torchfsim.runs.storage.store import Store

_PYTHON = str(sys.implementation.cache_tag)  # each version has its own bytecode
# By id, each plugin that is in use with its digest from before that use.
_IN_USE: ContextVar[dict[int, tuple[registry.Plugin, str]] | None] = ContextVar("use", default=None)
_BEFORE_USE: dict[str, str] = {}  # for the digest that a use left behind


def _digest(plugin: registry.Plugin) -> str:
    text = f"{fingerprint(plugin.function)} {plugin.of} {plugin.minimise}"
    return f"{_PYTHON}:{hashlib.sha256(text.encode()).hexdigest()[:16]}"


@contextlib.contextmanager
def own_changes_ignored() -> Iterator[None]:
    """What code does to its own data within, as to a cache or a counter, is no change of it."""
    used: dict[int, tuple[registry.Plugin, str]] = {}
    token = _IN_USE.set(used)
    try:
        yield
    finally:
        _IN_USE.reset(token)
        _BEFORE_USE.update({_digest(plugin): before for plugin, before in used.values()})


def code_digests(config: Config) -> dict[str, str]:
    """For each setting that names a user's code. Take them before that code is first called."""
    used, digests = _IN_USE.get(), {}
    used = {} if used is None else used
    for (kind, _), plugin in registry.plugins_for(config).items():
        if id(plugin) not in used:
            now = _digest(plugin)
            used[id(plugin)] = plugin, _BEFORE_USE.get(now, now)
        digests[registry.CHOSEN_BY[kind]] = used[id(plugin)][1]
    return digests


def compare_code(old: Store, code: dict[str, str]) -> str | None:
    """Refuse a folder that other code has solved. Returns a warning if that cannot be told."""
    warning = None
    for kind, key in registry.CHOSEN_BY.items():
        if key not in code or old.code.get(key) == code[key]:
            continue
        name = f"the {kind} '{attrgetter(key)(old.config)}'"
        if old.code.get(key, "").startswith(f"{_PYTHON}:"):
            raise InputError(
                f"{name}, or data that it refers to, has changed since it was used for "
                f"{old.folder}; delete that folder, or choose another --out"
            )
        maker = "another version of Python" if key in old.code else "an earlier torchfsim"
        warning = (
            f"{old.folder} was begun by {maker}, so a change to {name} would go unnoticed. Its "
            "finished chunks are kept; if you have changed the code, solve into a new folder"
        )
    return warning
