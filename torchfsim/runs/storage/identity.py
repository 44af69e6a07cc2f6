"""What identifies a run: the name of its folder, and whether a folder holds the same run.

A run's *identity* is the settings that change its results, and *digests* (hashes) of the files that
it reads. The identity is hashed into the default folder's name, as in runs/joint-users=6-1a2b3c4d,
so its entries and their order must not change. A ``Store`` describes one run. Its *start* is what
``solver.init`` names, and its ``code`` has a digest of each registered function that it uses.
"""

import hashlib
import re
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfsim.config import SETTINGS, TAGS, Config, dotted
from torchfsim.config.released import IN_RUN_DIGESTS
from torchfsim.errors import InputError
from torchfsim.files.containers.workspace import Paths, as_paths
from torchfsim.files.disk import to_json
from torchfsim.files.formats.checkpoints import SHIPPED
from torchfsim.files.formats.config_files import differences
from torchfsim.model.scenario.channels import Channels
from torchfsim.plugins.options import PREFIX
from torchfsim.plugins.registry import CHOSEN_BY
from torchfsim.records import Batch
from torchfsim.runs.storage import legacy
from torchfsim.runs.storage.own_code import PYTHON
from torchfsim.runs.storage.shards import check_same_shard
from torchfsim.runs.storage.store import Store
from torchfsim.solvers.method import method_for
from torchfsim.solvers.starts.state import Design, Init, RegisteredStart

# The most letters of a folder's name before its digest, and of the start's name among them
_NAME_LENGTH = 60
_START_LENGTH = 24
_DIGEST_LENGTH = 8


def file_digest(paths: Paths) -> str:
    """Return the SHA-256 of a file, or that of several files' digests."""
    digests = []
    for path in as_paths(paths):
        with path.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    if len(digests) == 1:
        return digests[0]
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()


def arrays_digest(record: Batch) -> str:
    """Return the SHA-256 of channels or designs, whatever their device and precision."""
    digest = hashlib.sha256()
    for name, value in vars(record.to("cpu", torch.float64)).items():
        if isinstance(value, Tensor):
            digest.update(f"{name} {list(value.shape)}".encode())
            digest.update(np.ascontiguousarray(value.numpy(force=True)).data)
        elif value:
            digest.update(f"{name} {value}".encode())
    return digest.hexdigest()


def input_digests(config: Config, channels: Channels | None, init: Init) -> dict[str, str]:
    """Return a digest of the user's channels and start, under run.channels and solver.init."""
    inputs = {}
    if config.run.channels:
        inputs["run.channels"] = file_digest(config.run.channels)
    elif channels is not None:
        inputs["run.channels"] = arrays_digest(channels)
    name = config.solver.init
    if name == "search":
        inputs["solver.init"] = name
    elif name == "random" and isinstance(init, Design):  # designs passed as an argument
        inputs["solver.init"] = arrays_digest(init)
    elif not isinstance(init, RegisteredStart | None):
        inputs["solver.init"] = file_digest(SHIPPED if name == "learned" else name)
    return inputs


def _identity(store: Store) -> dict[str, Any]:
    settings = dotted(store.config.model_dump())
    identity = {key: value for key, value in settings.items() if _identifies(key, value)}
    for key, digest in store.inputs.items():
        identity[f"the content of {key}"] = digest[:16]
    if "solver.init" in store.code:
        identity["the start"] = settings["solver.init"]
    return identity


def _identifies(key: str, value: Any) -> bool:
    """Return whether a setting's value is part of a run's identity."""
    if key.startswith(PREFIX):
        return True
    # A setting that the first release lacked counts only away from its default, so that adding one
    # renames no folder. A "reading" setting says how a file of channels is read.
    by_value = TAGS[key].run in ("value", "reading")
    return by_value and (key in IN_RUN_DIGESTS or value != SETTINGS[key].default)


