"""Warn of a file's variables that have one of torchfsim's names, but are not read.

Those names are *roles*, such as ``direct`` or ``weights``. The user's map, ``sources``, gives the
variable for a role, or None to ignore it. A *formula*, such as ``Hd' + Hr' * Theta * G``, gives the
variables of the whole channel at once.
"""

import re

from torchfsim.config import Config
from torchfsim.errors import warn
from torchfsim.files.containers.workspace import Workspace, without_cells
from torchfsim.files.formats import frequencies
from torchfsim.files.formulas.mapping import CHANNEL_AXES, Sources, map_flag

_LAST_NAME = re.compile(r"[^./]*$")  # the G of data.G or data/G
_SAME_CARRIER = 1e-3  # relative difference


def warn_of_unread_arrays(
    config: Config, files: Workspace, sources: Sources, read: dict[str, str]
) -> None:
    """Warn of each channel array that is left out, unless the map ``sources`` says to ignore it.

    ``read`` gives the role of each variable that was read. Names count at a file's top level, and
    in the structs and groups that something was read from.
    """
    groups = {"", *(_LAST_NAME.sub("", name) for name in read)}
    wholes = {without_cells(name) for name in read}  # cell arrays of which some cell is read
    roles_read = set(read.values())
    for role in CHANNEL_AXES:
        if role in roles_read:  # The user has said which variable it is.
            continue
        if role in sources:
            source = sources[role]
            names = [source.name] if source else []
        else:
            names = [group + role for group in sorted(groups)]
        unread = [name for name in names if name in files and name not in (*read, *wholes)]
        if unread:
            reason = _reason(config, role, unread[0], roles_read)
            ignoring = map_flag({**sources, role: None})
            warn(f"{files}: '{unread[0]}' is left out, {reason}. If that is meant, use {ignoring}")


def _reason(config: Config, role: str, name: str, roles_read: set[str]) -> str:
    """Return the clause that says why the variable ``name`` is not read as ``role``."""
    if role in ("delays", "distances") and "directions" not in roles_read:
        return "since it belongs to paths and none are read"
    if role == "delays" and config.system.subcarriers == 1:
        return "since system.subcarriers is 1"
    if role == "distances" and name == role:
        return "since it does not hold a real number for each path"
    if config.run.formula:
        return "since the formula gives the whole channel"
    return f"since the map lacks {role}={name}"


def warn_of_unused_frequencies(config: Config, files: Workspace, drops: int) -> None:
    """Warn if the file's ``frequencies_hz`` are neither the subcarriers nor the carrier."""
    system = config.system
    band = files.real_vector(frequencies.NAME)
    count = len(band)
    if frequencies.NAME not in files or 1 < count == system.subcarriers:
        return
    left_out = f"{files}: {frequencies.NAME} is left out"
    if count == 0:
        warn(f"{left_out}, since it is not one real vector")
    elif count == 1:
        stated_ghz = band[0] / 1e9
        if stated_ghz and abs(stated_ghz / system.frequency_ghz - 1) > _SAME_CARRIER:
            warn(
                f"{left_out}: it is {stated_ghz:g} GHz, but the carrier is "
                f"system.frequency_ghz = {system.frequency_ghz:g}"
            )
    elif system.subcarriers > 1:
        warn(f"{left_out}: it has {count} entries, but system.subcarriers is {system.subcarriers}")
    elif "subcarriers" not in system.model_fields_set:  # the user has left it at its default
        holds = f"is read as {drops} drops, but has as many" if count == drops else f"has {count}"
        warn(
            f"{files} {holds} {frequencies.NAME}. If they are subcarriers, use "
            f"--system.subcarriers {count} and otherwise --system.subcarriers 1"
        )
