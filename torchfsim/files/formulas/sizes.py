"""The sizes of a file's axes, as settings and in words.

The axes are K for the users' rows, R one user's rows, M base-station antennas, N atoms, L layers,
F subcarriers, E listeners (receivers that are not served) and B drops. A user has a row for each of
its antennas or streams. A *fit* gives every axis of the file's arrays such a letter and a size.
"""

import math
from typing import Any

from torchfsim.errors import plural
from torchfsim.files.formulas.axes import Fit, Sizes

Settings = dict[str, Any]  # by dotted key
SIZE_SETTINGS = {"K": "system.users", "M": "system.antennas"}
OPTIONAL_SIZE_SETTINGS = {"F": "system.subcarriers", "R": "system.user_antennas"}  # 1 if unset


def by_user(sizes: Sizes) -> dict[str, int]:
    """Return ``sizes`` with K counting users, as the settings do, instead of their rows."""
    sizes = dict(sizes)
    if "K" in sizes:
        sizes["K"] //= sizes.get("R", 1)
    return sizes


def size_settings(sizes: Sizes) -> Settings:
    """Return the settings for K, M and N, with the atoms in the squarest grid."""
    sizes = by_user(sizes)
    settings = {key: sizes[axis] for axis, key in SIZE_SETTINGS.items() if axis in sizes}
    if atoms := sizes.get("N"):
        most_rows = math.isqrt(atoms)
        rows = max(count for count in range(1, most_rows + 1) if atoms % count == 0)
        settings |= {"surface.columns": atoms // rows, "surface.rows": rows}
    return settings


def sizes_in_words(fit: Fit) -> str:
    """Return a text such as "K = 2, M = 4, N = 36, 100 drops"."""
    sizes = by_user(fit.sizes)
    words = []
    for axis in "KRMNLFE":
        least_shown = 2 if axis in OPTIONAL_SIZE_SETTINGS else 1
        if sizes.get(axis, 0) >= least_shown:
            words.append(f"{axis} = {sizes[axis]}")
    return ", ".join([*words, plural(fit.size("B"), "drop")])