def _is_in_name(key: str, value: Any) -> bool:
    """Return whether a folder's name lists an entry of the identity after the method."""
    if key not in SETTINGS:
        return key.startswith(PREFIX)
    listed = TAGS[key].run == "value" and key not in ("solver.method", "run.drops")
    return listed and value != SETTINGS[key].default


def computation_key(store: Store, given_chunk: int | None) -> str:
    """Return a key that is the same for runs with the same results and the same timing."""
    config = store.config
    identity = _identity(store) | store.code
    if not method_for(config).follows_order:  # then the orders PBT and TBP, say, compute the same
        identity["solver.order"] = sorted(config.solver.order)
    return to_json([identity, config.run.device, config.run.compile, given_chunk])


def _with_code(store: Store) -> dict[str, Any]:
    """Return the identity with the digests of users' code."""
    return _identity(store) | {f"the code of {key}": digest for key, digest in store.code.items()}


def run_key(store: Store) -> str:
    """Return a text that is the same for all shards of a run."""
    return to_json(_with_code(store))


def run_differences(old: Store, new: Store) -> str:
    """Describe how two stored runs differ, or return "" if they are the same."""
    return differences(_with_code(old), _with_code(new))


def _start_in_name(store: Store) -> list[str]:
    """Return the part of a folder's name that tells its start. A random start has none."""
    init = "given" if "init" in store.arguments_in_memory else store.config.solver.init
    return [] if init == "random" else [f"init={Path(init).stem[:_START_LENGTH]}"]


def _setting_in_name(key: str, value: Any) -> str:
    """Return a setting without its section, as in "power_dbm=20"."""
    _, _, name = key.partition(".")
    return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"


def _named_folder(store: Store, start: list[str]) -> Path:
    """Return runs/<method>-<start>-<changed settings>-<digest of the identity>."""
    identity = _with_code(store)
    parts = [store.config.solver.method, *start]
    for key, value in identity.items():
        if _is_in_name(key, value):
            parts.append(_setting_in_name(key, value))
    name = re.sub(r"[^\w=.-]", "_", "-".join(parts), flags=re.ASCII)
    digest = hashlib.sha256(to_json(identity).encode()).hexdigest()
    return Path("runs", f"{name[:_NAME_LENGTH]}-{digest[:_DIGEST_LENGTH]}")


def default_folder(store: Store) -> Path:
    """Name a folder after the run's settings, so that the same command resumes in it."""
    # A folder that exists under an earlier release's name is kept.
    without_start = _named_folder(store, start=[])
    has_registered_start = "solver.init" in store.code
    without_code = None if has_registered_start else _named_folder(replace(store, code={}), [])
    if earlier := legacy.existing_folder(store, without_start, without_code):
        return earlier
    folder = _named_folder(store, _start_in_name(store))
    # A start's file counts by its content, so the run may have begun under another file name.
    digest = folder.name[-_DIGEST_LENGTH:]
    return min(folder.parent.glob(f"*-init=*-{digest}"), default=folder)


def check_same_run(old: Store, new: Store, code: dict[str, str]) -> str | None:
    """Refuse other settings, files or users' code. Returns a warning if code cannot be compared."""
    lacking = [name for name in old.arguments_in_memory if name not in new.arguments_in_memory]
    if lacking:
        raise InputError(
            f"{new.folder} was given its {' and '.join(lacking)} in Python, so only that call of "
            "torchfsim.run resumes it"
        )
    check_same_shard(new.folder, old.shard, new.shard)
    if changed := differences(_identity(old), _identity(new)):
        raise InputError(f"{new.folder} holds another run ({changed}); choose another --out")
    return _check_same_code(old, code)


def _check_same_code(old: Store, code: dict[str, str]) -> str | None:
    """Refuse changed code. Digests from another version of Python only give a warning."""
    warning = None
    for kind, key in CHOSEN_BY.items():
        if key not in code or old.code.get(key) == code[key]:
            continue
        name = f"the {kind} '{attrgetter(key)(old.config)}'"
        if old.code.get(key, "").startswith(f"{PYTHON}:"):  # as in "cpython-311:<hash>"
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
